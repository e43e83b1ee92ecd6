"""A panel's posterior by the whitened sampler, in the panel's own terms."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from tractwise.arrays import Floats
from tractwise.inference.layout import Layout
from tractwise.inference.sampling import Bar, Draws, Settings
from tractwise.inference.whitened import sampler
from tractwise.inference.whitened.choice import at_mode
from tractwise.models.panel.spec.checks import check_stored_draws
from tractwise.models.panel.spec.priors import LAGS, Priors
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.models.panel.state.effect import State
from tractwise.models.panel.state.paths import StatePaths
from tractwise.models.panel.state.unknowns import Unknowns

KEPT_STATES = 1000  # whole states, from which the cells are summarised


@dataclass(frozen=True)
class Posterior:
    """By chain and draw, but for `states`."""

    parameters: dict[str, Floats]  # all but mu_xi
    beta: Floats  # and then any mu_xi
    first: Floats  # the first period's lambda, which under the stationary start is the start's own
    last: Floats  # the last period's lambda
    tau: Floats
    states: NDArray[Any]  # the modelled periods and then tau, by area and draw, in single precision
    paths: StatePaths
    run: Draws  # its variables are those that the user put in the graph; any unthinned are `beta` and the parameters


def states_kept(draws: Floats) -> slice:
    """Those of each chain's draws whose whole states are kept."""
    return slice(None, None, -(-draws.shape[0] * draws.shape[1] // KEPT_STATES))


def sample(spec: PanelInputs, priors: Priors, settings: Settings, bar: Bar) -> Posterior:
    state = State(spec, Unknowns.of(spec, priors))
    check_stored_draws(spec, settings.chains, settings.draws // sampler.thinning(state.model, settings))
    bar.phase("Finding a start")
    with threadpool_limits(1):
        state = _at_mode(state)
    return posterior_of(state, sampler.sample(state.model, settings, bar, partial(_reported, state)))


def _reported(state: State, drawn: dict[str, Floats]) -> dict[str, Floats]:
    return {"beta": state.coefficients(drawn["beta"])} | state.unknowns.reported(drawn)


def _at_mode(state: State) -> State:
    """As the engine estimates it. It sets the sampler's speed, and nothing else."""
    (layout := Layout(state.model)).refuse_bounded_coefficients()
    return State(state.spec, state.unknowns.starting_at(at_mode(layout).theta))


def posterior_of(state: State, draws: Draws) -> Posterior:
    drawn, (periods, areas), reported = draws.variables, state.shape, state.unknowns.reported
    parameters, b = reported(drawn), drawn["beta"]
    effect = drawn["state"].reshape(*b.shape[:2], -1, areas)[:, :, state.pad :]
    level, shared = state.rate + effect[:, :, periods + state.pad].astype(float), drawn.get("shared")
    kappa, rho = (parameters[name][..., None] for name in LAGS)
    lagged = (level.reshape(-1, areas) @ state.spec.W.T).reshape(level.shape)
    tau = (1 - kappa) * level - rho * lagged - b @ state.covariates[0].T

    def at(t: int, own: slice = slice(None)) -> Floats:
        common = 0 if shared is None else shared[:, own, state.pad + t, None]
        return level[:, own] + b[:, own] @ state.filtered[t].T + effect[:, own, t] + common

    kept, modelled = states_kept(b), range(state.lead + state.spec.stationary, periods)
    states = np.empty((len(modelled) + 1, areas, b[:, kept, 0].size), np.float32)
    for row, t in zip(states, [*modelled, None], strict=True):
        row[:] = (tau[:, kept] if t is None else at(t, kept)).reshape(-1, areas).T
    every = _reported(state, more) if (more := draws.unthinned) else None
    by_draw = state.coefficients(b), at(state.lead), at(periods - 1), tau
    paths = StatePaths.of(lambda t: at(modelled[t]), (*b.shape[:2], len(modelled), areas))
    return Posterior(parameters, *by_draw, states, paths, replace(draws, variables={}, unthinned=every))
