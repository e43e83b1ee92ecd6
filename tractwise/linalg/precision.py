"""Sparse symmetric matrices that are weighted sums of fixed parts, as the precisions of effects are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numba import uint64

from tractwise.arrays import Floats, Integers
from tractwise.linalg.analysis import analyse
from tractwise.linalg.compiled import inlined, kernel
from tractwise.linalg.pattern import Pattern, positions
from tractwise.linalg.records import Record


@dataclass(frozen=True, eq=False)
class Parts(Record):
    """The lower triangles of the parts, one after another, and where a factor's storage holds each entry."""

    start: Integers  # of each part's entries
    row: Integers
    column: Integers
    position: Integers
    value: Floats


@dataclass(frozen=True, eq=False)
class Rows(Record):
    """Such a matrix by whole rows, to multiply by. Its `parts` fill one value for each entry of `column`."""

    start: Integers
    column: Integers
    diagonal: Integers  # the place of each row's own entry
    parts: Parts


def by_rows(matrices: Sequence[sp.csr_array], size: int) -> Rows:
    whole = sp.csr_array(sum((abs(own) for own in matrices), sp.eye_array(size))).sorted_indices()
    keys = np.repeat(np.arange(size), np.diff(whole.indptr)) * size + whole.indices
    listed = [sp.coo_array(own.sorted_indices()) for own in matrices]
    places = [np.searchsorted(keys, (own.row.astype(np.int64) * size + own.col)[own.data != 0]) for own in listed]
    value, none = np.concatenate([[], *(own.data[own.data != 0] for own in listed)]), np.zeros(0, np.uint32)
    parts = Parts(
        np.cumsum([0, *map(len, places)]), none, none, np.concatenate([none, *places]).astype(np.uint32), value
    )
    diagonal = np.searchsorted(keys, np.arange(size) * (size + 1))
    return Rows(whole.indptr.astype(np.uint32), whole.indices.astype(np.uint32), diagonal, parts)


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
    """From entries in any order. Parts can be added without their rows and columns."""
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


@kernel
def subtract_product(rows: Rows, values: Floats, x: Floats, out: Floats) -> None:
    start, column = rows.start, rows.column
    for i in range(len(start) - 1):
        out[i] -= _row_times(values, column, uint64(start[i]), uint64(start[i + 1]), x)


@inlined
def _row_times(values: Floats, column: Integers, first: int, last: int, x: Floats) -> float:
    # Two sums by hand: a row is too short for the compiler's gathers to pay.
    even, odd, k = 0.0, 0.0, first
    while k + uint64(1) < last:
        even += values[k] * x[column[k]]
        odd += values[k + uint64(1)] * x[column[k + uint64(1)]]
        k += uint64(2)
    return even + odd + (values[k] * x[column[k]] if k < last else 0.0)
