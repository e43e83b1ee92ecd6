"""The forecasts of a regression that has periods, and its update by new rows."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from tractwise.arrays import Floats
from tractwise.data.column_names import is_among, with_names
from tractwise.data.periods.grid import long_table
from tractwise.data.suppression import unmarked
from tractwise.errors import InputError, warn_of
from tractwise.models.common.arviz_groups import check_plain
from tractwise.models.common.forecast import Forecast, summed
from tractwise.models.common.forecast_rows import Forecasting
from tractwise.models.common.merging import History
from tractwise.models.common.model import model_like
from tractwise.models.common.paths import PATHS, Outcomes, Paths
from tractwise.models.common.periods import area_column, history_of, rows_to_come
from tractwise.models.common.surprises import Update
from tractwise.models.effects.base import total
from tractwise.models.regression.fits.sampled import SampledFit
from tractwise.models.regression.spec.rereading import on_rows
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.posterior import area_draws
from tractwise.report.findings.values import Outlook
from tractwise.storage.saved_file import Record

if TYPE_CHECKING:
    from tractwise.models.regression.summaries.areas import AreaDraws


class Forecasts(SampledFit, Forecasting):
    def forecast(self, steps: int = 1, new_data: pd.DataFrame | None = None) -> pd.DataFrame:
        """The mean and the 95% interval of each area's outcome in the next `steps` periods.

        `new_data` gives the covariates and sizes that change over time, by period and, where they vary, by area and
        stratum. Outcomes in it are used as a panel uses them: through `update`, unless they are a test set.
        """
        return self.forecast_distribution(steps, new_data).table()

    def forecast_distribution(self, steps: int = 1, new_data: pd.DataFrame | None = None) -> Forecast:
        """The same forecast with its `cdf`, `quantile`, the `probability` of any range, and any `total` of areas."""
        return self._forecast_with_counts(steps, self._without_marks(new_data))

    def update(self, new_rows: pd.DataFrame, *, seed: int | None = None, progress: bool = True) -> Self:
        """A new fit, on this one's rows and the new: later periods, or revisions of fitted ones. This fit is unchanged.

        Its `surprises` are the new outcomes that were well above this fit's forecast. `new_rows` needs the ids, the
        periods, any strata, the outcomes and any covariate that changes over time. `seed` defaults to this fit's.
        """
        check_plain(self, "An update")
        merged, calendar = (history := self._history).merged(self._without_marks(new_rows)), history.calendar
        spec = on_rows(self._spec, merged.table, calendar.through(len(calendar) + merged.steps))
        update = self._compared(spec, [*merged.notes, "The model was fitted afresh to all the rows."])
        settings = self._settings | {"seed": self._seed if seed is None else seed, "progress": progress}
        fit: Self = model_like(self.model, spec).fit(self._run.method, **settings)
        fit._update = update
        return fit

    @property
    def _settings(self) -> dict[str, int]:
        """Those that another fit like this one would take."""
        sizes = self.idata["posterior"].sizes
        return {} if self._interrupted else {"draws": sizes["draw"], "chains": sizes["chain"]}

    @property
    def _history(self) -> History:
        return history_of(self._spec.inputs)

    def _forecast(self, steps: int, new_data: Any) -> Forecast:
        return self._forecast_of(rows_to_come(self._spec.inputs, steps, new_data))[0]

    def _outlook(self, steps: int, new_data: Any) -> Outlook:
        inputs, forecast = self._spec.inputs, self.forecast_distribution(steps, new_data)
        design, ids = self._new_rows(rows_to_come(inputs, steps, new_data), None, True).design, inputs.areas
        sizes = np.bincount(
            (design.periods - len(inputs.periods)) * len(ids) + design.places, design.size, steps * len(ids)
        )
        by_area = summed(forecast, str(inputs.id_column)) if inputs.strata else forecast
        return Outlook.of(by_area.table(), ids, sizes.reshape(steps, -1), forecast.total().table())

    def _forecast_of(self, rows: pd.DataFrame, observed: Floats | None = None) -> tuple[Forecast, Floats]:
        """Of these rows; and the log density of what was `observed` in them, with each one's own noise summed out.

        Each path has its own draw of the parameters and the effects. If the draws are few, each starts several paths.
        """
        check_plain(self, "A forecast")
        spec, family = self._spec, self._spec.family
        new, step = self._new_rows(rows, None, True), max(len(self._areas.beta) // PATHS, 1)
        posterior = {name: draws[::step] for name, draws in self._posterior.items()}
        areas, parts, densities = replace(area_draws(spec, posterior), design=new.design), [], []
        for rng in np.random.default_rng([self._seed, 5]).spawn(-(-PATHS // len(areas.beta))):
            areas = replace(areas, phi=total([effect.extended(new, posterior, rng) for effect in spec.effects]))
            parts.append(areas.paths(rng))
            densities += [] if observed is None else [_log_densities(areas, observed)]
        paths = (Paths if family.is_poisson_mixture else Outcomes)(*map(np.hstack, zip(*parts, strict=True)))
        forecast = Forecast(new.design.ids, paths, partial(area_column, spec.inputs), lambda: paths)
        return forecast, logsumexp(densities, 0, 1 / len(densities)) if densities else np.zeros(0)

    def _compared(self, longer: Specification, notes: list[str]) -> Update:
        """The outcomes of the added periods, beside this fit's forecast of them."""
        design, later = longer.design, longer.design.periods >= len(self._spec.inputs.periods)
        observed = pd.Series(design.y, design.ids)[known := later & design.observed]
        if not known.any():
            return Update.of(observed, None, notes)
        try:
            return Update.of(observed, self._forecast_of(longer.inputs.table[known])[0], notes)
        except InputError as error:
            note = f"The new outcomes were taken in, but there is no forecast to compare them with. {error}"
            return Update.of(observed, None, notes + warn_of([note]))

    def _without_marks(self, rows: Any) -> Any:
        """With a count such as "<10" blank, as the fitted ones are."""
        hidden, name = self._spec.design.suppressed, self._spec.design.outcome
        if not (hidden and isinstance(rows, pd.DataFrame) and is_among(name, rows.columns)):
            return rows
        table = with_names(long_table(rows), [name])
        return table.assign(**{name: unmarked(table, name, hidden.low, hidden.high)[0].array})

    def _record(self) -> Record:
        return self._update.added_to(super()._record()) if self._update else super()._record()

    @classmethod
    def _from_record(cls, spec: Specification, record: Record) -> Any:
        fit: Any = super()._from_record(spec, record)
        fit._update = Update.from_record(record)
        return fit

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | ({"new_counts": self._update.new_counts} if self._update else {})


def _log_densities(areas: "AreaDraws", observed: Floats) -> Floats:
    densities, known = np.full(len(observed), np.nan), np.flatnonzero(~np.isnan(observed))
    densities[known] = areas.log_densities(observed, known) if len(known) else []
    return densities
