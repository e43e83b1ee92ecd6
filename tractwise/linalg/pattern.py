"""Where a sparse Cholesky factor has entries, and where its storage holds each."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Integers
from tractwise.linalg.records import Record

_NONE = np.zeros(0, np.int64)


class Singles(NamedTuple):
    """A factor's first columns, where they are too short to gain from panels.

    The storage starts with their diagonal. Column j's other entries, in `rows[start[j]:start[j + 1]]`, follow in that
    order. Then come their entries in the border, padded with zeros to whole `strips`.
    """

    start: Integers
    rows: Integers
    borders: Integers  # where each column before the border, single or not, has its entries in the border
    strips: int
    levels: Integers = _NONE  # the first column and triple of each run of columns that do not depend on each other
    triples: Integers = _NONE  # places in the storage: the first loses the product of the others
    every: Integers = _NONE  # their numbers


@dataclass(frozen=True, eq=False)
class Pattern(Record):
    """A factor as single columns, and then panels (supernodes): runs of columns that share their rows.

    Panel s holds the columns `first[s]:first[s + 1]`, the rows `rows[row_start[s]:row_start[s + 1]]`
    (its own columns come first) and the values from `value_start[s]`, column by column.

    Each line of `updates[update_start[s]:update_start[s + 1]]` is about an earlier panel that s depends on: its
    values' start, its height and width, the span of its rows that are columns of s, and a shift. From that span on,
    its row i is row `places[shift + i]` of s. With no shift, `places` leaves a row as it is.
    """

    singles: Singles
    first: Integers
    row_start: Integers
    rows: Integers
    value_start: Integers
    update_start: Integers
    updates: Integers
    places: Integers
    every: Integers  # the panels' numbers
    border: int  # how many of the last rows are dense
    incomplete: bool  # whether it leaves out entries of the true factor


def spans(starts: Integers, lengths: Integers) -> Integers:
    """The ranges with these starts and lengths, end to end."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def positions(pattern: Pattern, row: Integers, column: Integers) -> Integers:
    """Where entries on or below the diagonal are stored. One that the singles leave out gives -1."""
    row, column, own = np.asarray(row, np.int64), np.asarray(column, np.int64), pattern.singles
    count, size, found = len(own.start) - 1, pattern.first[-1] - pattern.border, column.copy()
    if (wide := column >= count).any():
        panel = np.searchsorted(pattern.first, column[wide], side="right") - 1
        top = pattern.value_start[panel] + (column[wide] - pattern.first[panel]) * np.diff(pattern.row_start)[panel]
        found[wide] = top + depths(pattern.row_start, pattern.rows, panel, row[wide])
    edge, inner = ~wide & (row >= size), ~wide & (row < size) & (row != column)
    found[edge] = own.borders[column[edge]] + row[edge] - size
    keys = np.append(np.repeat(np.arange(count), np.diff(own.start)) * size + own.rows, size**2)
    place = np.searchsorted(keys, wanted := column[inner] * size + row[inner])
    found[inner] = np.where(keys[place] == wanted, count + place, -1)
    return found


def depths(row_start: Integers, rows: Integers, panel: Integers, row: Integers) -> Integers:
    """How far down its panel each row is."""
    panels, size = len(row_start) - 1, len(rows)
    keys = np.repeat(np.arange(panels), np.diff(row_start)) * size + rows
    return np.searchsorted(keys, panel * size + row) - row_start[panel]


def sparse_entries(pattern: Pattern) -> tuple[Integers, Integers, Integers]:
    """The row, the column and the place of every entry that lies below the diagonal and above the border."""
    own, widths, count = pattern.singles, np.diff(pattern.first), len(pattern.singles.every)
    panel, column = np.repeat(np.arange(len(widths)), widths), np.arange(count, pattern.first[-1], dtype=np.uint32)
    heights, within = np.diff(pattern.row_start)[panel], column - pattern.first[panel]
    lengths = np.maximum(heights - pattern.border - within - 1, 0)
    return (
        np.append(own.rows, pattern.rows[spans(pattern.row_start[panel] + within + 1, lengths)]),
        np.append(np.repeat(own.every, np.diff(own.start)), np.repeat(column, lengths)),
        np.append(
            count + np.arange(len(own.rows)), spans(pattern.value_start[panel] + within * (heights + 1) + 1, lengths)
        ),
    )
