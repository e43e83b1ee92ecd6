"""A frame for effects by area and period that costs one map-sized factor for each period.

The cosine transform in time makes a first-order walk diagonal, and an AR(1) nearly so. If each area is also given its
mean curvature over time, the modes never meet. That precision is only near the true one, which costs speed and no more.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.fft import dct

from tractwise.arrays import Flags, Floats, Integers
from tractwise.inference.framing import Framing
from tractwise.inference.latent import Grid
from tractwise.inference.rotation import Rotation
from tractwise.linalg.analysis import analyse
from tractwise.linalg.pattern import positions
from tractwise.linalg.precision import as_parts

_MOST_MOVING = 48  # an effect's levels that change within areas, beyond which their ties to others are left out
_ROUNDING = 1e-11


class Rows(NamedTuple):
    period: Integers
    area: Integers
    curvature: Floats  # only its shares among the rows of a cell matter much
    loadings: sp.csr_array  # on the effects and the coefficients
    owner: Integers  # of each column: its effect, or -1 for a coefficient


def by_modes(grids: dict[int, Grid], parts: Sequence[sp.csr_array], rows: Rows, constraints: sp.csr_array) -> Framing:
    """`grids` are by their start in x, and `constraints` are those of the other effects."""
    modes, size, terms = _Modes(grids, len(rows.owner)), len(rows.owner), int(np.sum(rows.owner < 0))
    listed = [_entries(modes.rotated(part), k) for k, part in enumerate(parts)]
    listed.append(_squares(*_data_rows(modes, rows), len(parts)))
    part, row, column, value = (np.concatenate(arrays) for arrays in zip(*listed, strict=True))
    kept = np.flatnonzero(modes.free[: size - terms])
    order, pattern = analyse(sp.csr_array((np.ones(len(row)), (row, column)), (size, size))[kept][:, kept], terms)
    source, places = np.append(kept[order], np.arange(size - terms, size)), np.full(size, -1)
    places[source] = np.arange(len(source))
    lower = (places[row] >= places[column]) & (places[column] >= 0)
    row, column = places[row[lower]], places[column[lower]]
    stored = part[lower], positions(pattern, row, column), value[lower], row, column
    sums = sp.vstack([sp.csr_array(constraints, shape=(constraints.shape[0], size)), *modes.constraints()], "csr")
    return Framing(
        np.arange(size - terms),
        pattern,
        as_parts(len(parts) + modes.areas, *stored),
        sums[:, source],
        Rotation(modes.basis, modes.basis.T.copy(), modes.spans, source.astype(np.uint32), rows.area.astype(np.uint32)),
    )


class _Modes:
    def __init__(self, grids: dict[int, Grid], size: int) -> None:
        self.grids, self.size = grids, size
        self.periods, self.areas = max((grid.periods, grid.width) for grid in grids.values())
        self.basis = np.ascontiguousarray(dct(np.eye(self.periods), norm="ortho", axis=0))
        self.free, self.width, self.period = np.ones(size, bool), np.zeros(size, np.int64), np.zeros(size, np.int64)
        spans = []
        for first, grid in grids.items():
            for start in range(first, first + grid.size, length := self.periods * grid.width):
                spans.append((start, grid.width))
                self.free[start : start + grid.width] = not grid.centred  # a sum over time is the first mode
                self.width[start : start + length] = grid.width
                self.period[start : start + length] = np.arange(length) // grid.width
        self.spans = np.array(spans, np.int64)

    def constraints(self) -> Iterator[sp.csr_array]:
        """What holds in every period holds in every mode."""
        for start, grid in self.grids.items():
            sums, modes = sp.coo_array(grid.sums), np.arange(grid.centred, self.periods)[:, None]
            variable, area = np.divmod(sums.col, grid.width)
            row = (modes - grid.centred) * sums.shape[0] + sums.row
            column = start + (variable * self.periods + modes) * grid.width + area
            shape = len(modes) * sums.shape[0], self.size
            yield sp.csr_array((np.tile(sums.data, len(modes)), (row.ravel(), column.ravel())), shape)

    def rotated(self, part: sp.csr_array) -> sp.csr_array:
        """A part of the prior's precision. Of the effects by area it keeps only what lies within one mode."""
        _, row, column, value = _entries(part, 0)
        wide, narrow = (
            test(self.width[row]) & test(self.width[column]) for test in (lambda w: w > 1, lambda w: w <= 1)
        )
        turn = sp.diags_array(1.0 * (self.width == 0), format="csr")
        for start in self.spans[self.spans[:, 1] == 1, 0]:
            own = sp.coo_array(self.basis)
            turn += sp.csr_array((own.data, (own.row + start, own.col + start)), turn.shape)
        rest = turn @ sp.csr_array((value[narrow], (row[narrow], column[narrow])), part.shape) @ turn.T
        t, s, row, column = self.period[row[wide]], self.period[column[wide]], row[wide], column[wide]
        times, when = np.unique(t * self.periods + s, return_inverse=True)
        pairs, where = np.unique((row - t * self.areas) * self.size + column - s * self.areas, return_inverse=True)
        products = self.basis[:, times // self.periods] * self.basis[:, times % self.periods]
        values = products @ sp.csr_array((value[wide], (when, where)), (len(times), len(pairs)))
        shifted = (np.ravel(own + self.areas * np.arange(self.periods)[:, None]) for own in np.divmod(pairs, self.size))
        rest.data[np.abs(rest.data) < _ROUNDING * np.abs(value).max(initial=0)] = 0
        return rest + sp.csr_array((values.ravel(), tuple(shifted)), part.shape)


def _data_rows(modes: _Modes, rows: Rows) -> tuple[sp.csr_array, Integers]:
    """A matrix F and the area of each of its rows. An area adds F' F over its rows, times its mean curvature."""
    periods, areas, cells = modes.periods, modes.areas, modes.periods * modes.areas
    cell, area_of = rows.period * areas + rows.area, np.arange(cells) % areas
    weight = rows.curvature + 1e-6 * rows.curvature.mean() + 1e-300
    others = rows.loadings @ sp.diags_array(1.0 * (modes.width == 0))
    by_cell, by_area = _means(others, cell, weight, cells), _means(others, rows.area, weight, areas)
    present, sizes = np.unique(cell), abs(others).max(0).toarray().ravel()
    moves = _without_rounding(by_cell[present] - by_area[area_of[present]], sizes)
    moving = np.bincount(moves.indices, minlength=modes.size) > 0
    held = moving & ((rows.owner < 0) | (np.bincount(rows.owner + 1, moving)[rows.owner + 1] <= _MOST_MOVING))

    values = _filled(by_cell[:, held].toarray().reshape(periods, areas, -1), np.isin(np.arange(cells), present))
    values = np.tensordot(modes.basis, values, 1).reshape(cells, -1)
    main = _without_rounding(sp.csr_array(values) @ sp.eye_array(modes.size, format="csr")[held], sizes)
    main += sp.vstack([by_area @ sp.diags_array(periods**0.5 * ~held), sp.csr_array((cells - areas, modes.size))])
    for start, grid in modes.grids.items():
        column = start + np.arange(cells) // (areas // grid.width)
        main += sp.csr_array((np.ones(cells), (np.arange(cells), column)), main.shape)
    shares = weight * periods / np.bincount(rows.area, weight)[rows.area]
    within = sp.diags_array(shares**0.5) @ _without_rounding(others - by_cell[cell], sizes)
    stacked = sp.vstack([main, moves @ sp.diags_array(1.0 * ~held), within], "csr")
    return stacked, np.concatenate([area_of, area_of[present], rows.area])


def _means(matrix: sp.csr_array, group: Integers, weight: Floats, groups: int) -> sp.csr_array:
    shares = weight / np.bincount(group, weight)[group]
    return sp.csr_array((shares, (group, np.arange(len(group)))), (groups, len(group))) @ matrix


def _without_rounding(matrix: sp.csr_array, sizes: Floats) -> sp.csr_array:
    matrix.data[np.abs(matrix.data) <= _ROUNDING * sizes[matrix.indices]] = 0
    matrix.eliminate_zeros()
    return matrix


def _filled(values: Floats, present: Flags) -> Floats:
    """Give each cell without rows its area's part plus its period's, so that a season stays the same in all areas."""
    absent = ~present.reshape(*values.shape[:2], 1)
    for _ in range(100 if absent.any() else 0):
        values = np.where(absent, values.mean(0) + values.mean(1, keepdims=True) - values.mean((0, 1)), values)
    return values


def _squares(F: sp.csr_array, area: Integers, first: int) -> tuple[Integers, Integers, Integers, Floats]:
    """The entries of each area's F' F, as parts from `first` on."""
    _, row, column, value = _entries(F, 0)
    own, place = np.unique(area[row] * F.shape[1] + column, return_inverse=True)
    apart = sp.csr_array((value, (row, place)), (F.shape[0], len(own)))
    _, row, column, value = _entries(apart.T @ apart, 0)
    return first + own[row] // F.shape[1], own[row] % F.shape[1], own[column] % F.shape[1], value


def _entries(matrix: sp.sparray, part: int) -> tuple[Integers, Integers, Integers, Floats]:
    entries = sp.coo_array(matrix)
    kept = entries.data != 0
    row, column = (index[kept].astype(np.int64) for index in entries.coords)
    return np.full(len(row), part), row, column, entries.data[kept]
