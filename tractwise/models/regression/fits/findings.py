"""What a regression's fit gives to the findings of its report."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.models.common.findings import effect_measure, terms_of
from tractwise.models.common.summaries import INTERVAL
from tractwise.models.regression.fits.effects import EffectResults
from tractwise.models.regression.summaries.groups import Groups
from tractwise.report.findings.covariates import Slopes, Wording
from tractwise.report.findings.values import AreaValues, Measure

_WORDINGS = {  # by what the family calls exp(coefficient)
    "Rate ratio": Wording("the expected value of {}"),
    "Odds ratio": Wording("the odds", "higher", "lower"),
    None: Wording("{}, in its own units", is_ratio=False),
}
_MOST_DISPERSION = 2.0
_FROM_COVARIATES = (
    "This fit gives no area a term of its own, so its figures show only what the covariates{} imply. "
    "To find the places that stand out, sample a model with spatial='bym2'."
)


class RegressionFindings(EffectResults):
    statistics: Any

    def _slopes(self) -> Slopes:
        spec, curves = self._spec, self._curves()
        wording = _WORDINGS.get(spec.family.ratio, _WORDINGS["Rate ratio"])
        remarks = [
            f"The slope of {term.source} varies over the map, and this is its average."
            for term in spec.design.effect_terms.values()
            if term.kind == "varying"
        ]
        exposed = spec.inputs.size_column and spec.family.size_option == "exposure"
        wording = wording._replace(subject="the risk" if exposed else wording.subject.format(spec.design.outcome))
        terms = partial(terms_of, spec.inputs, list(curves))
        return Slopes(terms, self.coefficients, wording, draws=self._areas.beta, curves=curves, remarks=remarks)

    def _curves(self) -> dict[str, Callable[[Floats], Floats]]:
        """By the term that is its linear part, each smooth's draws at any values."""
        return {}

    def _doubts(self) -> list[str]:
        """Neither a quasi-likelihood nor a fit to amounts takes its errors from the family's variance."""
        family, ratio = self._spec.family, self.statistics.get("adjusted_pearson_chi2", 1.0)
        if not (family.ratio and family.has_posterior and ratio > _MOST_DISPERSION) or self._spec.unknowns:
            return []
        return [
            f"the counts vary {ratio:,.1f} times as much as this model allows, so its intervals are too narrow. "
            "Fit a model that allows for that, such as family='poisson_gamma', or one with area effects."
        ]

    def _risk_bounds(self) -> tuple[Floats, Floats]:
        """Those of `area_risks`. Large data take evenly spaced draws."""
        groups = self._cell_groups
        parts = [np.quantile(draws, INTERVAL, axis=0).T for _, draws in self._risk_draws(groups)]
        lower, upper = groups.spread(np.concatenate(parts)).T.reshape(2, *self._cells.risk.shape)
        return lower, upper

    @property
    def _cell_groups(self) -> Groups:
        """The rows of each of `_cells`."""
        return self._by_area

    def _measures(self) -> list[Measure]:
        measures = []
        for effect in (own for own in self._spec.effects if own.dimension == "area" and own.name in self.effects):
            if term := self._spec.design.effect_terms.get(effect.name):
                about = f"slope_{term.source}", f"Slope of {term.source}", f"for one unit more ({self._eta_unit})"
            else:
                about = "area_effect", "Area effect", f"what the covariates leave unexplained ({self._eta_unit})"
            measures.append(effect_measure(self.effects[effect.name], *about))
        return [*measures, *super()._measures()]

    @property
    def _has_own_terms(self) -> bool:
        """Whether an area's risk can follow its own outcome."""
        return False

    def _area_values(self) -> AreaValues:
        spec, values, areas = self._spec, super()._area_values(), self._cell_groups
        caveat = "" if self._has_own_terms else _FROM_COVARIATES.format(" and the neighbours" * spec.lags_outcome)
        if self._standardised_by:
            values = replace(values, unit=f"{values.unit}, {self._standardised_by}")
            values = replace(values, standard_size=values.size[-1] / self._standard(areas).factor[-len(values.ids) :])
        hidden = areas.any(spec.design.censored).reshape(values.observed.shape)
        observed = np.where(hidden, np.nan, values.observed)  # no guess stands as a count
        return replace(values, observed=observed, caveat=caveat)
