"""Sparse symmetric matrices that are weighted sums of fixed parts, as the precisions of effects are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import kernel, kernel_of_sums
from tractwise.linalg.pattern import Pattern, analyse, positions


class Parts(NamedTuple):
    """The lower triangles of the parts, one after another, and where a factor's storage holds each entry."""

    start: Integers  # of each part's entries
    row: Integers
    column: Integers
    position: Integers
    value: Floats


def prepare(
    matrices: Sequence[sp.sparray], border: int = 0, links: sp.sparray | None = None
) -> tuple[Integers, Pattern, Parts]:
    """A fill-reducing order, and the factor's pattern and the parts in that order.

    The pattern also has room for the entries of `links`.
    """
    structure = sum(abs(matrix) for matrix in ([*matrices] if links is None else [*matrices, links]))
    order, pattern = analyse(sp.csr_array(structure), border)
    places, listed = np.argsort(order), [np.zeros((4, 0))]
    for matrix in matrices:
        entries = sp.coo_array(sp.csr_array(matrix))
        row, column = (places[index] for index in entries.coords)
        lower = (row >= column) & (entries.data != 0)
        stored = positions(pattern, row[lower], column[lower])
        listed.append(np.stack([row[lower], column[lower], stored, entries.data[lower]])[:, np.argsort(stored)])
    *indices, value = np.concatenate(listed, axis=1)
    start = np.cumsum([part.shape[1] for part in listed])
    return order, pattern, Parts(start, *(index.astype(np.uint32) for index in indices), value.copy())  # type: ignore[call-arg]


@kernel
def fill(parts: Parts, weights: Floats, values: Floats) -> None:
    """Write the weighted sum into a factor's storage."""
    values[:] = 0.0
    for part in range(len(parts.start) - 1):
        first, last, weight = parts.start[part], parts.start[part + 1], weights[part]
        position, value = parts.position[first:last], parts.value[first:last]
        for k in range(len(position)):
            values[position[k]] += weight * value[k]


@kernel_of_sums
def quadratic_form(parts: Parts, weights: Floats, x: Floats) -> float:
    total = 0.0
    for part in range(len(parts.start) - 1):
        first, last, own = parts.start[part], parts.start[part + 1], 0.0
        row, column, value = parts.row[first:last], parts.column[first:last], parts.value[first:last]
        for k in range(len(row)):
            own += (1.0 if row[k] == column[k] else 2.0) * value[k] * x[row[k]] * x[column[k]]
        total += weights[part] * own
    return total
