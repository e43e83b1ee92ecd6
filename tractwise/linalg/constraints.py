"""Linear constraints C x = 0 as a factor sees them: with x = L^-T z, they forbid the columns of G = L^-1 C'.

A column of G is nonzero only in the columns that its constraint reaches, so a small component of a map costs little.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint64
from scipy.sparse.csgraph import breadth_first_order

from tractwise.arrays import Floats, Integers
from tractwise.linalg.analysis import analyse
from tractwise.linalg.cholesky import backward, factorise, forward, forward_along, storage
from tractwise.linalg.compiled import kernel, kernel_of_sums
from tractwise.linalg.pattern import Pattern, spans
from tractwise.linalg.records import Record


@dataclass(frozen=True, eq=False)
class Constraints(Record):
    """Constraint c has the runs `start[c]:start[c + 1]`, and reaches the singles and panels that start at `reach[c]`.

    A run is a stretch of x in those: where it starts in x, where it starts in `value`, and its length.
    """

    start: Integers
    runs: Integers
    value: Floats  # of C, which is mostly zero
    reach: Integers
    singles: Integers
    panels: Integers
    loose: Integers  # the entries of x that any constraint holds
    gram: Pattern  # of a full matrix with a row for each constraint


class Forbidden(NamedTuple):
    columns: Floats  # of G, in the constraints' runs
    gram: Floats  # the factor of G' G


def follow(pattern: Pattern, C: sp.csr_array, everywhere: bool = False) -> Constraints:
    """Find the singles and panels that each constraint reaches, or give it all of them."""
    count, reaches = len(pattern.singles.every), []
    first = np.append(np.arange(count), pattern.first)
    units, links = len(first) - 1, _links(pattern, first, C)
    for row in range(C.shape[0]):
        own = slice(C.indptr[row], C.indptr[row + 1])
        reached = np.arange(units) if everywhere else np.sort(breadth_first_order(links, units + row, True, False)[1:])
        entries = spans(first[reached], first[reached + 1] - first[reached])
        values = np.zeros(len(entries))
        values[np.searchsorted(entries, C.indices[own])] = C.data[own]
        begins = np.flatnonzero(np.diff(entries, prepend=-2) > 1)
        passed = reached[reached < count], reached[reached >= count] - count
        reaches.append((entries[begins], np.diff(begins, append=len(entries)), values, *passed))
    reaches.sort(key=lambda reach: (-len(reach[2]), reach[0][0]))  # each is multiplied by the shorter ones
    firsts, lengths, value, singles, panels = (np.concatenate([[], *(reach[k] for reach in reaches)]) for k in range(5))
    start, *reach = (np.cumsum([0, *(len(reach[k]) for reach in reaches)]) for k in (0, 3, 4))
    runs = np.column_stack([firsts, np.cumsum(lengths) - lengths, lengths]).astype(np.uint64)
    loose, gram = np.unique(C.indices).astype(np.int64), analyse(sp.csr_array((0, 0)), max(C.shape[0], 1))[1]
    passed = singles.astype(np.uint32), panels.astype(np.uint32)
    return Constraints(start, runs, value.astype(float), np.column_stack(reach), *passed, loose, gram)


def _links(pattern: Pattern, first: Integers, C: sp.csr_array) -> sp.csr_array:
    """From each single and panel, and then from each constraint, to the singles and panels that it changes."""
    own, widths, units = pattern.singles, np.diff(pattern.first), len(first) - 1
    below = np.flatnonzero(np.diff(pattern.row_start) > widths)
    edged = own.every[: None if pattern.border else 0]
    sources = np.repeat(own.every, np.diff(own.start)), edged, len(own.every) + below, units + C.tocoo().row
    column = own.rows, 0 * edged + len(own.borders), pattern.rows[pattern.row_start[below] + widths[below]], C.indices
    source, target = np.concatenate(sources), np.searchsorted(first, np.concatenate(column), side="right") - 1
    return sp.csr_array((np.ones(len(source)), (source, target)), (units + C.shape[0],) * 2)


@kernel
def solve_column(constraints: Constraints, c: int, pattern: Pattern, factor: Floats, work: Floats) -> None:
    """Write column c of G into `work`, which is zero."""
    _add(constraints, c, 1.0, constraints.value, work)
    reach = constraints.reach
    singles, panels = (
        constraints.singles[reach[c, 0] : reach[c + 1, 0]],
        constraints.panels[reach[c, 1] : reach[c + 1, 1]],
    )
    forward_along(pattern, factor, work, singles, panels)


@kernel
def take_column(constraints: Constraints, c: int, work: Floats, columns: Floats) -> None:
    """Move it from `work` to its place in `columns`."""
    runs = constraints.runs
    for run in range(uint64(constraints.start[c]), uint64(constraints.start[c + 1])):
        first, own = runs[run, 0], runs[run, 1]
        for k in range(runs[run, 2]):
            columns[own + k], work[first + k] = work[first + k], 0.0


@kernel
def forbid(constraints: Constraints, columns: Floats, work: Floats) -> tuple[Forbidden, float]:
    """From G's columns. Also returns log|G' G| / 2."""
    count, gram = len(constraints.start) - 1, storage(constraints.gram)
    for c in range(count):
        _add(constraints, c, 1.0, columns, work)
        _along(constraints, c, columns, work, gram[c * count :])
        take_column(constraints, c, work, columns)
    return Forbidden(columns, gram), factorise(constraints.gram, gram) if count else 0.0


@kernel
def project(constraints: Constraints, forbidden: Forbidden, z: Floats) -> float:
    """Take the forbidden part out of z, and return its squared length."""
    amounts, squares = np.empty(len(constraints.start) - 1), 0.0
    if len(amounts) == 0:
        return 0.0
    _along(constraints, np.int64(0), forbidden.columns, z, amounts)
    forward(constraints.gram, forbidden.gram, amounts)
    for amount in amounts:
        squares += amount * amount
    backward(constraints.gram, forbidden.gram, amounts)
    for c in range(len(amounts)):
        _add(constraints, c, -amounts[c], forbidden.columns, z)
    return squares


@kernel
def _add(constraints: Constraints, c: int, amount: float, columns: Floats, z: Floats) -> None:
    runs = constraints.runs
    for run in range(uint64(constraints.start[c]), uint64(constraints.start[c + 1])):
        first, own = runs[run, 0], runs[run, 1]
        for k in range(runs[run, 2]):
            z[first + k] += amount * columns[own + k]


@kernel_of_sums
def _along(constraints: Constraints, least: int | np.int64, columns: Floats, z: Floats, out: Floats) -> None:
    """z's products with the columns from `least` on."""
    start, runs = constraints.start, constraints.runs
    for c in range(least, len(start) - 1):
        total = 0.0
        for run in range(uint64(start[c]), uint64(start[c + 1])):
            first, own = runs[run, 0], runs[run, 1]
            for k in range(runs[run, 2]):
                total += columns[own + k] * z[first + k]
        out[c] = total
