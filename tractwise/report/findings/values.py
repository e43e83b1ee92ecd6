"""What a fit says of its areas, in the one form that the lists of places, the map and the table by area take."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from tractwise.arrays import Flags, Floats
from tractwise.data.area_names import area_labels

TINY = 0.1  # of the median exposure
RELATIVE_RISK = "relative risk"  # the unit of a risk whose exposure is an expected count


class Measure(NamedTuple):
    """Any further figure for each area, such as its effect or an elasticity."""

    column: str  # in the table by area
    name: str  # on the map
    meaning: str
    values: Floats
    bounds: tuple[Floats, Floats] | None = None


@dataclass(frozen=True, eq=False)
class Outlook:
    """A forecast. The arrays are by period and area."""

    periods: pd.Index
    mean: Floats
    lower: Floats
    upper: Floats
    size: Floats
    total: pd.DataFrame | None = None  # by period: mean, lower and upper

    @classmethod
    def of(cls, table: pd.DataFrame, ids: pd.Index, size: Floats, total: pd.DataFrame | None = None) -> "Outlook":
        """From a table by area and period, in any order."""
        periods = table.index.unique(1)
        cells = table.reindex(pd.MultiIndex.from_product([periods, ids]).swaplevel())
        mean, lower, upper = (cells[name].to_numpy(float).reshape(-1, len(ids)) for name in ("mean", "lower", "upper"))
        return cls(periods, mean, lower, upper, np.broadcast_to(size, mean.shape), total)


@dataclass(frozen=True, eq=False)
class AreaValues:
    """From `observed` to `upper` the arrays are by period and area. Without periods they have one row.

    The other arrays are by area, and are about the last period.
    """

    ids: pd.Index
    names: pd.Series | None
    periods: pd.Index | None
    outcome: str
    size_name: str | None
    per: float  # risks are shown times this
    unit: str  # of a risk so shown
    observed: Floats
    size: Floats
    fitted: Floats
    risk: Floats
    lower: Floats
    upper: Floats
    level: float  # the overall risk
    exceedance: Floats  # the probability of a risk above that
    hot: Flags
    measures: Sequence[Measure] = ()
    caveat: str = ""  # if the risks follow the covariates and not the areas' own outcomes, a sentence that says so
    forecast: Outlook | None = None
    has_strata: bool = False
    standard_size: Floats | None = None  # that turns a standardised risk into events, in place of the size

    @cached_property
    def labels(self) -> list[str]:
        return area_labels(self.ids, self.names)

    @property
    def risk_name(self) -> str:
        return "Risk" if self.size_name else "Expected" + " per row" * self.has_strata

    @property
    def when(self) -> str:
        return "" if self.periods is None else f" in {self.periods.astype(str)[-1]}"

    @cached_property
    def least_size(self) -> float:
        """An exposure below this is tiny: a rate on it says more of the denominator than of the place."""
        sizes = self.size[-1][self.size[-1] > 0]
        return TINY * float(np.median(sizes)) if self.size_name and len(sizes) else 0.0

    @property
    def tiny(self) -> Flags:
        return self.size[-1] < self.least_size

    @property
    def excess(self) -> Floats:
        """The events beyond those that the overall risk would give, and their 95% interval.

        Risks that ignore an area's own count cannot tell that. The count does, with Garwood's (1936) Poisson interval.
        """
        size, count = self.size[-1] if self.standard_size is None else self.standard_size, self.observed[-1]
        with np.errstate(invalid="ignore"):
            if self.caveat:
                least = np.where(count == 0, 0, gammaincinv(count, 0.025))
                return np.array([count, least, gammaincinv(count + 1, 0.975)]) - size * self.level
            return size * (np.array([self.risk[-1], self.lower[-1], self.upper[-1]]) - self.level) + 0.0

    @property
    def hot_areas(self) -> Flags:
        """Those that a report names. Risks from the covariates alone would name areas that have had no event."""
        return self.hot & (not self.caveat)
