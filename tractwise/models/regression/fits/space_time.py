"""The fit of a regression that has periods, with its plots over time."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data.area_names import area_labels
from tractwise.data.ids import keys
from tractwise.errors import InputError, first_few
from tractwise.models.common.forecast import summed
from tractwise.models.common.summaries import summarise
from tractwise.models.regression.fits.periods import PeriodResults
from tractwise.models.regression.summaries.groups import Groups
from tractwise.report.plots import scales
from tractwise.report.plots.maps import Layer, draw_map, draw_series_of_maps
from tractwise.report.plots.periods import HISTORY, draw_counts, draw_effect, draw_forecast, draw_paths
from tractwise.report.plots.pictures import Plate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN, _MOST_SHOWN = 6, 24  # maps or paths in one figure


class SpaceTimeFit(PeriodResults):
    """A sampled regression with `time=`. Its exceedances and hot spots are those of the last period."""

    def plot_periods(self, periods: Any = None, *, shapes: Any = None) -> "Figure":
        """Maps of the risk in these periods, on one scale. The default is up to six, from the first to the last."""
        cells, every = self._cells, self._spec.inputs.periods
        spaced = every[np.unique(np.linspace(0, len(every) - 1, _SHOWN).round().astype(int))]
        chosen, (per, unit) = (
            map(cells.during, spaced if periods is None else _few(periods, "periods")),
            cells.risk_unit,
        )
        layers = [Layer(own.risk[0], own.when("").removeprefix(" in "), unit, scales.sequential, per) for own in chosen]
        return draw_series_of_maps(layers, cells.locate(shapes), self._titled(f"Estimated risk{cells.risk_caveat}"))

    def plot_paths(self, areas: Any = None) -> "Figure":
        """These areas' risks over time, with 95% intervals, beside the whole map's.

        The default is the six whose `trends` depart most surely or, without an interaction, the six at highest risk.
        """
        cells, inputs = self._cells, self._spec.inputs
        places = self._most_notable() if areas is None else np.array([self._place(a) for a in _few(areas, "areas")])
        bands = np.full((len(self._by_cell.labels), 4), np.nan)
        for which, draws in self._risk_draws(self._by_cell, 1, self._rows_of(places)):
            bands[which] = summarise(draws)
        (per, unit), names = cells.risk_unit, area_labels(inputs.areas, inputs.area_names)
        bands = per * bands.reshape(*cells.risk.shape, 4)[..., [0, 2, 3]]
        paths = [(names[k], pd.DataFrame(bands[:, k], inputs.periods, ["estimate", "lower", "upper"])) for k in places]
        with np.errstate(invalid="ignore"):
            whole = per * np.nansum(cells.risk * cells.size, axis=1) / cells.size.sum(1)
        return draw_paths(paths, whole, self._titled(f"Estimated risk over time{cells.risk_caveat}"), unit)

    def plot_counts(self, area: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The observed and the fitted outcomes over time: of one area, or the total of the rows that were fitted."""
        design, periods = self._spec.design, self._spec.inputs.periods
        rows = np.flatnonzero(design.informative) if area is None else self._rows_of([self._place(area)])
        groups, bands = Groups(periods, design.periods[rows]), np.full((len(periods), 4), np.nan)
        rates = self._areas.thinned(self._areas.step).rate_draws(rows[groups.order])
        for which, draws in groups.sums_of_draws(rates, design.size[rows]):
            bands[which] = summarise(draws)
        table = pd.DataFrame(bands, periods, ["fitted", "se", "lower", "upper"]).assign(observed=self._totals(rows))
        where = "the rows that were fitted" if area is None and not design.informative.all() else self._where(area)
        return draw_counts(table, self._titled(f"Over time in {where}"), f"{design.outcome} in each period", ax)

    def plot_forecast(
        self, steps: int = 1, new_data: pd.DataFrame | None = None, *, area: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """The latest outcomes, and the `forecast` with its 50% and 95% intervals, of one area or of the total."""
        design, areas = self._spec.design, self._spec.inputs.areas
        places = np.unique(design.places) if area is None else [self._place(area)]
        total = summed(self.forecast_distribution(steps, new_data), areas[places])
        past, rows = self._totals(self._rows_of(places)), np.bincount(design.periods[self._rows_of(places)])
        past = past.where(pd.Series(rows == rows.max()).reindex(range(len(past)), fill_value=False).to_numpy())
        past = past.iloc[-max(HISTORY, 2 * steps) :]
        title = f"Forecast for {self._where(area)}" + "\n(periods with a missing outcome are left out)" * past.hasnans
        bands = {level: total.table(level) for level in (0.95, 0.5)}
        return draw_forecast(past, bands, self._titled(title), f"{design.outcome} in each period", ax)

    def plot_effect(self, name: str, *, shapes: Any = None, ax: "Axes | None" = None) -> "Axes":
        """One of `effects`. That of "time" is a curve, and "interaction" is a map of the areas' `trends`."""
        effect = next((own for own in self._spec.effects if own.name == name and own.grid), None)
        if effect is None or (shapes is not None and effect is not self._interaction):
            return super().plot_effect(name, shapes=shapes, ax=ax)
        if effect is not self._interaction:
            title = self._titled("The periods' effects, with 95% intervals")
            return draw_effect(self.effects[name], title, f"Effect ({self._eta_unit})", ax)
        title, unit = "Each area's trend against the whole map's", f"Change{self._cells.when('')} ({self._eta_unit})"
        layer = Layer(
            self.trends()["estimate"].to_numpy(), self._titled(title), " ".join(unit.split()), scales.diverging
        )
        return draw_map(layer, self._cells.locate(shapes), ax)

    def _totals(self, rows: Integers) -> pd.Series:
        """Of these rows' outcomes, by period; blank where one is unknown."""
        design = self._spec.design
        groups = Groups(self._spec.inputs.periods, design.periods[rows])
        totals = groups.sum(np.where(design.size > 0, self._completed, 0)[rows])
        return pd.Series(np.where(groups.filled, totals, np.nan), groups.labels)

    def _place(self, area: Any) -> int:
        ids = keys(self._spec.inputs.areas)[: self._spec.design.places.max() + 1]
        if (key := keys([area])[0]) not in ids:
            raise InputError(f"The fit has no rows of an area {area!r}. Its ids are {first_few(ids)}.")
        return int(ids.get_loc(key))

    def _rows_of(self, places: Any) -> Integers:
        return np.flatnonzero(np.isin(self._spec.design.places, places))

    def _where(self, area: Any) -> str:
        inputs = self._spec.inputs
        return "all areas" if area is None else area_labels(inputs.areas, inputs.area_names)[self._place(area)]

    def _most_notable(self) -> Integers:
        trends = self.trends() if self._interaction else None
        size = self._cells.risk[-1] if trends is None else (trends["estimate"].abs() / trends["se"]).to_numpy()
        return np.argsort(-size[: self._spec.design.places.max() + 1], kind="stable")[:_SHOWN]

    def _plates(self, shapes: Any) -> Iterator[Plate]:
        yield "The observed and the fitted total in each period.", self.plot_counts
        yield "The risk in some of the periods.", lambda: self.plot_periods(shapes=shapes)
        yield "Some areas' paths, beside the whole map's.", self.plot_paths
        yield from super()._plates(shapes)


def _few(given: Any, name: str) -> list[Any]:
    chosen = list(given) if pd.api.types.is_list_like(given) else [given]
    if not 0 < len(chosen) <= _MOST_SHOWN:
        raise InputError(f"A figure shows from 1 to {_MOST_SHOWN} {name}, and {len(chosen):,} were given.")
    return chosen
