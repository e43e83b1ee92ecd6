"""What a regression that has periods says of each area in each of them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.models.common.cells import Cells
from tractwise.models.common.summaries import summarise
from tractwise.models.common.tails import marked
from tractwise.models.regression.fits.trends import Trends
from tractwise.models.regression.summaries.groups import Groups


class PeriodResults(Trends):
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

    def _exceedance(self, threshold: float) -> Floats:
        areas, periods = len(self._spec.inputs.areas), self._spec.design.periods
        chances: Any = np.full(len(self._by_cell.labels), np.nan)
        for which, draws in self._risk_draws(self._by_cell, rows=np.flatnonzero(periods == periods.max())):
            chances[which] = np.mean(draws > threshold, axis=0)
        return chances[-areas:]
