"""What every fit of a `tw.Panel` can do."""

from abc import abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.periods.future import future_positions
from tractwise.data.periods.grid import long_table
from tractwise.errors import ConvergenceWarning, InputError, warn_of
from tractwise.inference.eis.region import max_eigenvalue
from tractwise.models.common.forecast import Forecast
from tractwise.models.common.forecast_rows import Forecasting
from tractwise.models.common.merging import History, Merged
from tractwise.models.common.model import model_like
from tractwise.models.common.summaries import SUMMARY
from tractwise.models.common.surprises import Update
from tractwise.models.common.tails import marked, tail_notes
from tractwise.models.panel.fits.effects_regression import EffectsRegression, explain
from tractwise.models.panel.fits.elasticities import Elasticities
from tractwise.models.panel.fits.findings import PanelFindings
from tractwise.models.panel.fits.forecast import forecast_from
from tractwise.models.panel.fits.smoothing import Latent
from tractwise.models.panel.spec.extending import extended_to, history_of
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.storage.saved_file import Record


class PanelFit(PanelFindings, Forecasting):
    """A fitted panel. Printing it gives the report. Tables by cell cover the modelled periods, in the data's order."""

    _kind = "panel"
    _fault_heading = "This fit needs care."

    def __init__(self, spec: PanelInputs, latent: Latent, seed: int) -> None:
        super().__init__(spec)
        self._latent, self._seed = latent, seed

    @cached_property
    @abstractmethod
    def parameters(self) -> pd.DataFrame:
        """kappa, rho, sigma_tau and sigma_e; sigma_period, mu_xi, sigma_xi and psi too where the model has them."""

    @cached_property
    def intensities(self) -> pd.DataFrame:
        """exp(lambda) given all the counts: the smoothed count for each unit of exposure."""
        return self._by_cell(dict(zip(SUMMARY, self._latent.smoothed.rates, strict=True)))

    @cached_property
    def fitted(self) -> pd.Series:
        """The smoothed expected count."""
        expected = self._latent.smoothed.rates[0] * self._spec.size[self._spec.first :]
        return self._by_cell({"fitted": expected})["fitted"]

    @cached_property
    def area_effects(self) -> pd.DataFrame:
        """tau by area."""
        return pd.DataFrame(self._latent.smoothed.effects.T, self._spec.grid.ids, SUMMARY)

    def predict(self, new_data: pd.DataFrame | None = None) -> pd.DataFrame:
        """The mean and the 95% interval of a new count: in the fitted cells, or through `new_data`'s periods."""
        if new_data is not None:
            return self.forecast(
                int(future_positions(self._spec.grid, long_table(new_data, "new_data")).max()) + 1, new_data
            )
        bounds = self._by_cell(dict(zip(("lower", "upper"), self._latent.smoothed.outcome_bounds, strict=True)))
        return marked(pd.concat([self.fitted.rename("mean"), bounds], axis=1), self._medians.to_numpy())

    def forecast(self, steps: int = 1, new_data: pd.DataFrame | None = None) -> pd.DataFrame:
        """The mean and the 95% interval of each area's count in the next `steps` periods.

        `new_data` gives the covariates that the data do not settle, by period and, where they vary, by area.
        If it has new counts, all from before the last period to forecast, the periods after them are forecast from an
        `update`. If it has counts for that last period it is a test set, and a warning says that they are not used.
        """
        return self.forecast_distribution(steps, new_data).table()

    def forecast_distribution(self, steps: int = 1, new_data: pd.DataFrame | None = None) -> Forecast:
        """The same forecast with its `cdf`, `quantile`, the `probability` of any range, and any `total` of areas."""
        return self._forecast_with_counts(steps, new_data)

    def update(self, new_rows: pd.DataFrame, *, seed: int | None = None, progress: bool = True) -> Self:
        """A new fit, on this one's rows and the new: later periods, or revisions of fitted ones. This fit is unchanged.

        Its `surprises` are the new counts that were well above this fit's forecast. `new_rows` needs the ids, the
        periods, the counts and any covariate that changes over time. `seed` defaults to this fit's.
        """
        merged = self._history.merged(new_rows)
        model = model_like(self.model, spec := extended_to(self._spec, merged.table))
        compare = self._comparison(merged, spec)
        with ThreadPoolExecutor(1) as aside:  # the search leaves a core idle for much of its time
            update = aside.submit(compare)
            fit = self._refitted(model, self._seed if seed is None else seed, progress)
        fit._update = replace(update.result(), notes=(*update.result().notes, fit._restart_note()))
        return fit

    def elasticities(self, covariate: str) -> pd.DataFrame:
        """For a 1% rise of a covariate in each area, the % rise of the expected count there and in all areas together.

        The short run is a change in one period, and the long run a lasting one. Without stationarity it is NaN.
        """
        return self._elasticities(covariate).by_area()

    def spillovers(self, covariate: str, area: Any) -> pd.DataFrame:
        """For a 1% rise of a covariate in one area, the % rise of the expected count in every area."""
        number = self._area_number(area)
        return self._elasticities(covariate).from_area(number)

    def explain_effects(
        self, terms: str, *, eliminate: float | None = None, missing: str | None = None
    ) -> EffectsRegression:
        """Regress the area effects on time-constant `terms`, such as "poverty + area_mean(np.log1p(part2))".

        With `eliminate`, the least significant term leaves until every p-value is at most that. `missing` defaults
        to the model's.
        """
        tau = self._latent.smoothed.effects[0]
        return explain(self._spec, tau, terms, eliminate, missing or self._spec.options.missing)

    @property
    def _history(self) -> History:
        return history_of(self._spec)

    @abstractmethod
    def _refitted(self, model: Any, seed: int, progress: bool) -> Self:
        """The fit of a model that has more rows, with this fit's settings."""

    def _restart_note(self) -> str:
        """How this fit, which is an update, was made."""
        return "The model was fitted afresh to all the rows."

    def _forecast(self, steps: int, new_data: pd.DataFrame | None) -> Forecast:
        joint = self._latent.uncertain or (None if self._idata is None else self._latent.origins)
        return forecast_from(self._spec, self._latent.origins, joint, self._seed, steps, new_data)

    def _comparison(self, merged: Merged, spec: PanelInputs) -> Callable[[], Update]:
        """What sets the added periods' counts beside this fit's forecast of them. Any warning has been given."""
        fitted, exposure = len(self._spec.y) * len(spec.grid.ids), spec.options.exposure
        cells, later = pd.Series(spec.observed.ravel(), spec.grid.index).iloc[fitted:], spec.grid.table.iloc[fitted:]
        if not merged.steps:
            return partial(Update.of, cells, None, merged.notes)
        try:  # an unknown exposure goes with an unknown count, which is not compared
            forecast = self._forecast(merged.steps, later.fillna({exposure: 0}) if exposure else later)
        except InputError as error:
            notes = warn_of([f"The new counts were taken in, but there is no forecast to compare them with. {error}"])
            return partial(Update.of, cells, None, merged.notes + notes)
        return partial(Update.of, cells.reindex(forecast.mean.index), forecast, merged.notes)

    @property
    def _outcome(self) -> Floats:
        return self._by_cell({"y": self._spec.y[self._spec.first :]})["y"].to_numpy()

    @property
    def _medians(self) -> pd.Series:
        """Whether each cell's median stands in for its mean."""
        smoothed = self._latent.smoothed
        return self._by_cell({"is": np.isin(np.arange(smoothed.rates[0].size), smoothed.medians)})["is"]

    def _tail_notes(self) -> list[str]:
        return tail_notes([f"{area} in {period}" for area, period in self._medians.index[self._medians]], "cell")

    @cached_property
    def _max_eigenvalue(self) -> float:
        return max_eigenvalue(self._spec.counts, *self.parameters["estimate"].iloc[:2])

    def _elasticities(self, covariate: str) -> Elasticities:
        theta, beta = self.parameters["estimate"].to_numpy()[:4], self.coefficients["estimate"].to_numpy()
        found = Elasticities(self._spec, covariate, theta, beta, self._max_eigenvalue < 1)
        if not found.stationary:
            warn_of(["The fit is not stationary, so it has no long-run elasticities."], ConvergenceWarning)
        return found

    def _by_cell(self, columns: dict[str, Any]) -> pd.DataFrame:
        grid = self._spec.grid
        skipped = self._spec.first * len(grid.ids)
        rows = np.concatenate([grid.given, np.setdiff1d(np.arange(len(grid.table)), grid.given)])
        rows = rows[rows >= skipped]
        index = grid.index[rows].remove_unused_levels()
        return pd.DataFrame({name: cells.ravel()[rows - skipped] for name, cells in columns.items()}, index)

    def _record(self) -> Record:
        record = super()._record().with_fields(seed=self._seed).with_arrays(**self._latent.to_arrays())
        return self._update.added_to(record) if self._update else record

    def _tables(self) -> dict[str, pd.DataFrame]:
        news = {"new_counts": self._update.new_counts} if self._update else {}
        return super()._tables() | {"parameters": self.parameters} | news
