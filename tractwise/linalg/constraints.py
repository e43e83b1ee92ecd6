"""Linear constraints C x = 0 as a factor sees them: with x = L^-T z, they forbid the columns of G = L^-1 C'.

A column of G is nonzero only in the panels that its constraint reaches, so a small component of a map costs little.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.linalg.cholesky import backward, factorise, forward, forward_along, storage
from tractwise.linalg.compiled import kernel, kernel_of_sums
from tractwise.linalg.pattern import Pattern, analyse


class Constraints(NamedTuple):
    """Constraint c has the entries `start[c]:start[c + 1]`, and the panels `panel_start[c]:panel_start[c + 1]`."""

    start: Integers
    entry: Integers  # of x: those of its panels
    value: Floats  # of C there, which is mostly zero
    panel_start: Integers
    panels: Integers
    loose: Integers  # the entries of x that any constraint holds
    gram: Pattern  # of a full matrix with a row for each constraint


class Forbidden(NamedTuple):
    columns: Floats  # of G, at the constraints' entries
    gram: Floats  # the factor of G' G


def follow(pattern: Pattern, C: sp.csr_array, everywhere: bool = False) -> Constraints:
    """Find the panels that each constraint reaches, or give it all of them."""
    widths, last = np.diff(pattern.first), len(pattern.first) - 2
    panel_of = np.repeat(np.arange(last + 1), widths)
    parent = np.append(panel_of[pattern.rows[(pattern.row_start[:-1] + widths)[:-1]]], last)
    reaches = []
    for row in range(C.shape[0]):
        reached, latest = np.full(last + 1, everywhere), panel_of[C.indices[C.indptr[row] : C.indptr[row + 1]]]
        while len(latest):
            reached[latest] = True
            latest = np.unique(parent[latest])
            latest = latest[~reached[latest]]
        entries = np.flatnonzero(reached[panel_of])
        values = np.zeros(len(entries))
        values[np.searchsorted(entries, C.indices[C.indptr[row] : C.indptr[row + 1]])] = C[[row]].data
        reaches.append((entries, values, np.flatnonzero(reached)))
    reaches.sort(key=lambda reach: (-len(reach[0]), reach[0][0]))  # each is multiplied by the shorter ones
    entry, value, panels = (np.concatenate([[], *(reach[k] for reach in reaches)]) for k in range(3))
    start, panel_start = (np.cumsum([0, *(len(reach[k]) for reach in reaches)]) for k in (0, 2))
    loose, gram = np.unique(C.indices).astype(np.int64), analyse(sp.csr_array((0, 0)), max(C.shape[0], 1))[1]
    return Constraints(start, entry.astype(np.uint32), value, panel_start, panels.astype(np.int64), loose, gram)


@kernel
def solve_column(constraints: Constraints, c: int, pattern: Pattern, factor: Floats, work: Floats) -> None:
    """Write column c of G into `work`, which is zero."""
    for k in range(constraints.start[c], constraints.start[c + 1]):
        work[constraints.entry[k]] = constraints.value[k]
    forward_along(
        pattern, factor, work, constraints.panels[constraints.panel_start[c] : constraints.panel_start[c + 1]]
    )


@kernel
def take_column(constraints: Constraints, c: int, work: Floats, columns: Floats) -> None:
    """Move it from `work` to its place in `columns`."""
    for k in range(constraints.start[c], constraints.start[c + 1]):
        columns[k], work[constraints.entry[k]] = work[constraints.entry[k]], 0.0


@kernel
def forbid(constraints: Constraints, columns: Floats, work: Floats) -> tuple[Forbidden, float]:
    """From G's columns. Also returns log|G' G| / 2."""
    count, gram = len(constraints.start) - 1, storage(constraints.gram)
    for c in range(count):
        for k in range(constraints.start[c], constraints.start[c + 1]):
            work[constraints.entry[k]] = columns[k]
        for other in range(c, count):
            gram[c * count + other] = _along(constraints, other, columns, work)
        for k in range(constraints.start[c], constraints.start[c + 1]):
            work[constraints.entry[k]] = 0.0
    return Forbidden(columns, gram), factorise(constraints.gram, gram) if count else 0.0


@kernel
def project(constraints: Constraints, forbidden: Forbidden, z: Floats) -> float:
    """Take the forbidden part out of z, and return its squared length."""
    amounts, squares = np.empty(len(constraints.start) - 1), 0.0
    if len(amounts) == 0:
        return 0.0
    for c in range(len(amounts)):
        amounts[c] = _along(constraints, c, forbidden.columns, z)
    forward(constraints.gram, forbidden.gram, amounts)
    for amount in amounts:
        squares += amount * amount
    backward(constraints.gram, forbidden.gram, amounts)
    for c in range(len(amounts)):
        first, last, amount = constraints.start[c], constraints.start[c + 1], amounts[c]
        entry, column = constraints.entry[first:last], forbidden.columns[first:last]
        for k in range(len(entry)):
            z[entry[k]] -= amount * column[k]
    return squares


@kernel_of_sums
def _along(constraints: Constraints, c: int, columns: Floats, z: Floats) -> float:
    first, last, total = constraints.start[c], constraints.start[c + 1], 0.0
    entry, column = constraints.entry[first:last], columns[first:last]
    for k in range(len(entry)):
        total += column[k] * z[entry[k]]
    return total
