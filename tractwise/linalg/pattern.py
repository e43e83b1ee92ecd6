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
    (its own columns come first) and the values from `value_start[s]`.

    Each line of `updates[update_start[s]:update_start[s + 1]]` is about an earlier panel that s depends on: its
    values' start, its height and width, the span of its rows that are columns of s, and a shift. From that span on,
    its row i is row `places[shift + i]` of s. With no shift, `places` leaves a row as it is.

    The first panels are leaves: single columns with one `parent` row and the border, as BYM2's phi gives. They have no
    `updates`. Each line of `parent` holds that row, and where its own column has its diagonal and its border.
    """

    first: Integers
    row_start: Integers
    rows: Integers
    value_start: Integers
    update_start: Integers
    updates: Integers
    places: Integers
    parent: Integers
    spare: int = 0  # room in the factor's storage for other values, at its end


def analyse(structure: sp.sparray, border: int = 0) -> tuple[Integers, Pattern]:
    """A fill-reducing order for a symmetric matrix, and its factor's pattern in that order.

    `border` dense rows and columns follow the sparse ones.
    """
    order, below, leaves = _eliminate(structure)
    size = len(order)
    first = _panel_starts(below, border, leaves)
    dense = np.arange(size, size + border)
    rows = [
        np.concatenate([np.arange(start, stop), below.indices[below.indptr[stop - 1] : below.indptr[stop]], dense])
        for start, stop in itertools.pairwise(first)
    ]
    if border:
        first, rows = [*first, size + border], [*rows, dense]
    pattern, parent = _assemble(np.array(first), rows, leaves), below.indices[:leaves]
    stored = positions(pattern, parent, parent), positions(pattern, np.full(leaves, size) if border else parent, parent)
    return order, pattern._replace(parent=np.column_stack([parent, *stored]).astype(np.uint32))


def positions(pattern: Pattern, row: Integers, column: Integers) -> Integers:
    """Where entries on or below the diagonal are stored."""
    panel = np.searchsorted(pattern.first, column, side="right") - 1
    top = pattern.value_start[panel] + (column - pattern.first[panel]) * np.diff(pattern.row_start)[panel]
    return top + _depths(pattern.row_start, pattern.rows, panel, row)


def _depths(row_start: Integers, rows: Integers, panel: Integers, row: Integers) -> Integers:
    """How far down its panel each row is."""
    panels, size = len(row_start) - 1, len(rows)
    keys = np.repeat(np.arange(panels), np.diff(row_start)) * size + rows
    return np.searchsorted(keys, panel * size + row) - row_start[panel]


def _eliminate(structure: sp.sparray) -> tuple[Integers, sp.csc_array, int]:
    """The minimum-degree order with children next to their parents, the factor below its diagonal, and its leaves."""
    size = structure.shape[0]
    if size == 0:
        return np.zeros(0, np.int64), sp.csc_array((0, 0)), 0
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
    hangs = (np.diff(below.indptr) == 1) & (np.bincount(parent, minlength=size + 1)[:-1] == 0)
    postorder = postorder[np.argsort(~hangs[postorder], kind="stable")]
    below = sp.csc_array(below[postorder][:, postorder])
    below.sort_indices()
    return np.asarray(order, np.int64)[postorder], below, int(hangs.sum())


def _panel_starts(below: sp.csc_array, border: int, leaves: int) -> list[int]:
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
        tolerated = 0.6 if width <= 4 else 0.3 if width <= 16 else 0.1
        if column <= leaves or not is_parent or width > _WIDEST_PANEL or stored - needed > tolerated * stored:
            starts.append(column)
            needed = height
    return [*starts, len(heights)] if heights else starts


def _assemble(first: Integers, panel_rows: list[Integers], leaves: int) -> Pattern:
    heights = np.array([len(rows) for rows in panel_rows])
    row_start, value_start = (np.cumsum([0, *sizes]) for sizes in (heights, heights * np.diff(first)))
    rows = np.concatenate(panel_rows)
    source, target, begins, ends = _dependencies(first, row_start, rows, leaves)
    lengths = row_start[source + 1] - begins
    listed = np.cumsum(lengths) - lengths
    moved = rows[np.repeat(begins - listed, lengths) + np.arange(lengths.sum())]
    places = np.concatenate([np.arange(heights.max()), _depths(row_start, rows, np.repeat(target, lengths), moved)])
    begins, ends = begins - row_start[source], ends - row_start[source]
    shapes = value_start[source], heights[source], np.diff(first)[source]
    return Pattern(
        first=first,
        row_start=row_start,
        rows=rows.astype(np.uint32),
        value_start=value_start,
        update_start=np.searchsorted(target, np.arange(len(first))),
        updates=np.column_stack([*shapes, begins, ends, heights.max() + listed - begins]),
        places=places.astype(np.uint32),
        parent=np.zeros((0, 3), np.uint32),
    )


def _dependencies(first: Integers, row_start: Integers, rows: Integers, leaves: int) -> Integers:
    """Each source panel, later target panel, and span of `rows` in which the source meets it; in order of target."""
    source = np.repeat(np.arange(len(first) - 1), np.diff(row_start))
    target = np.searchsorted(first, rows, side="right") - 1
    begins = np.flatnonzero(np.diff(source * len(first) + target, prepend=-1))
    spans = np.stack([source[begins], target[begins], begins, np.append(begins[1:], len(rows))])
    spans = spans[:, (spans[0] != spans[1]) & (spans[0] >= leaves)]
    return spans[:, np.argsort(spans[1], kind="stable")]
