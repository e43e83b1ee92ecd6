"""The maximum for a panel that has gained periods or revisions, from where an earlier search ended.

That search has already looked for other peaks, and has measured the observed information, which is dear. The part of
the information that the state's mean brings is cheap, and is worked out anew. The rest is carried over.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis import finish_direct, finish_iterative
from tractwise.inference.eis.counts import BETA, KAPPA, NOISE, PERIOD, RHO, Counts, cells
from tractwise.inference.eis.draws import BATCH
from tractwise.inference.eis.likelihood import Evaluation, common_numbers
from tractwise.inference.eis.maximum import Maximum, Search, States
from tractwise.inference.eis.process import Process
from tractwise.inference.eis.profile import outlasts
from tractwise.inference.eis.propagation import Approximation, Map
from tractwise.inference.eis.region import Region, inverse
from tractwise.inference.eis.scoring import Summit
from tractwise.inference.eis.search import beyond_the_root, in_units, orthonormal, probes_for, region_of
from tractwise.inference.eis.shocks import shock_test
from tractwise.inference.interrupts import heed

_MOST_STEPS = 8
# Squared distances from the maximum, in standard errors.
_ROUGH = 1.5**2  # within which a few draws have done their part
_NEAR = 0.4**2  # from which a last step needs no evaluation
_SETTLED = 0.2**2  # from which the iterative solver takes its last step
# Moves of kappa, rho or a sigma, in standard errors.
_MOVED = 1.5  # beyond which the information is measured again
_FAR = 4  # beyond which the earlier search says little of the peaks

type Moments = tuple[Floats, Floats]  # each cell's mean and variance of lambda


class Earlier(NamedTuple):
    """A maximum that was found, in the user's units."""

    counts: Counts
    at: Floats
    covariance: Floats
    noise: Floats  # the Monte Carlo covariance
    rates: Floats  # the mean and sd of exp(lambda), in the last so many periods
    stale: bool  # whether the data have grown too much since the errors were measured


class _Peak(NamedTuple):
    at: Floats
    score: Floats  # one step before it
    approximation: Approximation
    point: Evaluation | None = None  # the direct solver's, one step before it


def resume(starts: list[Counts], earlier: Earlier, search: Search, pool: Map) -> tuple[Maximum, bool] | None:
    """The maximum, and whether its errors were measured anew. None if the new counts call for a whole search."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return _resume(starts, earlier, search, pool)
    except np.linalg.LinAlgError:
        return None


def _resume(starts: list[Counts], earlier: Earlier, search: Search, pool: Map) -> tuple[Maximum, bool] | None:
    counts, mixing = orthonormal(starts[0])
    back, region = np.linalg.inv(mixing), region_of(counts, search)
    at, covariance, noise = back @ earlier.at, back @ earlier.covariance @ back.T, back @ earlier.noise @ back.T
    before = earlier.counts._replace(X=earlier.counts.X @ mixing[BETA:, BETA:])
    bound, growth = region.at_bound(at), np.ones(len(at))
    moving = region.free & ~bound
    growth[[KAPPA, RHO, NOISE, PERIOD]] = np.sqrt(np.count_nonzero(counts.size) / np.count_nonzero(before.size))
    old = _approximation(before, at, _guess(before, before, earlier.rates), search)
    rest = (inverse(covariance, moving) - old.mean_information) * np.outer(growth, growth)
    climb = _Climb(replace(region, free=moving), rest, search, pool)
    if (peak := (climb.direct if search.dense else climb.iterative)(at, _guess(counts, before, earlier.rates))) is None:
        return None
    move = (np.abs(peak.at - at)[moving] / np.sqrt(np.diag(covariance)[moving]))[: moving[:BETA].sum()].max(initial=0)
    bounds_changed = (peak.score[bound] > 0).any() or (region.at_bound(peak.at) != bound).any()
    if bounds_changed or not move < _FAR or outlasts(peak.at[KAPPA], len(counts.y)):
        return None

    mean = peak.approximation.mean

    @np.errstate(over="ignore", invalid="ignore")  # a thread does not inherit its caller's
    def check(of_root: bool) -> Any:
        """A task that waited for others in its own pool could wait for ever, hence the plain map."""
        now = replace(peak.approximation, map=map, guesses=[mean])
        if of_root:
            return counts.stationary and beyond_the_root(now, region, starts[1], search) is not None
        return [] if counts.period_effects else shock_test(now)

    checks, measure = pool(check, [True, False]), bool(earlier.stale or move > _MOVED)
    found, (explodes, test) = climb.finish(peak, measure), checks
    if explodes or not (np.diag(found.covariance)[moving] > 0).all():
        return None
    noise = found.simulation_covariance if measure or not search.dense else noise
    found = replace(found, at_bound=bound, simulation_covariance=noise, shock_test=test)
    return in_units(found, peak.approximation.response, mixing), measure


@dataclass(frozen=True, eq=False)
class _Climb:
    """Newton's method, on the mean's part of the information and the `rest`."""

    region: Region
    rest: Floats
    search: Search
    pool: Map

    def direct(self, at: Floats, moments: Moments) -> _Peak | None:
        """With a few of the draws, and then with all."""
        counts, search, is_rough = self.region.counts, self.search, True
        noise = common_numbers(counts, search.draws, search.seed)
        for _ in range(_MOST_STEPS):
            heed()
            own, tolerance = (noise[:BATCH], 0.1) if is_rough else (noise, 0.01)
            point = Evaluation(counts, own, search.simulate, at, moments, tolerance)
            moments = cells(point._mean), point._proposal.sites.variance
            now = _approximation(counts, at, moments, search)
            step, distance = self.region.step(at, point.gradient, now.mean_information + self.rest)
            if not 0 <= distance < np.inf:
                break
            if not is_rough and distance < _NEAR:
                return _Peak(at + step, point.gradient, now, point)
            at, is_rough = at + step, is_rough and distance > _ROUGH
        return None

    def iterative(self, at: Floats, moments: Moments) -> _Peak | None:
        now = replace(_approximation(self.region.counts, at, moments, self.search), map=self.pool)
        for _ in range(_MOST_STEPS):
            step, distance = self.region.step(now.process.at, now.score, now.mean_information + self.rest)
            if not 0 <= distance < np.inf:
                break
            following = now.updated(now.process.at + step)
            if distance < _SETTLED and following.unrest(now) < 100 * _SETTLED:
                return _Peak(following.process.at, now.score, following)
            now = following
        return None

    def finish(self, peak: _Peak, measure: bool) -> Maximum:
        now, point, region = peak.approximation, peak.point, self.region
        information, curved = now.mean_information + self.rest, True
        if point is None:
            return finish_iterative.finish(Summit(now, information, True), region, self.search, measure)
        step, spread = peak.at - point.at, np.zeros(information.shape)
        if measure:
            information, curved = finish_direct.observed(point, information, region, self.pool)
            step, spread = region.step(point.at, point.gradient, information)[0], point.gradient_noise(self.pool)
        gain, covariance = point.gradient @ step - step @ information @ step / 2, inverse(information, region.free)
        likelihood, states = point.likelihood._replace(log=float(point.likelihood.log + gain)), point.states()
        states += (now.mean_slopes @ step[:, None]).astype(states.dtype)  # they follow the last step
        ending = region.at_bound(point.at), True, curved, likelihood, States(states, point.weights.ravel())
        return Maximum(point.at + step, covariance, covariance @ spread @ covariance, *ending)


def _approximation(counts: Counts, at: Floats, moments: Moments, search: Search) -> Approximation:
    """With the sites that these moments imply."""
    rate = counts.size * np.exp(moments[0] + moments[1] / 2)
    probes = probes_for(counts, search.seed, 1 if search.dense else None)
    return Approximation(Process(counts, at, search.dense), rate, counts.y + rate * (moments[0] - 1), probes)


def _guess(counts: Counts, before: Counts, rates: Floats) -> Moments:
    """From the earlier fit. A cell that is new or changed starts between its own count and the past."""
    first, added = len(before.y) - rates.shape[1], ((0, len(counts.y) - len(before.y)), (0, 0))
    rate, sd = np.pad(rates, ((0, 0), (first, added[0][1]), (0, 0)), "edge")
    variance = np.minimum(np.log1p((sd / rate) ** 2), 1)
    is_new = (counts.y != np.pad(before.y, added, constant_values=-1)) | (counts.size != np.pad(before.size, added))
    is_new[:first] = True
    rate = np.where(is_new, (counts.y + 1 / variance) / (counts.size + 1 / variance / rate), rate)
    return np.log(rate) - variance / 2, variance
