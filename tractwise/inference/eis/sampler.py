"""The Bayesian panel's sampler from start to finish."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import BETA, KAPPA, RHO, TAU, Counts, leading, present
from tractwise.inference.eis.maximum import Search
from tractwise.inference.eis.priors import Priors
from tractwise.inference.eis.region import inverse
from tractwise.inference.eis.search import approach, orthonormal
from tractwise.inference.eis.transition import Chain, Stretch, Target, Tuning, log_prior, stretch, white_noise
from tractwise.inference.interrupts import FEWEST_DRAWS, finish, require_enough
from tractwise.inference.sampling import Bar, Settings, workers
from tractwise.inference.whitened import proposal

WARM_UP = 150
KEPT_STATES = 1000  # whole states, from which the cells are summarised
_STAGES = (0.1, 0.15, 0.25, 0.5)  # as shares of the warm-up
_STRETCH = 25  # iterations

type _Round = tuple[Stretch, list[NDArray[Any]]]  # one stretch of every chain, and each one's whole states


@dataclass(frozen=True)
class Posterior:
    """By chain and draw, but for `states`, which is a thinned sample by period, area and draw."""

    theta: Floats  # kappa, rho and the sigmas that the model has
    beta: Floats
    first: Floats  # the first period's lambda, which under the stationary start is the start's own
    last: Floats  # the last period's lambda
    tau: Floats
    states: NDArray[Any]  # in single precision
    statistics: dict[str, Floats]
    tune: int
    added: dict[str, Floats] = field(default_factory=dict)  # variables that the user put in the graph
    interrupted: bool = False


def sample(counts: Counts, priors: Priors, settings: Settings, bar: Bar) -> Posterior:
    tune = WARM_UP if settings.tune is None else settings.tune
    with workers(settings.executor, settings.chains) as executor:
        target, tuning = _prepare(counts, priors, settings.seed, bar)
        rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
        chains = [Chain(_scattered(tuning.mixture, rng), 0.5 * white_noise(counts, rng), rng) for rng in rngs]
        bar.phase("Warming up", settings.chains * tune)
        history = np.zeros((settings.chains, 0, len(chains[0].theta)))
        for share in _STAGES:
            run = _joined([*_rounds(target, tuning, chains, max(round(share * tune), 1), tune, executor, bar)])[0]
            history = np.concatenate([history, run.theta], axis=1)
            tuning = _retuned(tuning, run, history[:, history.shape[1] // 6 :])
        bar.phase("Sampling", settings.chains * settings.draws)
        thin = -(-settings.chains * settings.draws // KEPT_STATES)
        rounds, interrupted = list[_Round](), False
        try:
            rounds.extend(_rounds(target, tuning, chains, settings.draws, thin, executor, bar))  # one by one
            finish()
        except KeyboardInterrupt:
            require_enough(len(rounds) * _STRETCH, FEWEST_DRAWS)
            interrupted = True
    run, states = _joined(rounds)
    statistics = {"acceptance_rate": run.acceptance[..., 0], "parameter_acceptance_rate": run.acceptance[..., 1]}
    first, last, tau = np.moveaxis(run.states, 2, 0)
    theta, modelled = np.apply_along_axis(target.natural, 2, run.theta), states[int(counts.stationary) :]
    return Posterior(theta, run.beta, first, last, tau, modelled, statistics, tune, interrupted=interrupted)


def _prepare(counts: Counts, priors: Priors, seed: int, bar: Bar) -> tuple[Target, Tuning]:
    """The sites and the first proposal come from the approximate maximum likelihood."""
    with np.errstate(over="ignore", invalid="ignore"):
        search = Search(np.full(BETA, np.nan), True, 0, seed, errors=False)
        summit, region, _ = approach(orthonormal(counts)[0], search, map, bar)
    own, at = np.flatnonzero(present(counts)), summit.approximation.process.at
    target = Target(counts, priors, summit.approximation.curvature, summit.approximation.pull)
    lags = np.clip([at[KAPPA] + at[RHO], at[KAPPA] - at[RHO]], -0.998, 0.998)
    centre = np.r_[np.arctanh(lags), np.exp(at[own[TAU:]]) / target.scales(lags.mean())]

    def place(theta: Floats) -> Floats:
        return leading(counts, target.natural(theta))[own]

    slopes = np.eye(len(at))
    slopes[np.ix_(own, own)] = (
        np.array([place(centre + step) - place(centre) for step in 1e-7 * np.eye(len(own))]).T / 1e-7
    )
    widest = np.pad([0.6, 0.6, 0.3, 0.3, 0.3, 0.3], (0, len(at) - BETA), constant_values=np.inf)
    covariance = inverse(slopes.T @ summit.information @ slopes + np.diag(widest**-2), region.free)
    return target, Tuning(proposal.around(centre, covariance[np.ix_(own, own)]), 0.1, 3)


def _scattered(mixture: proposal.Mixture, rng: np.random.Generator) -> Floats:
    jump = mixture.roots[-1] @ rng.standard_normal(mixture.means.shape[1])
    while not np.isfinite(log_prior(mixture.means[-1] + jump)):
        jump *= -0.7
    return mixture.means[-1] + jump


def _rounds(
    target: Target, tuning: Tuning, chains: list[Chain], rows: int, thin: int, executor: Executor, bar: Bar
) -> Iterator[_Round]:
    """Advance the chains in place. A round keeps each state's ends and tau, and one whole state in `thin`."""
    for first in range(0, rows, _STRETCH):
        length = min(_STRETCH, rows - first)
        results = list(executor.map(stretch, repeat(target), repeat(tuning), chains, repeat(length)))
        chains[:] = [chain for chain, _ in results]
        part = Stretch(*map(np.array, zip(*(own for _, own in results), strict=True)))
        whole = [states[-first % thin :: thin].astype(np.float32) for states in part.states]
        yield part._replace(states=part.states[:, :, [0, -2, -1]]), whole
        bar.advance(length * len(chains))


def _joined(rounds: list[_Round]) -> tuple[Stretch, Floats]:
    parts, wholes = zip(*rounds, strict=True)
    run = Stretch(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))
    return run, np.moveaxis(np.concatenate([states for whole in wholes for states in whole]), 0, -1)


def _retuned(tuning: Tuning, run: Stretch, history: Floats) -> Tuning:
    of_noise, of_theta = run.acceptance.mean((0, 1))
    steps = (
        min(2 * tuning.steps, 48)
        if of_noise < 0.5
        else max(tuning.steps + int(of_noise < 0.7) - int(of_noise > 0.9), 1)
    )
    if of_theta > 0.55 or history.shape[1] < 10:  # a fit to so few draws would do worse
        return Tuning(tuning.mixture, 0.03, int(steps))
    return Tuning(proposal.fit([], history, tuning.mixture), 0.1 if of_theta > 0.3 else 0.3, int(steps))
