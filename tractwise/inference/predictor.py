"""The map from the latent vector x = (effects, coefficients) to eta, its transpose, and its part of the precision.

Each row takes a few entries of the effects: one in each `slot`. The coefficients' columns come in two kinds. Those that
together take few distinct values, as the dummies of strata do, are held once in a `table`, and come last.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import kernel
from tractwise.linalg.pattern import Pattern, positions
from tractwise.linalg.records import Record
from tractwise.linalg.vector_instructions import STRIP, add_strips
from tractwise.linalg.vectors import dot, weighted_dot

_MOST_KINDS, _FEWEST_TABLED, _FEWEST_ROWS = 128, 3, 1000


@dataclass(frozen=True, eq=False)
class Predictor(Record):
    effects: int  # how much of x they are
    slots: Integers  # slot by row: an entry of the effects
    loadings: Floats  # slot by row: what multiplies it
    columns: Floats  # term by row
    lines: Floats  # the same by row, each padded to whole strips
    kind: Integers  # by row: its line of the table
    table: Floats  # kind by term
    meetings: Integers  # where the factor's storage holds each pair of slots' entry, by row
    border: Integers  # where it holds each effect's entry in the first coefficient's row
    diagonal: Integers  # and each diagonal entry


def slots_of(loadings: Sequence[sp.csr_array], rows: int) -> tuple[Integers, Floats]:
    """For effects that lie end to end. A row with fewer entries than others repeats one, times zero."""
    slots, values, start = [np.zeros((0, rows), np.int64)], [np.zeros((0, rows))], 0
    for matrix in loadings:
        lengths = np.diff(matrix.indptr)
        used = np.arange(lengths.max())[:, None] < lengths
        entries = np.minimum(matrix.indptr[:-1] + np.where(used, np.arange(len(used))[:, None], 0), matrix.nnz - 1)
        slots.append(start + matrix.indices[entries])
        values.append(np.where(used, matrix.data[entries], 0.0))
        start += matrix.shape[1]
    return np.concatenate(slots), np.concatenate(values)


def kinds_of(X: Floats) -> tuple[Integers, Integers]:
    """The columns that are worth holding in a table, and each row's kind in those."""
    tabled, kind = list[int](), np.zeros(len(X), np.int64)
    for j in range(X.shape[1] if len(X) >= _FEWEST_ROWS else 0):
        if len(np.unique(X[:_FEWEST_ROWS, j])) <= _MOST_KINDS:  # which spares most columns a whole sort
            values, codes = np.unique(X[:, j], return_inverse=True)
            distinct, joint = np.unique(kind * len(values) + codes, return_inverse=True)
            if len(distinct) <= _MOST_KINDS:
                tabled, kind = [*tabled, j], joint
    return (np.array(tabled), kind) if len(tabled) >= _FEWEST_TABLED else (np.zeros(0, np.int64), kind[:0])


def arrange(
    pattern: Pattern,
    effects: int,
    slots: Integers,
    loadings: Floats,
    columns: Floats,
    kind: Integers,
    tabled: int,
    by_modes: bool,
) -> Predictor:
    """`columns` is row by term, and the last `tabled` of them depend on the row's `kind` alone."""
    plain, index = columns.shape[1] - tabled, np.arange(pattern.first[-1])
    held = 0 if by_modes else effects  # a factor of modes in time takes its curvature in another way
    first, second = (slots[side] for side in np.tril_indices(len(slots) if held else 0))
    return Predictor(
        effects,
        np.ascontiguousarray(slots, np.uint32),
        np.ascontiguousarray(loadings),
        np.ascontiguousarray(columns[:, :plain].T),
        np.pad(columns[: None if held else 0, :plain], [(0, 0), (0, -plain % STRIP)]).ravel(),
        kind.astype(np.uint32),
        np.ascontiguousarray(columns[np.unique(kind, return_index=True)[1], plain:]),
        np.ascontiguousarray(positions(pattern, np.maximum(first, second), np.minimum(first, second)), np.uint32),
        pattern.singles.borders[:held],
        positions(pattern, index, index),
    )


@kernel
def spread(predictor: Predictor, x: Floats) -> Floats:
    """The effects' and the coefficients' part of eta."""
    effects, slots, loadings = predictor.effects, predictor.slots, predictor.loadings
    columns, kind, table = predictor.columns, predictor.kind, predictor.table
    total, by_kind = np.zeros(columns.shape[1]), np.empty(len(table))
    for k in range(len(table)):
        by_kind[k] = dot(table[k], x[effects + len(columns) :])
    for i in range(len(kind)):
        total[i] = by_kind[kind[i]]
    for s in range(len(slots)):
        slot, loading = slots[s], loadings[s]
        for i in range(len(total)):
            total[i] += loading[i] * x[slot[i]]
    for j in range(len(columns)):
        column, coefficient = columns[j], x[effects + j]
        for i in range(len(total)):
            total[i] += coefficient * column[i]
    return total


@kernel
def gather(predictor: Predictor, by_row: Floats, out: Floats) -> None:
    """Add a gradient in eta to a gradient in x."""
    effects, slots, loadings = predictor.effects, predictor.slots, predictor.loadings
    columns, kind, table = predictor.columns, predictor.kind, predictor.table
    for s in range(len(slots)):
        slot, loading = slots[s], loadings[s]
        for i in range(len(by_row)):
            out[slot[i]] += loading[i] * by_row[i]
    for j in range(len(columns)):
        out[effects + j] += dot(columns[j], by_row)
    by_kind = np.zeros(len(table))
    for i in range(len(kind)):
        by_kind[kind[i]] += by_row[i]
    _add_lines(table, by_kind, out[effects + len(columns) :])


@kernel
def add_curvature(predictor: Predictor, bend: Floats, factor: Floats) -> None:
    """Add the precision in x that a precision `bend` in eta amounts to."""
    effects, slots, loadings = predictor.effects, predictor.slots, predictor.loadings
    columns, kind, table = predictor.columns, predictor.kind, predictor.table
    meetings, border, diagonal, lines = predictor.meetings, predictor.border, predictor.diagonal, predictor.lines
    plain, tabled, pair, strips = len(columns), table.shape[1], 0, -(-len(columns) // STRIP)
    for s in range(len(slots)):
        slot, own = slots[s], loadings[s]
        for other in range(s + 1):
            meeting, loading = meetings[pair], loadings[other]
            for i in range(len(bend)):
                factor[meeting[i]] += bend[i] * own[i] * loading[i]
            pair += 1
        for i in range(len(bend)):
            add_strips(factor, border[slot[i]], bend[i] * own[i], lines, i * strips * STRIP, strips)
        for i in range(len(kind)):
            start, line, weight = np.uint64(border[slot[i]] + plain), kind[i], bend[i] * own[i]
            for j in range(tabled):
                factor[start + np.uint64(j)] += weight * table[line, j]
    for j in range(plain):
        corner, column, by_kind = factor[diagonal[effects + j] :], columns[j], np.zeros(len(table))
        for k in range(j, plain):
            corner[k - j] += weighted_dot(column, columns[k], bend)
        for i in range(len(kind)):
            by_kind[kind[i]] += bend[i] * column[i]
        _add_lines(table, by_kind, corner[plain - j :])
    by_kind = np.zeros(len(table))
    for i in range(len(kind)):
        by_kind[kind[i]] += bend[i]
    for j in range(tabled):
        corner = factor[diagonal[effects + plain + j] :]
        for line in range(len(table)):
            for k in range(j, tabled):
                corner[k - j] += by_kind[line] * table[line, j] * table[line, k]


@kernel
def _add_lines(table: Floats, amounts: Floats, out: Floats) -> None:
    for line in range(len(table)):
        for j in range(table.shape[1]):
            out[j] += amounts[line] * table[line, j]
