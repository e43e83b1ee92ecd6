"""Fitting a model again without some outcomes, and predicting those. The hidden areas stay on the map."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from tractwise.arrays import Flags, Floats
from tractwise.data.design import check_identified
from tractwise.errors import InputError
from tractwise.inference.sampling import Bar, Settings
from tractwise.models.comparable import density_of
from tractwise.models.gce.model import GCE
from tractwise.models.gce.specification import Specification as GCESpecification
from tractwise.models.inputs import Inputs
from tractwise.models.regression.methods import METHODS
from tractwise.models.regression.model import Regression
from tractwise.models.regression.specification import Specification
from tractwise.results.gce.fit import GCEFit
from tractwise.results.regression.blocks import BlockFit
from tractwise.results.regression.likelihood import LikelihoodFit
from tractwise.results.regression.pointwise import integrated_likelihood
from tractwise.results.regression.sampled import SampledFit

_DRAWS, _CHAINS = 500, 4


class Predicted(NamedTuple):
    table: pd.DataFrame  # mean, lower, upper and elpd of the hidden rows
    faults: list[str]
    medians: tuple[Any, ...] = ()  # the ids whose `mean` is a median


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
        spec = self.spec.with_inputs(_hiding(self.spec.inputs, hidden))
        with ThreadPoolExecutor(1) as one_core:  # the folds are what runs in parallel
            settings = Settings.checked(_DRAWS, _CHAINS, None, None, seed, one_core)
            model = Regression._from_specification(spec)
            fit = METHODS[self.method].run(model, settings, Bar(shown=False), **self.options)
        table = fit._predict_rows(np.flatnonzero(hidden)).assign(elpd=self._log_densities(fit, hidden))
        medians = tuple(table.index[table.pop("is_median").to_numpy(bool)])
        return Predicted(table, fit._faults(), medians)

    def _log_densities(self, fit: Any, hidden: Flags) -> Floats:
        design = self.spec.design
        if self.density is None:
            return np.full(hidden.sum(), np.nan)
        if isinstance(fit, SampledFit):
            by_draw = integrated_likelihood(fit._spec, fit.idata["posterior"], design.y, hidden)
            return logsumexp(by_draw, 0, 1 / len(by_draw))
        return fit._areas.log_densities(design.y, np.flatnonzero(hidden))


@dataclass(frozen=True)
class GCERefit:
    spec: GCESpecification
    title: str = "Generalised cross entropy"
    density: None = None
    notes: tuple[str, ...] = ("GCE assumes no distribution, so it has no ELPD. Its means are the rescaled ones.",)

    def predict(self, hidden: Flags, seed: int) -> Predicted:
        fit = GCE._from_specification(replace(self.spec, inputs=_hiding(self.spec.inputs, hidden)))._solve()
        table = fit._predict_rows(np.flatnonzero(hidden))[["rescaled", "lower", "upper"]]
        return Predicted(table.rename(columns={"rescaled": "mean"}).assign(elpd=np.nan), fit._faults())


type Refit = RegressionRefit | GCERefit


def refit_of(fit: Any) -> Refit:
    if isinstance(fit, SampledFit):  # every sampler has the same posterior, so the fastest stands in
        fit._check_plain("Cross-validation")
        return RegressionRefit(fit._spec, "mcmc")
    if isinstance(fit, LikelihoodFit):
        chosen = "The terms were selected on all the areas, which flatters this model."
        return RegressionRefit(fit._spec, "ml", notes=(chosen,) if fit._selection else ())
    if isinstance(fit, BlockFit):
        if fit._run.shape == "compact":
            raise InputError("A compact block could lie wholly within a fold. Use random blocks, or method='mcmc'.")
        blocks = {"blocks": len(fit.blocks), "block_size": fit._run.size}
        return RegressionRefit(fit._spec, "block", blocks, ("A block fit predicts from the covariates alone.",))
    if isinstance(fit, GCEFit):
        return GCERefit(fit._spec)
    raise InputError(
        f"Cross-validation takes a fit of tw.Regression or tw.GCE, not a {type(fit).__name__}. "
        "Call fit() on a model first. A panel is tested on later periods, by model.backtest()."
    )


def check_fold(inputs: Inputs, hidden: Flags, label: Any) -> None:
    try:
        check_identified(_hiding(inputs, hidden).design)
    except InputError as error:
        raise InputError(
            f"The model cannot be fitted without fold {label}. {str(error).split('. ')[0]}. Use more folds, "
            "fold_shape='random', or merge rare categories."
        ) from None


def _hiding(inputs: Inputs, hidden: Flags) -> Inputs:
    return replace(inputs, design=replace(inputs.design, y=np.where(hidden, np.nan, inputs.design.y)))
