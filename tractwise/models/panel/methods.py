"""The methods of `Panel.fit`: one function each, and the table of them."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.errors import warn_of
from tractwise.inference import nuts
from tractwise.inference.eis.counts import leading
from tractwise.inference.eis.maximum import Likelihood, Search
from tractwise.inference.eis.search import evaluate, shocks_at
from tractwise.inference.sampling import Bar, Settings, workers
from tractwise.linalg.threads import cores
from tractwise.models.common.added_terms import additions
from tractwise.models.common.model import Graph, Method, RunOptions
from tractwise.models.panel.fits.estimates import Sampled
from tractwise.models.panel.fits.maximum import MaximumFit
from tractwise.models.panel.fits.posterior import PosteriorFit, added_variables
from tractwise.models.panel.spec.checks import check_eis, check_maximum, check_state, check_stored_draws, checked_search
from tractwise.models.panel.spec.parameters import as_fixed
from tractwise.models.panel.spec.priors import LAGS, SIGMAS
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.models.panel.state.effect import RUN_UP
from tractwise.models.panel.state.paths import StatePaths
from tractwise.models.panel.state.sampling import Posterior, sample, states_kept
from tractwise.models.panel.state.unknowns import Unknowns

DRAWS = 500  # importance draws
_NUTS_START = {"kappa": 0.25, "rho": 0.25, "sigma_tau": 0.3, "sigma_e": 0.3}


class FitOptions(RunOptions, total=False):
    """The keywords of `Panel.fit`, for editors and type checkers."""

    fixed: Mapping[str, float] | None
    draws: int | None
    regressions: str
    solver: str
    chains: int | None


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
    check_eis(spec, "method='eis'")
    check_maximum(spec, fixed := as_fixed(fixed))
    if spec.options.priors:
        warn_of(["method='eis' is maximum likelihood, and does not use the priors. Fit with method='mcmc' for that."])
    return MaximumFit._search(spec, checked_search(spec, fixed, draws, seed, regressions, solver), fixed, bar)


def _mcmc(
    spec: PanelInputs,
    graph: Graph,
    solver: str,
    seed: int | None,
    bar: Bar,
    *,
    draws: int = 1000,
    chains: int = 4,
    tune: int | None = None,
    max_iterations: int | None = None,
    ess: int | None = None,
    executor: Executor | None = None,
) -> PosteriorFit:
    search = checked_search(spec, None, DRAWS, seed, "closed_form", solver)
    settings = Settings.checked(draws, chains, tune, max_iterations, search.seed, executor, ess)
    check_state(spec)
    posterior = sample(spec, spec.priors, settings, bar)
    run = Sampled("mcmc", posterior.run.tune, thin=posterior.run.thin, run_up=RUN_UP * spec.unconditional)
    run = replace(run, draws=settings.draws, max_iterations=settings.max_iterations, ess=settings.ess)
    return _posterior_fit(spec, run, posterior, search)


def _nuts(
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
    check_stored_draws(spec, settings.chains, settings.draws)
    start = Unknowns.of(spec, spec.priors).start if spec.priors.parameters else _NUTS_START
    found = nuts.sample(graph().frozen(), start, settings, bar)
    drawn, kept = found.variables, states_kept(found.variables["beta"])
    parameters = {name: drawn[name] for name in spec.parameters if name != "mu_xi"}
    beta = np.dstack([drawn[name] for name in ("beta", "mu_xi") if name in drawn])
    states = np.concatenate([drawn["lambda"][:, kept], drawn["tau"][:, kept, None]], axis=2, dtype=np.float32)
    by_cell = np.moveaxis(states.reshape(-1, *states.shape[2:]), 0, -1)
    ends = drawn.get("lambda_start", drawn["lambda"][:, :, 0].copy()), drawn["lambda"][:, :, -1].copy(), drawn["tau"]
    added = {name: drawn[name] for name in added_variables(spec, drawn)}
    paths = StatePaths.of(lambda t: drawn["lambda"][:, :, t], drawn["lambda"].shape)
    posterior = Posterior(parameters, beta, *ends, by_cell, paths, replace(found, variables=added))
    return _posterior_fit(spec, Sampled("nuts", found.tune, added_terms=additions(graph())), posterior, search)


def _posterior_fit(spec: PanelInputs, run: Sampled, posterior: Posterior, search: Search) -> PosteriorFit:
    run, counts = replace(run, solver="direct" if search.dense else "iterative"), spec.counts
    if not spec.extra_names:
        theta = np.array([posterior.parameters[name].mean() for name in (*LAGS, *SIGMAS) if name in spec.parameters])
        at = np.concatenate([leading(counts, theta), posterior.beta.mean((0, 1))])
        run = replace(
            run, likelihood=list(likelihood_at(spec, at, search)), shock_test=shocks_at(counts, at, search, map)
        )
    return PosteriorFit._from_posterior(spec, search.seed, run, posterior)


METHODS = {
    "eis": Method(_eis, MaximumFit, samples=False),
    "mcmc": Method(_mcmc, PosteriorFit),
    "nuts": Method(_nuts, PosteriorFit, reads_graph=True),
}
