"""What a regression's fit says about the rows of its data, and about new ones."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.design import Design
from tractwise.data.ids import keys
from tractwise.data.strata import areas_of
from tractwise.errors import InputError, warn_of
from tractwise.models.common.fit import Fit
from tractwise.models.common.new_rows import NewRows, read_new_rows
from tractwise.models.common.tails import marked, tail_notes
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.areas import AreaDraws


class RowResults(Fit):
    _spec: Specification

    def __init__(self, spec: Specification, seed: int) -> None:
        super().__init__(spec)
        self._seed = seed

    @cached_property
    def fitted(self) -> pd.Series:
        """Each row's expected outcome: its mean or, with a warning, its median if that rests on the prior's tail."""
        return pd.Series(self._spec.design.size * self._centres[0], self._spec.design.ids, name="fitted")

    def predict(self, new_data: pd.DataFrame | None = None, *, weights: Any = None) -> pd.DataFrame:
        """For each row of the data, or of `new_data`: the expected outcome, and the 95% interval of a new outcome.

        A fitted area keeps its effect, and the new ones' are drawn jointly, given those. The model's own rule
        places them if it is "queen", "rook" or a distance; otherwise pass `weights` for both sets of areas.
        """
        rng = np.random.default_rng(self._seed)
        if new_data is None and weights is not None:
            raise InputError("weights= places the areas of new_data. Pass new_data too, or leave it out.")
        table = self._predictions(self._areas if new_data is None else self._new_areas(new_data, weights, rng), rng)
        tails = table.pop("is_median").to_numpy(bool)
        warn_of(self._notes_on(table.index[tails]))
        return marked(table, tails)

    @property
    @abstractmethod
    def _areas(self) -> AreaDraws:
        """Draws that carry the fit's uncertainty."""

    def _centre(self, areas: AreaDraws) -> AreaDraws:
        """The draws over which an expected outcome is averaged."""
        return areas

    def _rate_draws(self, rows: Integers, step: int = 1) -> Iterator[Floats]:
        """One in so many draws of these rows' own rates, a block of rows at a time."""
        return self._areas.thinned(step).rate_draws(rows)

    @cached_property
    def _centres(self) -> tuple[Floats, Flags]:
        return self._centre(self._areas).centres()

    def _tail_notes(self) -> list[str]:
        if not self._spec.family.ratio:
            return []
        areas = self._centre(self._areas)
        tails = areas.tails() if areas.is_large and "_centres" not in vars(self) else self._centres[1]
        return self._notes_on(self._spec.design.ids[tails])

    @staticmethod
    def _notes_on(tails: pd.Index) -> list[str]:
        return tail_notes(tails, "row" if tails.nlevels > 1 else "area")

    def _predict_rows(self, rows: Integers) -> pd.DataFrame:
        """`AreaDraws.predictions` for these rows of the data alone."""
        return self._predictions(self._areas, np.random.default_rng(self._seed), rows)

    def _predictions(self, areas: AreaDraws, rng: np.random.Generator, rows: Integers | None = None) -> pd.DataFrame:
        predictions = areas.predictions(rng, rows)
        if (centre := self._centre(areas)) is areas:
            return predictions
        (rates, tails), size = centre.centres(rows), areas.design.size
        return predictions.assign(mean=rates * (size if rows is None else size[rows]), is_median=tails)

    def _new_areas(self, data: pd.DataFrame, weights: Any, rng: np.random.Generator) -> AreaDraws:
        areas = self._areas
        on_map = any(effect.dimension in ("area", "area_period") for effect in self._spec.effects)
        new = self._new_rows(data, weights, on_map and areas.phi is not None)
        return replace(areas, design=new.design, phi=self._effects_of(new, rng), held=self._held(new.design))

    def _new_rows(self, data: Any, weights: Any, has_effects: bool) -> NewRows:
        spec = self._spec
        new = read_new_rows(spec.inputs, data, weights, has_effects)
        spec.family.check_sizes(new.design, spec.inputs.size_column)
        return new

    def _held(self, new: Design) -> Flags:
        """The new rows that are in fitted areas with an outcome, and whose terms are near the fitted range."""
        design = self._spec.design
        near = np.abs(new.X - (design.X.max(0) + design.X.min(0)) / 2) <= np.ptp(design.X, axis=0)
        known = design.ids[~np.isnan(design.y) | design.censored]
        return near.all(1) & keys(areas_of(new.ids)).isin(keys(areas_of(known)))

    def _effects_of(self, new: NewRows, rng: np.random.Generator) -> Callable[[Integers], Floats] | None:
        return None
