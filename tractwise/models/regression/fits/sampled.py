"""A regression's posterior, from any sampler."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from tractwise.arrays import Floats, Integers
from tractwise.errors import first_few
from tractwise.inference.sampling import Draws
from tractwise.models.common.draws import (
    flattened,
    most_draws,
    sampler_fact,
    sampling_faults,
    unthinned_notes,
    well_mixed,
)
from tractwise.models.common.fit import fit_report
from tractwise.models.common.new_rows import NewRows
from tractwise.models.common.summaries import by_term, estimates
from tractwise.models.common.tails import marked, rests_on_tail
from tractwise.models.effects.base import Effect, total
from tractwise.models.regression.fits import measures
from tractwise.models.regression.fits import report as regression
from tractwise.models.regression.fits.groups import RegressionGroups
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.areas import AreaDraws
from tractwise.models.regression.summaries.confounding import confounding_notes, without_pattern
from tractwise.models.regression.summaries.effects import EffectTables, mean_of, variance_shares
from tractwise.models.regression.summaries.expanded import expanded_table
from tractwise.models.regression.summaries.posterior import area_draws, quantities, regression_tree
from tractwise.report.document import Report, Section
from tractwise.report.findings.covariates import Slopes
from tractwise.report.tables import estimate_table
from tractwise.storage.saved_file import Record

_ADVICE = {
    "mcmc": "Try more draws or tighter priors.",
    "nuts": "Try method='mcmc', or more draws.",
    "slice": "Try method='mcmc', or more iterations and burn_in.",
}
_UNCOUNTED = "AIC and BIC do not count the {}, so they flatter {}. Use tw.compare."


@dataclass(frozen=True)
class SamplerRun:
    method: str
    seed: int
    tune: int
    thin: int
    added_terms: list[str]  # that the user put in the graph


class SampledFit(RegressionGroups):
    """An estimate is a posterior mean, and its standard error a posterior sd. `idata` holds the draws."""

    def __init__(self, spec: Specification, idata: xr.DataTree, run: SamplerRun) -> None:
        super().__init__(spec, run.seed)
        self._run = run
        self._keep(idata)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """By term, in the covariates' own units: the posterior mean, sd and 95% interval, and diagnostics."""
        table = estimates(by_term(self._spec.design.terms, most_draws(self.idata, "beta")), "term")
        table.attrs |= self._lacking
        return table

    @cached_property
    def parameters(self) -> pd.DataFrame:
        return estimates({name: most_draws(self.idata, name) for name in self._spec.priors.parameters}, "parameter")

    @cached_property
    def statistics(self) -> pd.Series:
        return self._areas.statistics(self._spec, self.fitted.to_numpy())

    @cached_property
    def expanded(self) -> pd.DataFrame:
        """CrimeStat's checks and percentiles of each coefficient and parameter, the average phi and Taupsi."""
        return expanded_table(quantities(self._spec, self._scalars()))

    @cached_property
    def area_risks(self) -> pd.DataFrame:
        """Each area's smoothed rate or probability. Unlike `fitted`, it holds the rows' own independent terms.

        With strata it is standardised indirectly, so that it does not depend on the area's mix of them.
        """
        return marked(self._risk_table(self._by_area, self._centres[1]), self._by_area.any(self._centres[1]))

    @cached_property
    def effects(self) -> EffectTables:
        return EffectTables(self._spec.effects, self._posterior)

    @cached_property
    def area_effects(self) -> pd.DataFrame:
        return self.effects[self._spec.spatial.name] if self._spec.spatial else super().area_effects

    @cached_property
    def variance_shares(self) -> pd.DataFrame:
        """How much of eta's variance over the rows the covariates carry, and how much each effect does."""
        return variance_shares(self._spec.design, self._spec.effects, self._posterior)

    @property
    def _added_terms(self) -> list[str]:
        return self._run.added_terms

    @property
    def _has_own_terms(self) -> bool:
        """The effects, or a family's own parameter: a gamma or normal term for each row, unless it is the noise."""
        family = self._spec.family
        return bool(self._spec.effects) or bool(family.ratio and set(self._spec.extra_names) - {"zero_share"})

    def _curves(self) -> dict[str, Callable[[Floats], Floats]]:
        design, posterior = self._spec.design, self._posterior

        def at(effect: Effect, values: Floats) -> Floats:
            terms = {effect.name: design.effect_terms[effect.name]._replace(values=values)}
            return posterior[effect.variables[0]] @ effect.loadings(replace(design, effect_terms=terms)).toarray().T

        smooths = {name: term.source for name, term in design.effect_terms.items() if term.kind == "s"}
        return {smooths[own.name]: partial(at, own) for own in self._spec.effects if own.name in smooths}

    def _long_tailed(self) -> list[str]:
        """The parameters whose means rest on their priors' tails."""
        return [name for name in self._spec.priors.parameters if rests_on_tail(np.abs(self._draws(name).ravel()))]

    def _draws(self, name: str) -> Floats:
        return self.idata["posterior"][name].to_numpy()

    def _scalars(self) -> dict[str, Floats]:
        named = {name: self._draws(name) for name in ("beta", *self._spec.priors.parameters)}
        return named | ({"average_phi": self._draws("phi").mean(-1, dtype=float)} if self._spec.spatial else {})

    @property
    def _posterior(self) -> dict[str, Floats]:
        return flattened({str(name): self._draws(str(name)) for name in self.idata["posterior"].data_vars})

    @property
    def _areas(self) -> AreaDraws:
        return area_draws(self._spec, self._posterior)

    def _rate_draws(self, rows: Integers, step: int = 1) -> Iterator[Floats]:
        errors = self._posterior["e"][::step] if "e" in self.idata["posterior"] else None
        return self._areas.thinned(step).own_rate_draws(errors, np.random.default_rng(self._seed), rows)

    def _mean_area_effects(self) -> Floats | None:
        return mean_of(self._spec.spatial, self._posterior) if self._spec.spatial else None

    def _effects_of(self, new: NewRows, rng: np.random.Generator) -> Callable[[Integers], Floats] | None:
        return total([effect.extended(new, self._posterior, rng) for effect in self._spec.effects])

    def _faults(self) -> list[str]:
        return sampling_faults(pd.concat([self.coefficients, self.parameters]), self.idata, _ADVICE[self._run.method])

    def _report(self, full: bool = False) -> Report:
        spec, run = self._spec, self._run
        tails = [f"The mean of {name} rests on its prior's tail. Read its median." for name in self._long_tailed()]
        caveat = _UNCOUNTED.format(
            regression.effects_in_words(spec), "a spatial model" if spec.spatial else "this model"
        )
        sections = [
            Section(
                "Coefficients",
                estimate_table(self.coefficients, ("estimate", "se", "lower", "upper", "p", "ess", "r_hat")),
            ),
            *regression.ratios(self),
            *regression.impacts(self),
            *regression.parameters(self, ("estimate", "se", "lower", "median", "upper", "ess", "r_hat"), *tails),
            measures.headlines(self.statistics, full, [caveat] if spec.effects else []),
            *(measures.shares(self.variance_shares) if len(spec.effects) > (not full) else []),
            *([*measures.details(self), *measures.expanded(self.expanded)] if full else []),
            regression.model_and_priors(spec),
            *regression.notes(spec, *self._remarks()),
        ]
        success = well_mixed(self.coefficients, self.parameters)
        method = "lag" if spec.lags_outcome and run.method == "mcmc" else run.method
        facts = regression.model_facts(spec) | {
            "Sampler": sampler_fact(method, self.idata["posterior"].sizes, run.thin, run.tune, run.seed)
        }
        return fit_report(self, spec.title, success, facts, sections)

    def _remarks(self) -> list[str]:
        cautions = regression.unused_weights(self._spec) + self._cautions() + unthinned_notes(self.idata)
        if added := self._run.added_terms:
            cautions.append(
                f"The graph had added terms ({first_few(added)}). "
                "The draws hold them; the checks and statistics do not."
            )
        return cautions + self._confounding + regression.unlearned(self)

    @cached_property
    def _confounding(self) -> list[str]:
        if (spec := self._spec).spatial is None or self._run.added_terms:
            return []
        without = without_pattern(spec, spec.spatial, self._posterior, self._areas.typical_extra)
        return confounding_notes(self.coefficients, without)

    def _slopes(self) -> Slopes:
        slopes, terms = super()._slopes(), [note.partition(" and the spatial")[0] for note in self._confounding]
        remark = f"The data cannot tell {first_few(terms)} from the map's own pattern: see the notes."
        return replace(slopes, remarks=[*slopes.remarks, *[remark] * bool(terms)])

    def _record(self) -> Record:
        return super()._record().with_fields(run=asdict(self._run))

    @classmethod
    def _from_record(cls, spec: Specification, record: Record) -> "SampledFit":
        assert record.idata is not None
        return cls(spec, record.idata, SamplerRun(**record.fields["run"]))

    @classmethod
    def _from_draws(cls, spec: Specification, method: str, seed: int, draws: Draws, added: list[str]) -> "SampledFit":
        idata = regression_tree(spec, draws, spec.dimensions)
        return cls(spec, idata, SamplerRun(method, seed, draws.tune, draws.thin, added))
