"""The areas whose path departs from the whole map's."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.area_names import area_labels
from tractwise.diagnostics.false_discovery import discoveries
from tractwise.errors import InputError, check_whole, counted, is_finite_number
from tractwise.models.common.findings import PRINTED, Found, effect_measure
from tractwise.models.common.summaries import summarise
from tractwise.models.effects.interactions import Interaction
from tractwise.models.regression.fits.forecasts import Forecasts
from tractwise.report.document import Report, Section
from tractwise.report.findings.values import Measure
from tractwise.report.tables import estimate_table


class Trends(Forecasts):
    def trends(self, periods: int | None = None, false_discovery: float = 0.05) -> pd.DataFrame:
        """By area, how far its path has risen or fallen against the whole map's, beyond what the covariates explain.

        `estimate` is the change in eta along a straight line through the area's interaction, over all the periods or
        the last so many. `rising` is the probability that it is positive. `departs` marks as many areas as it can
        while the expected share of them whose direction is wrong stays within `false_discovery`.
        """
        if not (is_finite_number(false_discovery) and 0 < false_discovery < 0.5):
            raise InputError(f"false_discovery must be a share below 0.5, such as 0.05, not {false_discovery!r}.")
        if (paths := self._interaction_draws()) is None:
            raise InputError("An area has a trend of its own only with an interaction, such as interaction='IV'.")
        periods = paths.shape[1] if periods is None else periods
        check_whole("periods", periods, 2)
        if periods > paths.shape[1]:
            raise InputError(f"periods is {periods}, and the fit has only {paths.shape[1]}.")
        line = np.linspace(-0.5, 0.5, periods)
        changes = np.array([line @ draw[-periods:] for draw in paths]) / (line @ line)
        changes -= changes.mean(1, keepdims=True)
        rising = np.mean(changes > 0, axis=0)
        departs = discoveries(np.maximum(rising, np.mean(changes < 0, axis=0)), false_discovery)[0]
        return summarise(changes, self._spec.inputs.areas).assign(rising=rising, departs=departs)

    @property
    def _interaction(self) -> Interaction | None:
        return next((effect for effect in self._spec.effects if isinstance(effect, Interaction)), None)

    def _interaction_draws(self) -> Floats | None:
        """By draw, period and area."""
        if (effect := self._interaction) is None:
            return None
        return self._posterior[effect.variables[0]].reshape(-1, effect.grid.periods, effect.grid.width)

    def _measures(self) -> list[Measure]:
        if not self._interaction:
            return super()._measures()
        meaning = f"the change over all the periods against the whole map's ({self._eta_unit})"
        trend = effect_measure(self.trends(), "trend", "Trend", meaning)
        if not self._interaction.absorbs_areas:
            return [trend, *super()._measures()]
        meaning = f"what the covariates leave unexplained, on average over the periods ({self._eta_unit})"
        return [trend, effect_measure(self.area_effects, "area_effect", "Area effect", meaning), *super()._measures()]

    def _with_findings(self, report: Report, found: Found | None, rows: int = PRINTED) -> Report:
        report = super()._with_findings(report, found, rows)
        return replace(report, places=[*report.places, self._departures(rows)]) if self._interaction else report

    def _departures(self, rows: int) -> Section:
        inputs, trends, title = self._spec.inputs, self.trends(), "Areas whose trend departs from the whole"
        found = trends.set_axis(area_labels(inputs.areas, inputs.area_names))[trends["departs"].to_numpy()]
        if found.empty:
            return Section(title, remarks=["No area clearly rose or fell against the whole map."])
        shown = found.iloc[np.argsort(-found["estimate"].abs().to_numpy())[:rows]]
        rose = int((found["estimate"] > 0).sum())
        lead = (
            f"Against the whole map, {counted(rose, 'area')} rose and {len(found) - rose:,} fell, and at most about 5% "
            f"of those have the wrong direction. These changed most over all the periods ({self._eta_unit})."
        )
        chances = [
            f"{sure:.0%}" if sure <= 0.99 else ">99%" for sure in np.maximum(shown["rising"], 1 - shown["rising"])
        ]
        table = estimate_table(shown, ("estimate", "se", "lower", "upper"))
        return Section(title, table.assign(**{"Chance of that direction": chances}), lead=lead)
