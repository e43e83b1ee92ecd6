"""The methods of `Panel.fit`: one function each, and the table of them."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.data.design import centring
from tractwise.errors import InputError
from tractwise.inference import nuts
from tractwise.inference.eis import sampler
from tractwise.inference.eis.counts import leading
from tractwise.inference.eis.maximum import Likelihood, Search
from tractwise.inference.eis.priors import Priors
from tractwise.inference.eis.sampler import KEPT_STATES, Posterior
from tractwise.inference.eis.search import evaluate, shocks_at
from tractwise.inference.sampling import Bar, Settings, cores, workers
from tractwise.models.common.model import Graph, Method
from tractwise.models.panel.fits.maximum import MaximumFit
from tractwise.models.panel.fits.posterior import OWN_VARIABLES, THETA, PosteriorFit, Run
from tractwise.models.panel.spec.checks import check_maximum, check_stored_draws, checked_search
from tractwise.models.panel.spec.parameters import as_fixed
from tractwise.models.panel.spec.specification import PanelInputs

DRAWS = 500  # importance draws


def likelihood_at(inputs: PanelInputs, at: Floats, search: Search) -> Likelihood:
    with workers(None, cores()) as pool:
        return evaluate(inputs.counts, at, search, pool.map)


def _eis(
    spec: PanelInputs,
    graph: Graph,
    solver: str,
    seed: int | None,
    bar: Bar,
    *,
    draws: int = DRAWS,
    fixed: Any = None,
    regressions: str = "closed_form",
) -> MaximumFit:
    check_maximum(spec, fixed := as_fixed(fixed))
    return MaximumFit._search(spec, checked_search(spec, fixed, draws, seed, regressions, solver), fixed, bar)


def _sampling(name: str, sample: Callable[..., Posterior], states: float) -> Callable[..., PosteriorFit]:
    """The method that runs a sampler, which keeps so many whole `states`."""

    def run(
        spec: PanelInputs,
        graph: Graph,
        solver: str,
        seed: int | None,
        bar: Bar,
        *,
        draws: int = 1000,
        chains: int = 4,
        tune: int | None = None,
        executor: Executor | None = None,
    ) -> PosteriorFit:
        search = checked_search(spec, None, DRAWS, seed, "closed_form", solver)
        settings = Settings.checked(draws, chains, tune, None, search.seed, executor)
        check_stored_draws(spec, settings, states)
        return _posterior_fit(spec, name, sample(spec, graph, settings, search, bar), search)

    return run


def _posterior_fit(spec: PanelInputs, method: str, posterior: Posterior, search: Search) -> PosteriorFit:
    counts = spec.counts
    at = np.concatenate([leading(counts, posterior.theta.mean((0, 1))), posterior.beta.mean((0, 1))])
    run = Run(method, posterior.tune, list(likelihood_at(spec, at, search)), shocks_at(counts, at, search, map))
    run = replace(run, solver="direct" if search.dense else "iterative")
    return PosteriorFit._from_posterior(spec, search.seed, run, posterior)


def _whitened(spec: PanelInputs, graph: Graph, settings: Settings, search: Search, bar: Bar) -> Posterior:
    if not search.dense:
        raise InputError(
            "method='mcmc' needs the direct solver, whose time grows with the cube of the number of areas. "
            "Pass solver='direct' to run it anyway, or use method='eis'."
        )
    # The posterior is the same about the covariates' means, where a huge offset costs no digits.
    counts, terms = spec.counts, spec.terms
    mixing = centring(terms, counts.X.mean((0, 1)))
    counts = counts._replace(X=counts.X @ mixing)
    posterior = sampler.sample(counts, Priors.of(counts, spec.options.revised), settings, bar)
    return replace(posterior, beta=posterior.beta @ mixing.T)


def _nuts(spec: PanelInputs, graph: Graph, settings: Settings, search: Search, bar: Bar) -> Posterior:
    draws = nuts.sample(graph(), {"kappa": 0.25, "rho": 0.25, "sigma_tau": 0.3, "sigma_e": 0.3}, settings, bar)
    drawn = draws.variables
    theta = np.dstack([drawn[name] for name in THETA if name in drawn])
    beta = np.dstack([drawn[name] for name in ("beta", "mu_xi") if name in drawn])
    thin = -(-theta[..., 0].size // KEPT_STATES)
    states = np.concatenate([drawn["lambda"][:, ::thin], drawn["tau"][:, ::thin, None]], axis=2, dtype=np.float32)
    by_cell = np.moveaxis(states.reshape(-1, *states.shape[2:]), 0, -1)
    added = {name: values for name, values in drawn.items() if name not in OWN_VARIABLES}
    ends = drawn.get("lambda_start", drawn["lambda"][:, :, 0].copy()), drawn["lambda"][:, :, -1].copy(), drawn["tau"]
    return Posterior(theta, beta, *ends, by_cell, draws.statistics, draws.tune, added, draws.interrupted)


METHODS = {
    "eis": Method(_eis, MaximumFit, samples=False),
    "mcmc": Method(_sampling("mcmc", _whitened, KEPT_STATES / 2), PosteriorFit),
    "nuts": Method(_sampling("nuts", _nuts, math.inf), PosteriorFit, reads_graph=True),
}
