"""What a regression that has periods says of each area in each of them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.diagnostics.false_discovery import discoveries
from tractwise.errors import InputError, check_whole, is_finite_number
from tractwise.models.common.cells import Cells
from tractwise.models.common.summaries import summarise
from tractwise.models.common.tails import marked
from tractwise.models.effects.interactions import Interaction
from tractwise.models.regression.fits.forecasts import Forecasts
from tractwise.models.regression.summaries.groups import Groups


class PeriodResults(Forecasts):
    @cached_property
    def period_risks(self) -> pd.DataFrame:
        """`area_risks` for each area in each period. It is blank where there is no row."""
        return marked(self._risk_table(self._by_cell, self._centres[1]), self._by_cell.any(self._centres[1]))

    @cached_property
    def area_effects(self) -> pd.DataFrame:
        """Where the area effects change over time, each one's mean over the periods."""
        if (levels := self._evolving_levels()) is None:
            return super().area_effects
        return summarise(levels, self._spec.inputs.areas)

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
        departs = discoveries(np.maximum(rising, 1 - rising), false_discovery)[0]
        return summarise(changes, self._spec.inputs.areas).assign(rising=rising, departs=departs)

    @property
    def _interaction(self) -> Interaction | None:
        return next((effect for effect in self._spec.effects if isinstance(effect, Interaction)), None)

    def _interaction_draws(self) -> Floats | None:
        """By draw, period and area."""
        if (effect := self._interaction) is None:
            return None
        return self._posterior[effect.variables[0]].reshape(-1, effect.grid.periods, effect.grid.width)

    def _evolving_levels(self) -> Floats | None:
        paths = self._interaction_draws() if self._interaction and self._interaction.absorbs_areas else None
        return None if paths is None else paths.mean(1, dtype=float)

    def _mean_area_effects(self) -> Floats | None:
        return super()._mean_area_effects() if (levels := self._evolving_levels()) is None else levels.mean(0)

    @cached_property
    def _by_cell(self) -> Groups:
        """Every area in one period after another."""
        inputs, design = self._spec.inputs, self._spec.design
        labels = pd.MultiIndex.from_product([inputs.periods, inputs.areas]).swaplevel()
        return Groups(labels, design.periods * len(inputs.areas) + design.places)

    @property
    def _cell_groups(self) -> Groups:
        return self._by_cell

    @cached_property
    def _cells(self) -> Cells:
        return replace(self._cells_by(self._by_cell), periods=self._spec.inputs.periods)

    @property
    def _exceedance_caveat(self) -> str:  # type: ignore[override]
        return f" in {self._spec.inputs.periods.astype(str)[-1]}"

    @property
    def _overall_risk(self) -> float:
        """Of the last period: against that of all periods, a trend would decide the map."""
        return self._cells.latest_risk

    def _exceedance(self, threshold: float) -> Floats:
        areas, periods = len(self._spec.inputs.areas), self._spec.design.periods
        chances: Any = np.full(len(self._by_cell.labels), np.nan)
        for which, draws in self._risk_draws(self._by_cell, rows=np.flatnonzero(periods == periods.max())):
            chances[which] = np.mean(draws > threshold, axis=0)
        return chances[-areas:]
