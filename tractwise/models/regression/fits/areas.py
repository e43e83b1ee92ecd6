"""What a regression's fit says about each area, from the area's rows."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.strata import stratum_codes
from tractwise.diagnostics.autocorrelation import autocorrelation
from tractwise.errors import counted
from tractwise.inference.sampling import checked_seed
from tractwise.models.common.cells import Cells, cross_section
from tractwise.models.common.summaries import SUMMARY, summarise
from tractwise.models.common.tails import means_or_medians
from tractwise.models.families.rows import filled_outcomes
from tractwise.models.regression.fits.rows import RowResults
from tractwise.models.regression.summaries.groups import Groups, Standard, usual_rates
from tractwise.weights.align import given_or_own


class AreaResults(RowResults):
    @cached_property
    def area_effects(self) -> pd.DataFrame:
        """phi by area. It has no rows if the fit has no area effects."""
        return summarise(np.zeros((2, 0)), self._spec.inputs.areas[:0])

    @cached_property
    @abstractmethod
    def area_risks(self) -> pd.DataFrame:
        """The expected outcome for each unit of exposure, or each trial: a smoothed rate or probability."""

    def autocorrelation(self, weights: Any = None, *, permutations: int = 999, seed: int = 0) -> pd.DataFrame:
        """Moran's I and Getis and Ord's G of the areas' residuals and effects, with simulation envelopes.

        `weights` are the model's own unless others are given, such as a distance band.
        """
        inputs = self._spec.inputs
        neighbours = given_or_own(weights, inputs.neighbours, inputs.areas, inputs.area_table)
        named = {"residuals": self._area_totals(self._completed - self.fitted.to_numpy(), np.nan)}
        named |= {} if (effects := self._mean_area_effects()) is None else {"area_effects": effects}
        return autocorrelation(named, neighbours, permutations, np.random.default_rng(checked_seed(seed)))

    @cached_property
    def _by_area(self) -> Groups:
        return Groups(self._spec.inputs.areas, self._spec.design.places)

    def _standard(self, groups: Groups, apart: Sequence[str] = ()) -> Standard:
        """With strata, a risk is standardised: otherwise a map of risks would be a map of where the old live.

        The differences between the strata that are kept `apart` stay in.
        """
        size = self._spec.design.size
        if not set(self._spec.inputs.adjusted_strata) - set(apart):
            return Standard.crude(groups, size)
        usual = self._usual_within(apart) if apart else self._usual_rates
        return Standard.indirect(groups, size, usual, bool(self._spec.family.ratio))

    @cached_property
    def _usual_rates(self) -> Floats:
        return self._usual_within(())

    def _usual_within(self, apart: Sequence[str]) -> Floats:
        spec, table = self._spec, self._spec.inputs.table
        strata = stratum_codes(table, [name for name in spec.inputs.adjusted_strata if name not in apart])
        codes, distinct = pd.factorize(spec.design.places * len(table) + stratum_codes(table, apart))
        places = Groups(pd.Index(distinct), codes)
        return usual_rates(places, strata, spec.design.size, self._centres[0], bool(spec.family.ratio))

    @property
    def _standardised_by(self) -> str:
        strata = self._spec.inputs.adjusted_strata
        return f"standardised by {', '.join(strata)}" * bool(strata)

    @property
    def _overall_risk(self) -> float:
        """With strata it is of all the rows, as the risks are. Those with an outcome may have another mix."""
        if not self._spec.inputs.strata or self._cells.periods is not None:
            return super()._overall_risk
        return float(np.average(self._usual_rates, weights=self._spec.design.size))

    def _risk_draws(
        self, groups: Groups, step: int | None = None, rows: Integers | None = None
    ) -> Iterator[tuple[Integers, Floats]]:
        """Blocks of the groups that have `rows`, and their draws. By default, large data take evenly spaced ones."""
        (weights, factor, shift), rows = self._standard(groups), np.arange(len(groups.codes)) if rows is None else rows
        some = Groups(groups.labels, groups.codes[rows])
        rates = self._rate_draws(rows[some.order], step or self._areas.step)
        for which, means in some.sums_of_draws(rates, weights[rows]):
            yield which, shift[which] + factor[which] * means

    def _risk_table(self, groups: Groups, tails: Flags) -> pd.DataFrame:
        """`tails` are the rows whose means rest on a tail, so that every table has the same medians."""
        medians = groups.any(tails)
        table = pd.concat(summarise(draws, tails=medians[which]) for which, draws in self._risk_draws(groups, 1))
        return pd.DataFrame(groups.spread(table.to_numpy()), groups.labels, list(SUMMARY))

    def _risks(self, groups: Groups) -> Floats:
        """The estimates of `_risk_table`, without the cost of their intervals."""
        medians = groups.any(self._centres[1])
        parts = [means_or_medians(draws, medians[which])[0] for which, draws in self._risk_draws(groups)]
        return groups.spread(np.concatenate(parts))

    def _at_estimates(
        self, table: pd.DataFrame, groups: Groups, standard: Standard, tails: Flags
    ) -> tuple[pd.DataFrame, Flags]:
        """A summary of the groups' draws and its medians, unless the fit has estimates that are not their means."""
        return table, tails

    def _exceedance(self, threshold: float) -> Floats:
        parts = [np.mean(draws > threshold, axis=0) for _, draws in self._risk_draws(self._by_area)]
        return self._by_area.spread(np.concatenate(parts))

    def _mean_area_effects(self) -> Floats | None:
        return None

    @property
    def _eta_unit(self) -> str:
        family = self._spec.family
        return f"log {family.ratio.lower()}" if family.ratio else f"in units of {self._spec.design.outcome}"

    @cached_property
    def _completed(self) -> Floats:
        """The rows' outcomes, with each suppressed count at its mean given its range; NaN where nothing is known.

        The counts that are shown would not do alone, since they are the large ones.
        """
        design = self._spec.design
        y = np.where(design.observed, design.y, np.nan)
        if design.censored.any():
            areas = self._areas
            y[design.informative] = filled_outcomes(areas.family, design, areas.mean_eta(), areas.typical_extra)
        return y

    def _area_totals(self, values: Floats, otherwise: Any, areas: Groups | None = None) -> Floats:
        """Over each area's fitted rows, if it has any."""
        areas, seen = areas or self._by_area, self._spec.design.informative
        return np.where(areas.any(seen), areas.sum(np.where(seen, values, 0)), otherwise)

    @cached_property
    def _row_cells(self) -> Cells:
        spec, fitted, extra = self._spec, self.fitted.to_numpy(), self._centre(self._areas).typical_extra
        with np.errstate(all="ignore"):  # a row of no size has no variance
            variance = spec.family.variance(fitted, spec.design.size, extra)
        cells = cross_section(spec.inputs, fitted, variance, self._centres[0])
        return replace(cells, y=self._completed[None], X=spec.design.X[spec.design.informative])

    @cached_property
    def _cells(self) -> Cells:
        return self._cells_by(self._by_area)

    def _cells_by(self, areas: Groups) -> Cells:
        """The groups are the areas, or those in one period after another."""
        spec, rows, shape = self._spec, self._row_cells, (-1, len(self._spec.inputs.areas))
        sums = {name: getattr(rows, name)[0] for name in ("y", "size", "fitted", "variance")}
        sums = {
            name: self._area_totals(values, areas.sum(values), areas).reshape(shape) for name, values in sums.items()
        }
        sums["y"] = np.where(areas.any(spec.design.informative).reshape(shape), sums["y"], np.nan)
        caveat = f" ({self._standardised_by})" * bool(self._standardised_by)
        if medians := int(self._by_area.any(self._centres[1]).sum()):
            caveat += f"\n(the median in {counted(medians, 'area')}, where the mean rests on the prior's tail)"
        return replace(
            rows,
            ids=spec.inputs.areas,
            table=spec.inputs.area_table,
            risk=self._risks(areas).reshape(shape),
            effects=self._mean_area_effects(),
            effect_unit=f"phi ({self._eta_unit})",
            has_strata=bool(spec.inputs.strata),
            risk_caveat=caveat,
            **sums,
        )
