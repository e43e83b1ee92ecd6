"""Where a sparse Cholesky factor has entries: worked out once, and used for every factorisation."""

import itertools
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order

from tractwise.arrays import Integers

_WIDEST_PANEL = 96  # keeps a strip of the panel in the first-level cache


class Pattern(NamedTuple):
    """A factor as panels (supernodes): runs of columns that share their rows, stored column by column.

    Panel s holds the columns `first[s]:first[s + 1]`, the rows `rows[row_start[s]:row_start[s + 1]]`
    (its own columns come first) and the values from `value_start[s]`. Each line of
    `updates[update_start[s]:update_start[s + 1]]` names an earlier panel and the span of its rows
    that are columns of s.
    """

    first: Integers
    row_start: Integers
    rows: Integers
    value_start: Integers
    update_start: Integers
    updates: Integers


def analyse(structure: sp.sparray, border: int = 0) -> tuple[Integers, Pattern]:
    """A fill-reducing order for a symmetric matrix, and its factor's pattern in that order.

    `border` dense rows and columns follow the sparse ones.
    """
    order, below = _eliminate(structure)
    size = len(order)
    first = _panel_starts(below, border)
    dense = np.arange(size, size + border)
    rows = [
        np.concatenate([np.arange(start, stop), below.indices[below.indptr[stop - 1] : below.indptr[stop]], dense])
        for start, stop in itertools.pairwise(first)
    ]
    if border:
        first, rows = [*first, size + border], [*rows, dense]
    return order, _assemble(np.array(first), rows)


def positions(pattern: Pattern, row: Integers, column: Integers) -> Integers:
    """Where entries on or below the diagonal are stored."""
    size, heights = pattern.first[-1], np.diff(pattern.row_start)
    panel = np.searchsorted(pattern.first, column, side="right") - 1
    keys = np.repeat(np.arange(len(heights)), heights) * size + pattern.rows
    depth = np.searchsorted(keys, panel * size + row) - pattern.row_start[panel]
    return pattern.value_start[panel] + (column - pattern.first[panel]) * heights[panel] + depth


def _eliminate(structure: sp.sparray) -> tuple[Integers, sp.csc_array]:
    """The minimum-degree order, children next to their parents, and the factor below its diagonal."""
    size = structure.shape[0]
    if size == 0:
        return np.zeros(0, np.int64), sp.csc_array((0, 0))
    links = sp.csc_array(structure != 0, dtype=float)
    links = links + links.T
    below, _, order = qdldl.Solver(sp.csc_matrix(sp.diags_array(2 * links.sum(0) + 1) - links)).factors()
    below = sp.csc_array(below)
    below.data[:] = 1
    below.sort_indices()
    parent = np.full(size, size)
    has_parent = np.diff(below.indptr) > 0
    parent[has_parent] = below.indices[below.indptr[:-1][has_parent]]
    tree = sp.csr_array((np.ones(size), (parent, np.arange(size))), shape=(size + 1, size + 1))
    postorder = depth_first_order(tree, size, return_predecessors=False)[:0:-1]
    below = sp.csc_array(below[postorder][:, postorder])
    below.sort_indices()
    return np.asarray(order, np.int64)[postorder], below


def _panel_starts(below: sp.csc_array, border: int) -> list[int]:
    """Join each column to its child's panel, unless that would store too many zeros."""
    heights = (np.diff(below.indptr) + border + 1).tolist()
    starts, needed = [0], 0
    for column, height in enumerate(heights):
        needed += height
        if column == 0:
            continue
        is_parent = heights[column - 1] > border + 1 and below.indices[below.indptr[column - 1]] == column
        width = column + 1 - starts[-1]
        stored = width * (width - 1) // 2 + width * height
        tolerated = 0.4 if width <= 4 else 0.15 if width <= 16 else 0.05
        if not is_parent or width > _WIDEST_PANEL or stored - needed > tolerated * stored:
            starts.append(column)
            needed = height
    return [*starts, len(heights)] if heights else starts


def _assemble(first: Integers, panel_rows: list[Integers]) -> Pattern:
    panels = len(panel_rows)
    heights = np.array([len(rows) for rows in panel_rows])
    row_start = np.concatenate([[0], np.cumsum(heights)])
    rows = np.concatenate(panel_rows)
    source = np.repeat(np.arange(panels), heights)
    target = np.searchsorted(first, rows, side="right") - 1
    begins = np.flatnonzero(np.diff(source * panels + target, prepend=-1))
    ends = np.append(begins[1:], len(rows))
    source, target = source[begins], target[begins]
    updates = np.column_stack([source, begins - row_start[source], ends - row_start[source]])
    updates, target = updates[source != target], target[source != target]
    return Pattern(
        first=first,
        row_start=row_start,
        rows=rows.astype(np.uint32),
        value_start=np.concatenate([[0], np.cumsum(heights * np.diff(first))]),
        update_start=np.concatenate([[0], np.cumsum(np.bincount(target, minlength=panels))]),
        updates=np.ascontiguousarray(updates[np.argsort(target, kind="stable")]),
    )
