"""Working out a factor's pattern from a matrix's: once, for every factorisation."""

import itertools
from dataclasses import replace

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order

from tractwise.arrays import Integers
from tractwise.linalg.pattern import Pattern, Singles, depths, positions, spans
from tractwise.linalg.vector_instructions import STRIP

_WIDEST_PANEL = 96  # keeps a strip of the panel in the first-level cache


def analyse(structure: sp.sparray, border: int = 0) -> tuple[Integers, Pattern]:
    """A fill-reducing order for a symmetric matrix, and its factor's pattern in that order.

    `border` dense rows and columns follow the sparse ones. Its singles are the columns with one entry, as BYM2's phi.
    """
    order, below, leaves = _eliminate(structure)
    size = len(order)
    first, dense = _panel_starts(below, border, leaves), np.arange(size, size + border)
    rows = [
        np.concatenate([np.arange(start, stop), below.indices[below.indptr[stop - 1] : below.indptr[stop]], dense])
        for start, stop in itertools.pairwise(first)
    ]
    return order, assemble(below[:, :leaves], np.array([0, leaves]), first, rows, border, None)


def assemble(
    singles: sp.csc_array, levels: Integers, first: list[int], rows: list[Integers], border: int, kinds: Integers | None
) -> Pattern:
    """From the singles' entries below the diagonal, and the starts and rows of the panels before the border.

    An incomplete pattern has the `kinds` of its columns.
    """
    (size, count), strips = singles.shape, -(-border // STRIP)
    if border:
        first, rows = [*first, size + border], [*rows, np.arange(size, size + border)]
    borders = count + singles.nnz + strips * STRIP * np.arange(count + 1)
    own = Singles(
        singles.indptr.astype(np.uint32), singles.indices.astype(np.uint32), borders.astype(np.uint32), strips
    )
    pattern = _with_panels(own, np.array(first), rows, int(borders[-1]), border, kinds is not None)
    later = positions(pattern, np.full(size - count, size), np.arange(count, size)) * (border > 0)
    triples, ends = _triples(pattern, singles, kinds)
    own = own._replace(
        borders=np.append(borders[:-1], later).astype(np.uint32),
        levels=np.column_stack([levels, ends[singles.indptr[levels]]]).astype(np.int64),
        triples=triples,
        every=np.arange(count, dtype=np.uint32),
    )
    return replace(pattern, singles=own)


def _triples(pattern: Pattern, singles: sp.csc_array, kinds: Integers | None) -> tuple[Integers, Integers]:
    """For each pair of a column's entries, in the order of the lower one; and how many come before each entry's."""
    entry = np.arange(singles.nnz, dtype=np.int32)
    ranks = entry - np.repeat(singles.indptr[:-1], np.diff(singles.indptr)).astype(np.int32)
    lower = np.repeat(entry, ranks + 1)
    upper = lower - spans(0 * ranks, ranks + 1)
    place = positions(pattern, singles.indices[lower], singles.indices[upper])
    if kinds is not None:
        one, other = singles.indices[lower], singles.indices[upper]
        moved = np.flatnonzero((place < 0) & (kinds[one] == kinds[other]))
        place[moved] = one[moved]
        added = other[moved], lower[moved], upper[moved]
        place, lower, upper = (
            np.insert(own, moved, more) for own, more in zip((place, lower, upper), added, strict=True)
        )
    triples = np.column_stack([own[place >= 0].astype(np.uint32) for own in (place, lower, upper)])
    ends = np.searchsorted(triples[:, 1], np.arange(singles.nnz + 1))
    triples[:, 1:] += singles.shape[1]
    return triples, ends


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
    parents = np.append(below.indices, -1)[below.indptr[:-1]].tolist()
    starts, needed = [leaves], 0
    for column, height in enumerate(heights[leaves:], leaves):
        needed += height
        if column == leaves:
            continue
        is_parent = heights[column - 1] > border + 1 and parents[column - 1] == column
        width = column + 1 - starts[-1]
        stored = width * (width - 1) // 2 + width * height
        tolerated = 0.6 if width <= 4 else 0.3 if width <= 16 else 0.1
        if not is_parent or width > _WIDEST_PANEL or stored - needed > tolerated * stored:
            starts.append(column)
            needed = height
    return [*starts, len(heights)] if heights else starts


def _with_panels(
    singles: Singles, first: Integers, panel_rows: list[Integers], stored: int, border: int, incomplete: bool
) -> Pattern:
    heights = np.array([len(rows) for rows in panel_rows], np.int64)
    row_start, value_start = (np.cumsum(np.append(0, sizes)) for sizes in (heights, heights * np.diff(first)))
    rows, value_start, tallest = np.concatenate([first[:0], *panel_rows]), stored + value_start, heights.max(initial=0)
    source, target, begins, ends = _dependencies(first, row_start, rows)
    lengths = row_start[source + 1] - begins
    listed = np.cumsum(lengths) - lengths
    moved = rows[spans(begins, lengths)]
    places = np.concatenate([np.arange(tallest), depths(row_start, rows, np.repeat(target, lengths), moved)])
    begins, ends = begins - row_start[source], ends - row_start[source]
    shapes = value_start[source], heights[source], np.diff(first)[source]
    return Pattern(
        singles=singles,
        first=first,
        row_start=row_start,
        rows=rows.astype(np.uint32),
        value_start=value_start,
        update_start=np.searchsorted(target, np.arange(len(first))),
        updates=np.column_stack([*shapes, begins, ends, tallest + listed - begins]),
        places=places.astype(np.uint32),
        every=np.arange(len(heights), dtype=np.uint32),
        border=border,
        incomplete=incomplete,
    )


def _dependencies(first: Integers, row_start: Integers, rows: Integers) -> Integers:
    """Each source panel, later target panel, and span of `rows` in which the source meets it; in order of target."""
    source = np.repeat(np.arange(len(first) - 1), np.diff(row_start))
    target = np.searchsorted(first, rows, side="right") - 1
    begins = np.flatnonzero(np.diff(source * len(first) + target, prepend=-1))
    met = np.stack([source[begins], target[begins], begins, np.append(begins, len(rows))[1:]])
    met = met[:, met[0] != met[1]]
    return met[:, np.argsort(met[1], kind="stable")]
