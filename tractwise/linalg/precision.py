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

    The pattern also has room for the entries of `links`. The matrices may reach into the border, if there are links.
    """
    size = matrices[0].shape[0] if links is None else links.shape[0]
    structure = sum(
        abs(sp.csr_array(own)[:size, :size]) for own in ([*matrices] if links is None else [*matrices, links])
    )
    order, pattern = analyse(sp.csr_array(structure), border)
    places, listed = np.append(np.argsort(order), size + np.arange(border)), [np.zeros((5, 0))]
    for part, matrix in enumerate(matrices):
        entries = sp.coo_array(sp.csr_array(matrix))
        row, column = (places[index] for index in entries.coords)
        lower = (row >= column) & (entries.data != 0)
        row, column = row[lower], column[lower]
        listed.append(np.stack([0 * row + part, positions(pattern, row, column), entries.data[lower], row, column]))
    return order, pattern, as_parts(len(matrices), *np.concatenate(listed, axis=1))


def as_parts(count: int, part: np.ndarray, position: np.ndarray, value: Floats, *coordinates: np.ndarray) -> Parts:
    """From entries in any order. Without their rows and columns the parts can be added, but have no quadratic form."""
    order = np.lexsort((position, part))
    row, column = (
        (index[order].astype(np.uint32) for index in coordinates) if coordinates else np.zeros((2, 0), np.uint32)
    )
    start = np.searchsorted(part[order], np.arange(count + 1))
    return Parts(start, row, column, position[order].astype(np.uint32), value[order].astype(float))


@kernel
def fill(parts: Parts, weights: Floats, values: Floats) -> None:
    """Write the weighted sum into a factor's storage."""
    values[:] = 0.0
    add(parts, weights, values)


@kernel
def add(parts: Parts, weights: Floats, values: Floats) -> None:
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
