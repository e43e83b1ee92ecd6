"""The plots that every fit has, drawn from what each kind of fit says about its areas."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.design import INTERCEPT
from tractwise.data.ids import key, keys
from tractwise.diagnostics import correlogram
from tractwise.diagnostics.autocorrelation import clipped
from tractwise.diagnostics.false_discovery import discoveries
from tractwise.errors import InputError, check_option, first_few, is_finite_number, warn_of
from tractwise.models.common.cells import Cells
from tractwise.report.findings.values import Outlook
from tractwise.report.plots import estimates, scales
from tractwise.report.plots.maps import Layer, draw_map
from tractwise.report.plots.pictures import Plate
from tractwise.weights.align import given_or_own

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAPS = ("risk", "area_effects", "residuals", "pearson_residuals", "exceedance", "forecast")
_MOST_CORRELATED = 20_000  # areas, in a report
_FAR_ABOVE = 10  # times the highest risk: such a threshold is likely in another unit
APPROXIMATED = "\nFrom the covariates alone, by the normal approximation"


class Plots(ABC):
    """The part of `Fit` that draws."""

    coefficients: Any
    converged: Any
    _area_names: Any
    _exceedance_caveat = ""

    def plot_map(
        self,
        what: str = "risk",
        *,
        threshold: float | None = None,
        period: Any = None,
        steps: int | None = None,
        new_data: pd.DataFrame | None = None,
        shapes: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Map the "risk", "area_effects", "residuals", "pearson_residuals", "exceedance" or "forecast".

        Parameters
        ----------
        threshold : for "exceedance"; see `exceedance`.
        period : of a panel, for the risk or the residuals. The default is all the modelled periods together.
        steps, new_data : as in `forecast`, whose last period is mapped unless `period` names another.
        shapes : a GeoDataFrame or a map file, joined by id. The default is the data's own shapes or coordinates.
        """
        check_option("map", what, _MAPS)
        if threshold is not None and what != "exceedance":
            raise InputError(f"threshold= is an option of the map 'exceedance', not of {what!r}.")
        if period is not None and what in ("area_effects", "exceedance"):
            raise InputError(f"period= is an option of a panel's maps of risk and residuals, not of {what!r}.")
        if what == "forecast":
            layer = self._forecast_layer(self._outlook(1 if steps is None else steps, new_data), period)
        elif steps is not None or new_data is not None:
            raise InputError(f"steps= and new_data= are options of the map 'forecast', not of {what!r}.")
        else:
            layer = self._layer(what, threshold, period)
        return draw_map(layer, self._cells.locate(shapes), ax)

    def exceedance(self, threshold: float | None = None) -> pd.Series:
        """By area, the probability that its risk is above `threshold`. A panel's risk is that of its last period.

        The threshold is an outcome for each unit of exposure or each trial, such as 0.002 for 2 in 1,000 people.
        The default is the overall level. Without a posterior, the estimates' normal approximation stands in for one.
        """
        return pd.Series(self._exceedance(self._threshold(threshold)), self._cells.ids, name="exceedance")

    def hot_spots(self, threshold: float | None = None, false_discovery: float = 0.05) -> pd.DataFrame:
        """The areas whose risk is above `threshold`, surest first: their `risk`, `exceedance` and `false_discovery`.

        The list is as long as it can be while the expected share of areas that do not belong on it stays within
        `false_discovery`. The last column is that share for the list down to each row. `exceedance` explains the rest.
        If the model has `names=`, a column `name` comes first.
        """
        if not (is_finite_number(false_discovery) and 0 < false_discovery < 1):
            raise InputError(f"false_discovery must be a share between 0 and 1, such as 0.05, not {false_discovery!r}.")
        chances = self.exceedance(threshold)
        found, shares = discoveries(chances.to_numpy(), false_discovery)
        table = pd.DataFrame({"risk": self._cells.risk[-1], "exceedance": chances, "false_discovery": shares})
        if (names := self._area_names) is not None:
            table.insert(0, "name", names)
        return table[found].sort_values(["exceedance", "risk"], ascending=False)

    def plot_coefficients(self, *, standardised: bool = False, ax: "Axes | None" = None) -> "Axes":
        """The slopes and their 95% intervals, for one unit of each term or, if `standardised`, for one sd of it."""
        table, unit = self.coefficients[["estimate", "lower", "upper"]], "unit"
        slopes = (table.index != INTERCEPT) | (len(table) == 1)
        if standardised and list(table.index) != [INTERCEPT]:
            table, unit = table.mul(self._cells.X.std(0), axis=0), "standard deviation"
        x = f"Coefficient, for one {unit} of the term"
        return estimates.draw_coefficients(table[slopes], self._titled("Estimates and 95% intervals"), x, ax)

    def plot_residuals(self, kind: str = "pearson", *, ax: "Axes | None" = None) -> "Axes":
        """The residuals against the fitted values: "pearson" scales them by the variance function, "raw" does not."""
        check_option("kind", kind, ("pearson", "raw"))
        cells = self._row_cells
        residuals, y = cells.residuals(kind == "pearson"), cells.residual_unit(kind == "pearson")
        known, title = np.isfinite(residuals), self._titled("Residuals against predictions")
        return estimates.draw_residuals(cells.fitted[known], residuals[known], title, f"Fitted {cells.outcome}", y, ax)

    def plot_correlogram(self, weights: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """Moran's I of the Pearson residuals, by distance or by steps along the weights.

        `weights` are the model's own unless others are given. The outermost 1% at each end are clipped.
        """
        cells = self._cells
        neighbours = given_or_own(weights, cells.neighbours, cells.ids, cells.table)
        residuals = clipped(cells.area_residuals(pearson=True))
        if neighbours.decay:
            rings = correlogram.by_distance(residuals, neighbours.decay, np.random.default_rng(0))
        else:
            rings = correlogram.by_steps(residuals, neighbours.matrix)
        return estimates.draw_correlogram(rings, self._titled("Correlogram of the residuals"), ax)

    @cached_property
    @abstractmethod
    def _cells(self) -> Cells: ...

    @abstractmethod
    def _exceedance(self, threshold: float) -> Floats: ...

    @property
    def _row_cells(self) -> Cells:
        """With a cell for each row of the data, where an area has several."""
        return self._cells

    @property
    def _overall_risk(self) -> float:
        """Where there are periods, of the last: against that of all periods, a trend would decide the map."""
        return self._cells.overall_rate if self._cells.periods is None else self._cells.latest_risk

    def _outlook(self, steps: int, new_data: Any) -> Outlook:
        """The forecast, in a fit that has periods."""
        raise InputError("A forecast needs periods, and this fit has none. Fit a tw.Panel.")

    def _forecast_layer(self, ahead: Outlook, period: Any) -> Layer:
        names = ahead.periods.astype(str)
        wanted = names[-1] if period is None else key(period)
        if not len(rows := np.flatnonzero((names == wanted) | (keys(ahead.periods) == wanted))):
            raise InputError(f"The forecast has no period {period!r}, only {first_few(names)}. Pass more steps=.")
        title = self._titled(f"Forecast for {names[rows[0]]}")
        return Layer(ahead.mean[rows[0]], title, f"Expected {self._cells.outcome}", scales.sequential)

    def _threshold(self, given: Any) -> float:
        if given is None:
            return self._overall_risk
        if not is_finite_number(given):
            raise InputError(f"threshold must be a finite number, such as {self._overall_risk:.3g}, not {given!r}.")
        if given > _FAR_ABOVE * (highest := np.nanmax(self._cells.risk[-1])) > 0 and self._cells.size_column:
            note = (
                f"threshold={given:g} is far above every area's risk: the highest is {highest:.3g}. Give it for one "
                f"unit of {self._cells.size_column}, in which the overall level is {self._overall_risk:.3g}."
            )
            warn_of([note])
        return float(given)

    def _titled(self, title: str) -> str:
        """A plot travels without its report, so it carries the verdict."""
        return title if self.converged else f"{title}\n(unreliable fit: see its report)"

    def _layer(self, what: str, threshold: float | None = None, period: Any = None) -> Layer:
        cells = self._cells.during(period)
        per, unit = cells.risk_unit
        if what == "risk":
            title = f"Estimated risk{cells.when('on average')}{cells.risk_caveat}"
            layer = Layer(pd.DataFrame(cells.risk).mean().to_numpy(), title, unit, scales.sequential, per)
        elif what == "exceedance":
            level = self._threshold(threshold)
            title = f"Probability of a risk above {'the overall level' if threshold is None else 'the threshold'}"
            when = "" if self._cells.periods is None else f" in {self._cells.periods.astype(str)[-1]}"
            text = f"P({unit} > {level * per:.4g}){when}{self._exceedance_caveat}"
            layer = Layer(self._exceedance(level), title, text, scales.probability)
        elif what == "area_effects":
            if cells.effects is None:
                raise InputError(
                    "This fit has no area effects to map. A tw.Regression has them with spatial='car' or the like, "
                    "unless it is sampled in blocks. Map the 'residuals' instead."
                )
            layer = Layer(cells.effects, "Area effects", cells.effect_unit, scales.diverging)
        else:
            pearson = what == "pearson_residuals"
            title = f"Residuals{cells.when('of the totals' if pearson else 'on average')}"
            layer = Layer(cells.area_residuals(pearson), title, cells.residual_unit(pearson), scales.diverging)
        return layer._replace(title=self._titled(layer.title))

    def _plates(self, shapes: Any) -> Iterator[Plate]:
        """The plots of the saved report, beside its map."""
        slopes = partial(self.plot_coefficients, standardised=True)
        yield "The coefficients and their 95% intervals, for one standard deviation of each term.", slopes
        tilt = ", though area effects, which follow the counts, tilt it upwards" * (self._cells.effects is not None)
        yield f"Residuals against predictions. Their mean should stay near zero{tilt}.", self.plot_residuals
        if self._cells.neighbours and len(self._cells.ids) <= _MOST_CORRELATED:
            yield "Correlogram of the residuals. A point above its range is pattern left over.", self.plot_correlogram
