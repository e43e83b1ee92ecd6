"""The methods of `Panel.fit`: the settings of the likelihood, its maximum, its samplers, and the table of methods."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.data import limits
from tractwise.data.design import centring
from tractwise.errors import InputError, check_option, check_whole
from tractwise.inference import nuts
from tractwise.inference.panel import sampler
from tractwise.inference.panel.counts import leading
from tractwise.inference.panel.likelihood import REGRESSIONS
from tractwise.inference.panel.maximum import Likelihood, Search
from tractwise.inference.panel.priors import Priors
from tractwise.inference.panel.sampler import KEPT_STATES, Posterior
from tractwise.inference.panel.search import evaluate, maximise, shocks_at
from tractwise.inference.sampling import Bar, Settings, checked_seed, cores, workers
from tractwise.models.base import Method
from tractwise.models.panel.checks import check_dense, check_maximum, check_stored_draws
from tractwise.models.panel.inputs import PanelInputs
from tractwise.models.panel.parameters import as_fixed, held_values
from tractwise.results.panel.maximum import MaximumFit
from tractwise.results.panel.posterior import PosteriorFit, Run

if TYPE_CHECKING:
    from tractwise.models.panel.model import Panel

DRAWS = 500  # importance draws
_MOST_DIRECT_AREAS = 300  # for solver="auto"
_THETA = ("kappa", "rho", "sigma_tau", "sigma_e", "sigma_xi", "sigma_period")
_OWN = {*_THETA, "mu_xi", "beta", "beta_standard", "tau", "lambda_start", "lambda", "y_start", "y"}


def checked_search(
    inputs: PanelInputs, fixed: Any, draws: int, seed: Any, regressions: str, solver: str, errors: bool = True
) -> Search:
    check_whole("draws", draws, 8)
    check_option("regressions", regressions, REGRESSIONS)
    check_option("solver", solver, ("auto", "direct", "iterative"))
    dense = solver == "direct" or (solver == "auto" and len(inputs.grid.ids) <= _MOST_DIRECT_AREAS)
    if dense:
        check_dense(inputs, draws)
    elif regressions == "simulated":
        raise InputError("regressions='simulated' needs solver='direct'.")
    else:
        periods, areas, terms = inputs.X.shape
        limits.check_iterative(periods, areas, terms, int(draws))
    held = held_values(fixed, inputs)
    return Search(held, dense, int(draws), checked_seed(seed), regressions == "simulated", errors)


def likelihood_at(inputs: PanelInputs, at: Floats, search: Search) -> Likelihood:
    with workers(None, cores()) as pool:
        return evaluate(inputs.counts, at, search, pool.map)


def _eis(
    model: "Panel",
    solver: str,
    seed: int | None,
    bar: Bar,
    *,
    draws: int = DRAWS,
    fixed: Any = None,
    regressions: str = "closed_form",
) -> MaximumFit:
    check_maximum(model._spec, fixed := as_fixed(fixed))
    search = checked_search(model._spec, fixed, draws, seed, regressions, solver)
    with workers(None, cores()) as pool:
        reason, found = maximise(model._spec.starts, search, pool.map, bar)
    found = replace(found, reached=found.reached and not model._spec.separated)
    fitted = model._from_specification(model._spec.conditional(reason)) if reason else model
    return MaximumFit._from_maximum(fitted, search, fixed, found)


def _sampling(name: str, sample: Callable[..., Posterior], states: float) -> Callable[..., PosteriorFit]:
    """The method that runs a sampler, which keeps so many whole `states`."""

    def run(
        model: "Panel",
        solver: str,
        seed: int | None,
        bar: Bar,
        *,
        draws: int = 1000,
        chains: int = 4,
        tune: int | None = None,
        executor: Executor | None = None,
    ) -> PosteriorFit:
        search = checked_search(model._spec, None, DRAWS, seed, "closed_form", solver)
        settings = Settings.checked(draws, chains, tune, None, search.seed, executor)
        check_stored_draws(model._spec, settings, states)
        return _posterior_fit(model, name, sample(model, settings, search, bar), search)

    return run


def _posterior_fit(model: "Panel", method: str, posterior: Posterior, search: Search) -> PosteriorFit:
    counts = model._spec.counts
    at = np.concatenate([leading(counts, posterior.theta.mean((0, 1))), posterior.beta.mean((0, 1))])
    run = Run(method, posterior.tune, list(likelihood_at(model._spec, at, search)), shocks_at(counts, at, search, map))
    return PosteriorFit._from_posterior(model, search.seed, run, posterior)


def _whitened(model: "Panel", settings: Settings, search: Search, bar: Bar) -> Posterior:
    if not search.dense:
        raise InputError(
            "method='mcmc' needs the direct solver, whose time grows with the cube of the number of areas. "
            "Pass solver='direct' to run it anyway, or use method='eis'."
        )
    # The posterior is the same about the covariates' means, where a huge offset costs no digits.
    counts, terms = model._spec.counts, model._spec.terms
    mixing = centring(terms, counts.X.mean((0, 1)))
    counts = counts._replace(X=counts.X @ mixing)
    posterior = sampler.sample(counts, Priors.of(counts, model._spec.options.revised), settings, bar)
    return replace(posterior, beta=posterior.beta @ mixing.T)


def _nuts(model: "Panel", settings: Settings, search: Search, bar: Bar) -> Posterior:
    draws = nuts.sample(model.pymc, {"kappa": 0.25, "rho": 0.25, "sigma_tau": 0.3, "sigma_e": 0.3}, settings, bar)
    drawn = draws.variables
    theta = np.dstack([drawn[name] for name in _THETA if name in drawn])
    beta = np.dstack([drawn[name] for name in ("beta", "mu_xi") if name in drawn])
    thin = -(-theta[..., 0].size // KEPT_STATES)
    states = np.concatenate([drawn["lambda"][:, ::thin], drawn["tau"][:, ::thin, None]], axis=2, dtype=np.float32)
    by_cell = np.moveaxis(states.reshape(-1, *states.shape[2:]), 0, -1)
    added = {name: values for name, values in drawn.items() if name not in _OWN}
    ends = drawn.get("lambda_start", drawn["lambda"][:, :, 0].copy()), drawn["lambda"][:, :, -1].copy(), drawn["tau"]
    return Posterior(theta, beta, *ends, by_cell, draws.statistics, draws.tune, added, draws.interrupted)


METHODS = {
    "eis": Method(_eis, MaximumFit, samples=False),
    "mcmc": Method(_sampling("mcmc", _whitened, KEPT_STATES / 2), PosteriorFit),
    "nuts": Method(_sampling("nuts", _nuts, math.inf), PosteriorFit, reads_graph=True),
}
