"""The plots of a `tw.Panel`'s fit."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.ids import keys
from tractwise.errors import InputError, first_few
from tractwise.models.common.cells import Cells
from tractwise.models.common.fit import Fit
from tractwise.models.common.forecast import Forecast, summed
from tractwise.models.panel.fits.smoothing import Latent, with_own_noise
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.report.plots import scales
from tractwise.report.plots.maps import Layer, draw_maps
from tractwise.report.plots.periods import HISTORY, draw_counts, draw_forecast
from tractwise.report.plots.pictures import Plate
from tractwise.report.plots.predictive import Replicates, draw_posterior_check, replications

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_ELASTICITIES = {
    "short_own": ("Short run, in the area itself", "its own"),
    "short_total": ("Short run, in all areas together", "the total"),
    "long_own": ("Long run, in the area itself", "its own"),
    "long_total": ("Long run, in all areas together", "the total"),
}


class PanelPlots(Fit):
    _spec: PanelInputs
    _latent: Latent
    _seed: int

    @abstractmethod
    def forecast_distribution(self, steps: int = 1, new_data: pd.DataFrame | None = None) -> Forecast: ...

    @abstractmethod
    def elasticities(self, covariate: str) -> pd.DataFrame: ...

    def plot_counts(self, area: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The observed and the smoothed counts over time, in one area or in all that have a count."""
        inputs, areas = self._spec, self._chosen(area)
        y, modelled = inputs.observed[:, areas], slice(inputs.first, None)
        expected = np.full((4, *y.shape), np.nan)
        expected[:, modelled] = self._latent.smoothed.rates[..., areas] * inputs.size[modelled, areas]
        if area is None:
            totals = {"observed": y, "fitted": np.where(np.isnan(y), np.nan, expected[0])}
            columns = {name: pd.DataFrame(cells).sum(axis=1, min_count=1).to_numpy() for name, cells in totals.items()}
        else:
            fitted, _, lower, upper = expected[..., 0]
            columns = {"observed": y[:, 0], "fitted": fitted, "lower": lower, "upper": upper}
        where = "the areas that have a count" if area is None and self._gaps.any() else _where(area)
        table, outcome = pd.DataFrame(columns, inputs.grid.calendar.labels), self._cells.outcome
        return draw_counts(table, self._titled(f"Counts over time in {where}"), f"{outcome} in each period", ax)

    def plot_forecast(
        self, steps: int = 1, new_data: pd.DataFrame | None = None, *, area: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """The latest counts, and the `forecast` with its 50% and 95% intervals, of one area or of the total."""
        areas, calendar = self._chosen(area), self._spec.grid.calendar
        total = summed(self.forecast_distribution(steps, new_data), self._spec.grid.ids[areas], area is None)
        # A total that lacks some areas cannot be compared with the forecast of them all.
        counts = np.where(self._spec.size == 0, 0, self._spec.y)[:, areas].sum(1)
        past = pd.Series(counts, calendar.labels).iloc[-max(HISTORY, 2 * steps) :]
        title = f"Forecast for {_where(area)}" + "\n(periods with a missing count are left out)" * past.hasnans
        bands = {level: total.table(level) for level in (0.95, 0.5)}
        return draw_forecast(past, bands, self._titled(title), f"{self._cells.outcome} in each period", ax)

    def plot_elasticities(self, covariate: str, *, shapes: Any = None) -> "Figure":
        """Maps of the four columns of `elasticities`; of the short run alone if the fit is not stationary."""
        places, table, outcome = self._cells.locate(shapes), self.elasticities(covariate), self._cells.outcome
        layers = [
            Layer(table[name].to_numpy(), title, f"% change in {whose} expected {outcome}", scales.by_sign)
            for name, (title, whose) in _ELASTICITIES.items()
            if table[name].notna().any()
        ]
        return draw_maps(layers, places, self._titled(f"Effect of a 1% rise of {covariate} in an area"))

    def plot_predictive(self, prior: bool = False) -> "Figure":
        """A rootogram and the share of zeros, beside counts simulated from the smoothed intensities.

        A fit keeps only each intensity's mean and sd, so independent gamma variables with those stand in for its draws.
        """
        if prior:
            raise InputError("The prior check is for a tw.Regression. For a panel, sample the prior of model.pymc.")
        cells, rng = self._cells, np.random.default_rng([self._seed, 7])
        seen = ~np.isnan(cells.y)
        mean, sd = (self._latent.smoothed.rates[:2] * cells.size)[:, seen] + 1e-100
        means, psi = (
            rng.gamma((mean / sd) ** 2, sd**2 / mean, (replications(len(mean)), len(mean))),
            self._latent.origins.psi,
        )
        simulated = rng.poisson(with_own_noise(means.T, psi if psi is None else rng.choice(psi, len(means)), rng).T)
        data = Replicates(cells.y[seen], simulated, cells.outcome, True, "Cells")
        return draw_posterior_check(data, mean, self._titled("Approximate predictive check, given the smoothed state"))

    def _area_number(self, area: Any) -> int:
        ids = keys(self._spec.grid.ids)
        if (key := keys([area])[0]) not in ids:
            raise InputError(f"The panel has no area {area!r}. Its ids are {first_few(ids)}.")
        return int(ids.get_loc(key))

    def _chosen(self, area: Any) -> Any:
        return slice(None) if area is None else [self._area_number(area)]

    @property
    def _gaps(self) -> Any:
        return np.isnan(self._spec.y) & (self._spec.size != 0)

    @cached_property
    def _cells(self) -> Cells:
        inputs, smoothed, grid = self._spec, self._latent.smoothed, self._spec.grid
        y, size, risk = inputs.observed[inputs.first :], inputs.size[inputs.first :], smoothed.rates[0]
        table = grid.table.groupby(np.arange(len(grid.table)) % len(grid.ids)).first()
        if inputs.areas is not None:
            areas = inputs.areas.reset_index(drop=True)
            table = areas.join(table.drop(columns=areas.columns, errors="ignore"))
        about = grid.ids, table, inputs.neighbours, inputs.options.formula.partition("~")[0].strip()
        return Cells(
            *about,
            inputs.options.exposure,
            inputs.X[~np.isnan(y)],
            *(y, size, size * risk, size * risk, risk),
            effects=smoothed.effects[0],
            effect_unit="tau (added to the log intensity in each period)",
            periods=grid.calendar.labels[inputs.first :],
        )

    def _exceedance(self, threshold: float) -> Floats:
        origins = self._latent.origins
        return np.minimum(np.average(np.exp(origins.last) > threshold, axis=1, weights=origins.weights), 1)

    def _plates(self, shapes: Any) -> Iterator[Plate]:
        yield "The observed and the smoothed total in each period.", self.plot_counts
        yield "The forecast of the next period's total.", self.plot_forecast
        yield from super()._plates(shapes)


def _where(area: Any) -> str:
    return "all areas" if area is None else f"area {area}"
