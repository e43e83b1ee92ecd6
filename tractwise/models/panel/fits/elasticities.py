"""Short- and long-run elasticities (Appendix 3), at the covariates' time averages and with tau integrated out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import softmax

from tractwise.arrays import Flags, Floats
from tractwise.data.columns import as_floats, holds_numbers
from tractwise.data.periods.grid import Grid
from tractwise.errors import InputError, check_option
from tractwise.linalg.inverse import Inverse
from tractwise.models.panel.spec.specification import PanelInputs

_NUDGE = 1e-5
_BLOCK = 256  # rows of a multiplier that are held at once


@dataclass(frozen=True, eq=False)
class Elasticities:
    inputs: PanelInputs
    column: str
    theta: Floats  # kappa, rho, sigma_tau, sigma_e
    beta: Floats
    stationary: bool

    def __post_init__(self) -> None:
        check_covariate(self.inputs, self.column)

    def by_area(self) -> pd.DataFrame:
        """Eq. A-27, A-28, A-34 and A-35."""
        columns: dict[str, Any] = dict.fromkeys(("short_own", "short_total", "long_own", "long_total"), np.nan)
        for run in self._runs:
            multiplier, push = self._multiplier(run), self._push(run)
            own = [np.asarray((push[:, areas].multiply(rows)).sum(0)) for areas, rows in self._rows(multiplier)]
            shares = self._shares(run)
            columns[f"{run}_own"] = np.concatenate(own) + self._as_exposure
            columns[f"{run}_total"] = (multiplier.T @ shares[:, None])[:, 0] @ push + self._as_exposure * shares
        return pd.DataFrame(columns, self.inputs.grid.ids)

    def from_area(self, area: int) -> pd.DataFrame:
        """One column of the matrices of eq. A-27 and A-34."""
        found = {run: (self._multiplier(run) @ self._push(run)[:, [area]].toarray())[:, 0] for run in self._runs}
        table = pd.DataFrame(found, self.inputs.grid.ids).reindex(columns=["short", "long"])
        table.iloc[area] += self._as_exposure
        return table

    @property
    def _as_exposure(self) -> float:
        """A covariate that is also the exposure raises its own area's count in proportion."""
        return float(self.column == self.inputs.options.exposure)

    @property
    def _runs(self) -> tuple[str, ...]:
        return ("short", "long") if self.stationary else ("short",)

    def _multiplier(self, run: str) -> Inverse:
        """D (eq. A-7) or Delta (eq. A-30)."""
        (kappa, rho, *_), W = self.theta, self.inputs.W
        return Inverse.of((1 - kappa * (run == "long")) * sp.eye_array(W.shape[0]) - rho * W)

    def _rows(self, multiplier: Inverse) -> Iterator[tuple[slice, Floats]]:
        """A multiplier's rows, as the columns of one block after another."""
        size = len(multiplier.pivots)
        for first in range(0, size, _BLOCK):
            yield slice(first, first + _BLOCK), multiplier.T @ np.eye(size, min(_BLOCK, size - first), -first)

    def _shares(self, run: str) -> Floats:
        """Each area's share of the expected total (eq. A-24 and A-33). tau is drawn once, unlike in eq. A-31."""
        (kappa, _, sigma_tau, sigma_e), counts = self.theta, self.inputs.counts
        drift, spread, variance = self._drift(self._averaged).mean(0), self._multiplier("short"), []
        if run == "short":
            events, sizes = (own[-len(self.inputs.X) :].sum(0) for own in (counts.y, counts.size))
            rates = np.maximum(events, 0.5) / np.maximum(sizes, 1e-300)
            drift += kappa * np.where(sizes > 0, np.log(rates), counts.rough_state()[0])
        multiplier = self._multiplier(run)
        for (_, rows), (_, shock) in zip(self._rows(multiplier), self._rows(spread), strict=True):
            total = sigma_tau**2 * np.sum(rows**2, 0) + sigma_e**2 * np.sum(shock**2, 0)
            while run == "long" and np.abs(shock).max() * sigma_e > 1e-4:
                shock = kappa * (spread.T @ shock)
                total += sigma_e**2 * np.sum(shock**2, 0)
            variance.append(total)
        size = pd.DataFrame(self.inputs.size).mean().fillna(0).to_numpy()
        with np.errstate(divide="ignore"):
            return softmax(np.log(size) + (multiplier @ drift[:, None])[:, 0] + np.concatenate(variance) / 2)

    def _push(self, run: str) -> sp.csc_array:
        """The change in each area's X beta for a unit change in each area's log covariate.

        It is found by differences, so any transform may stand in the formula. Areas that no term joins move at once.
        """
        reach = max(use.reach for use in self.inputs.covariates.formula.uses if use.column == self.column)
        joined = sp.eye_array(len(self.inputs.grid.ids), format="csr")
        for _ in range(reach):
            joined = joined + abs(self.inputs.neighbours.matrix) @ joined
        colours, (row, column) = _colours(joined.T @ joined), joined.tocoo().coords
        changes = np.array([self._change(colours == colour, run) for colour in range(colours.max() + 1)])
        return sp.csc_array((changes[colours[column], row], (row, column)), shape=joined.shape)

    def _change(self, areas: Flags, run: str) -> Floats:
        """The long run moves every period. The short run moves one, holds `area_mean`, and reads the first effect."""
        grid, covariates = self._averaged, self.inputs.covariates
        lags = covariates.formula.lags_of(self.column) or [0]
        cycle = 1 if run == "long" else lags[-1] - lags[0] + 1
        period, change = np.arange(grid.shape[0]), np.zeros(self.inputs.X.shape[:2])
        for phase, side in ((phase, side) for phase in range(cycle) for side in (1, -1)):
            factors = 1 + side * _NUDGE * np.outer(period % cycle == phase, areas).ravel()
            moved = grid.with_columns({self.column: grid.table[self.column] * factors})
            drift = self._drift(moved, self._frozen_means() if run == "short" else {})
            felt = (period[self.inputs.first :] - lags[0]) % cycle == phase
            change[felt] += side * drift[felt] / (2 * _NUDGE)
        return change.mean(0)

    def _frozen_means(self) -> dict[str, Any]:
        """An `area_mean` that gives, call by call, what it gave before the change."""
        replay = iter(self._area_means)
        return {"area_mean": lambda _: next(replay)}

    @cached_property
    def _area_means(self) -> list[Floats]:
        area_mean, seen = self.inputs.covariates.functions(self._averaged)["area_mean"], []

        def recording(values: Any) -> Floats:
            seen.append(area_mean(values))
            return seen[-1]

        self._drift(self._averaged, {"area_mean": recording})
        return seen

    def _drift(self, grid: Grid, functions: dict[str, Any] | None = None) -> Floats:
        covariates = self.inputs.covariates
        return covariates.changed(grid, covariates.functions(grid) | (functions or {})) @ self.beta

    @cached_property
    def _averaged(self) -> Grid:
        grid = self.inputs.grid
        means = pd.DataFrame(as_floats(grid.table[self.column]).reshape(grid.shape)).mean()
        return grid.with_columns({self.column: np.tile(means.to_numpy(), grid.shape[0])})


def check_covariate(inputs: PanelInputs, column: str) -> None:
    formula = inputs.covariates.formula
    check_option("covariate", column, formula.covariates)
    jumps = any(use.categorical or use.stepped for use in formula.uses if use.column == column)
    if jumps or not holds_numbers(inputs.grid.table[column]):
        raise InputError(
            f"An elasticity needs a covariate that acts smoothly, and {column!r} acts by categories or steps."
        )


def _colours(clashes: sp.sparray) -> Any:
    rows, colours = sp.csr_array(clashes), np.full(clashes.shape[0], -1)
    for area in range(len(colours)):
        taken = set(colours[rows.indices[rows.indptr[area] : rows.indptr[area + 1]]])
        colours[area] = next(colour for colour in range(len(colours)) if colour not in taken)
    return colours
