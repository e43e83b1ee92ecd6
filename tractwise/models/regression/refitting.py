"""Fitting a regression again without some outcomes, and predicting those. The hidden areas stay on the map."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from scipy.special import logsumexp

from tractwise.arrays import Flags, Floats
from tractwise.errors import InputError
from tractwise.inference.sampling import Bar, Settings
from tractwise.models.common.arviz_groups import check_plain
from tractwise.models.common.fit import Predicted
from tractwise.models.families import Family
from tractwise.models.regression.fits.base import RegressionFit
from tractwise.models.regression.fits.blocks import BlockFit
from tractwise.models.regression.fits.likelihood import LikelihoodFit
from tractwise.models.regression.fits.sampled import SampledFit
from tractwise.models.regression.methods import METHODS
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.leave_one_out import integrated_likelihood

_DRAWS, _CHAINS = 500, 4


@dataclass(frozen=True)
class RegressionRefit:
    spec: Specification
    method: str
    options: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return self.spec.title

    @property
    def density(self) -> str | None:
        return density_of(self.spec.family)

    def predict(self, hidden: Flags, seed: int) -> Predicted:
        spec = self.spec.with_inputs(self.spec.inputs.hiding(hidden))
        with ThreadPoolExecutor(1) as one_core:  # the folds are what runs in parallel
            settings = Settings.checked(_DRAWS, _CHAINS, None, None, seed, one_core)
            fit = METHODS[self.method].run(
                spec, cache(lambda: _graph(spec)), settings, Bar(shown=False), **self.options
            )
        table = fit._predict_rows(np.flatnonzero(hidden)).assign(elpd=self._log_densities(fit, hidden))
        medians = tuple(table.index[table.pop("is_median").to_numpy(bool)])
        return Predicted(table, fit._faults(), medians)

    def _log_densities(self, fit: Any, hidden: Flags) -> Floats:
        design = self.spec.design
        if self.density is None:
            return np.full(hidden.sum(), np.nan)
        if isinstance(fit, SampledFit):
            by_draw = integrated_likelihood(fit._spec, fit.idata["posterior"], design, hidden)
            return logsumexp(by_draw, 0, 1 / len(by_draw))
        return fit._areas.log_densities(design.y, np.flatnonzero(hidden))


def regression_refit(fit: RegressionFit) -> RegressionRefit:
    if isinstance(fit, SampledFit):  # every sampler has the same posterior, so the fastest stands in
        check_plain(fit, "Cross-validation")
        return RegressionRefit(fit._spec, "mcmc")
    if isinstance(fit, LikelihoodFit):
        chosen = "The terms were selected on all the areas, which flatters this model."
        return RegressionRefit(fit._spec, "ml", notes=(chosen,) if fit._selection else ())
    assert isinstance(fit, BlockFit)
    if fit._run.shape == "compact":
        raise InputError("A compact block could lie wholly within a fold. Use random blocks, or method='mcmc'.")
    blocks = {"blocks": len(fit.blocks), "block_size": fit._run.size}
    return RegressionRefit(fit._spec, "block", blocks, ("A block fit predicts from the covariates alone.",))


def density_of(family: Family) -> str | None:
    """What kind of number its likelihood is. Only numbers of one kind can be compared."""
    if not family.has_posterior:
        return None
    return f"a {family.title} density" if family.outcome_type is float else "a probability"


def _graph(spec: Specification) -> Any:
    from tractwise.models.regression.graph import build_graph

    return build_graph(spec)
