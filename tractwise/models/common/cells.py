"""A fit's observed and fitted values, in the one form that its plots take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.formulas.exposure import is_called_expected
from tractwise.data.ids import key, keys
from tractwise.errors import InputError
from tractwise.report.findings.values import RELATIVE_RISK
from tractwise.report.plots.places import Places, locate
from tractwise.weights.neighbours import Neighbours

_BY_CELL = ("y", "size", "fitted", "variance", "risk")


@dataclass(frozen=True, eq=False)
class Cells:
    """The arrays of `_BY_CELL` are by period and area. A cross-section has one period."""

    ids: pd.Index
    table: pd.DataFrame  # a row for each area
    neighbours: Neighbours | None
    outcome: str
    size_column: str | None
    X: Floats  # a row for each cell that was fitted
    y: Floats  # NaN where it was not fitted
    size: Floats
    fitted: Floats
    variance: Floats
    risk: Floats
    effects: Floats | None = None
    effect_unit: str = ""
    rule: Any = None  # that may name columns of coordinates
    periods: pd.Index | None = None
    has_strata: bool = False  # so that a risk with no size is the mean of an area's rows
    risk_caveat: str = ""  # the end of the risk map's title

    @property
    def overall_rate(self) -> float:
        return float(np.nansum(self.y) / self.size[~np.isnan(self.y)].sum())

    @property
    def latest_risk(self) -> float:
        """The mean of the last period's risks, by the sizes that were fitted."""
        known, sizes = ~np.isnan(self.risk[-1]), np.where(np.isnan(self.y), 0, self.size).sum(0)
        return float(np.average(self.risk[-1, known], weights=sizes[known]))

    @property
    def risk_unit(self) -> tuple[float, str]:
        """The round number of people, or of whatever the size counts, for which a risk reads well; and its name."""
        if self.size_column is None:
            return 1, f"expected {self.outcome}" + " per row" * self.has_strata
        rate = self.overall_rate
        if is_called_expected(self.size_column) and 0.1 < rate < 10:
            return 1, RELATIVE_RISK
        per = 1 if rate >= 0.1 or rate <= 0 else next((per for per in (1e3, 1e5) if rate * per >= 1), 1e6)
        return per, f"{self.outcome} per {f'{per:,.0f}' if per > 1 else 'unit of'} {self.size_column}"

    def when(self, pooled: str) -> str:
        """The end of a title, which says how several periods were `pooled`."""
        if self.periods is None:
            return ""
        first, last = self.periods.astype(str)[[0, -1]]
        return f" in {first}" if first == last else f" {pooled} from {first} to {last}"

    def residuals(self, pearson: bool) -> Floats:
        with np.errstate(all="ignore"):
            return (self.y - self.fitted) / (np.sqrt(self.variance) if pearson else 1)

    def area_residuals(self, pearson: bool) -> Floats:
        """The mean over an area's periods, or the Pearson residual of their total."""
        seen = ~np.isnan(self.y)
        with np.errstate(all="ignore"):
            scale = np.sqrt(self.variance.sum(0, where=seen)) if pearson else seen.sum(0)
            residuals = np.sum(self.y - self.fitted, 0, where=seen) / scale
        return np.where(np.isfinite(residuals), residuals, np.nan)

    def residual_unit(self, pearson: bool) -> str:
        scaled = pearson and (self.variance != 1).any()
        return "Pearson residual" if scaled else f"Observed minus fitted {self.outcome}"

    def during(self, period: Any) -> "Cells":
        if period is None:
            return self
        if self.periods is None:
            raise InputError("period= is for a tw.Panel or a regression with time=, and this fit has no periods.")
        names, name = self.periods.astype(str), key(period)
        rows = np.flatnonzero((keys(self.periods) == name) | (names == name))
        if not len(rows):
            raise InputError(f"The fit has no period {period!r}. The modelled ones run from {names[0]} to {names[-1]}.")
        return replace(self, periods=self.periods[rows], **{name: getattr(self, name)[rows] for name in _BY_CELL})

    def locate(self, shapes: Any) -> Places:
        return locate(self.ids, self.table, self.rule, self.outcome, shapes)


def cross_section(inputs: Any, fitted: Floats, variance: Floats, risk: Floats, **more: Any) -> Cells:
    """From the `Inputs` of a model with one row for each area."""
    design = inputs.design
    by_cell = np.array([np.where(design.observed, design.y, np.nan), design.size, fitted, variance, risk])[:, None]
    about = design.ids, inputs.table, inputs.neighbours, design.outcome, inputs.size_column, design.X[design.observed]
    return replace(Cells(*about, *by_cell), **{"rule": inputs.rule} | more)
