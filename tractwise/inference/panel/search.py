"""The search for the maximum likelihood, from start to finish."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.inference.basis import whitening
from tractwise.inference.panel import large, small
from tractwise.inference.panel.counts import BETA, TAU, Counts, present
from tractwise.inference.panel.likelihood import Evaluation, common_numbers
from tractwise.inference.panel.maximum import Likelihood, Maximum, Search
from tractwise.inference.panel.process import Process
from tractwise.inference.panel.profile import Landscape
from tractwise.inference.panel.propagation import Approximation, Map, Probes, first_approximation
from tractwise.inference.panel.region import Region, max_eigenvalue
from tractwise.inference.panel.scoring import Summit, climb, starting_values
from tractwise.inference.panel.shocks import shock_test
from tractwise.inference.sampling import Bar

_GROUPS = 4  # of probes
_NEAR_ROOT = 0.99  # of the largest eigenvalue


def maximise_from(starts: list[Counts], search: Search, map: Map, bar: Bar) -> tuple[str, Maximum]:
    """Under the first start, or under the second if the process is not stationary; and in that case, why.

    The stationary start keeps even an exploding process's estimates just inside the unit root. So where they end
    there, the conditional start says which side of it the data are on.
    """
    counts, conditional = starts[0], starts[-1]
    if len(starts) > 1 and max_eigenvalue(counts, *np.nan_to_num(search.held[:TAU])) >= 1:
        return "The process is not stationary at the fixed values", maximise(conditional, search, map, bar)
    inside = search.start is None or not counts.needs_stationarity or max_eigenvalue(counts, *search.start[:TAU]) < 1
    found = maximise(counts, search if inside else replace(search, start=None), map, bar)
    if len(starts) > 1 and max_eigenvalue(counts, *found.at[:TAU]) > _NEAR_ROOT:
        rough, mixing = orthonormal(conditional)
        with np.errstate(over="ignore", invalid="ignore"), _naming_a_breakdown():
            near = replace(search, start=np.linalg.solve(mixing, found.at), errors=False)
            at = mixing @ approach(rough, near, map, bar)[0].approximation.process.at
        if max_eigenvalue(counts, *at[:TAU]) >= 1:
            return "The data point to a process that is not stationary", maximise(
                conditional, replace(search, start=at), map, bar
            )
    return "", found


def maximise(counts: Counts, search: Search, map: Map, bar: Bar) -> Maximum:
    counts, mixing = orthonormal(counts)
    if search.start is not None:
        search = replace(search, start=np.linalg.solve(mixing, search.start))
    with np.errstate(over="ignore", invalid="ignore"), _naming_a_breakdown():
        summit, region, bounds = approach(counts, search, map, bar)
        test = shock_test(summit.approximation) if search.errors and not counts.period_effects else []
        response = summit.approximation.response @ np.linalg.inv(mixing)
        if search.dense:
            bar.phase("Maximising the EIS likelihood")
            found = small.finish(summit, region, search)
        else:
            bar.phase("Measuring the errors and the likelihood")
            found = large.finish(summit, region, search)
    covariance, noise = (mixing @ matrix @ mixing.T for matrix in (found.covariance, found.simulation_covariance))
    found = replace(found, at=mixing @ found.at, covariance=covariance, simulation_covariance=noise)
    return replace(found, response=response, bounds=bounds, shock_test=test)


def approach(counts: Counts, search: Search, map: Map, bar: Bar) -> tuple[Summit, Region, Floats]:
    """The highest peak of the approximate likelihood, and any profile intervals of kappa and rho."""
    bar.phase("Approaching the maximum")
    free = np.pad(np.isnan(search.held) & present(counts), (0, counts.X.shape[2]), constant_values=True)
    start = starting_values(counts, search.held) if search.start is None else search.start
    region, tolerance = Region(counts, free), 0.05 if search.dense else 2e-3
    land = Landscape(region, tolerance, search.seed, lambda: bar.advance(1))
    summit = climb(_first(counts, start, search, map).updated(start), region, tolerance, land.on_step)
    peaks = land.peaks(summit) if search.start is None else [summit]
    summit, bounds = land.intervals(peaks) if search.errors else (peaks[0], np.full((2, 2), np.nan))
    return summit, region, bounds


def evaluate(counts: Counts, at: Floats, search: Search, map: Map) -> Likelihood:
    """The log likelihood at one point."""
    with np.errstate(over="ignore", invalid="ignore"):
        if search.dense:
            noise, guess = common_numbers(counts, search.draws, search.seed), counts.rough_state()
            return Evaluation(counts, noise, search.simulate, at, (guess, 0 * guess), 1e-8).likelihood
        return large.likelihood(settled(counts, at, search, map), search.seed)


def settled(counts: Counts, at: Floats, search: Search, map: Map) -> Approximation:
    """The approximation at one point."""
    now = _first(counts, at, search, map)
    for _ in range(30):
        before, now = now, now.updated(at)
        if now.unrest(before) < 0.01:
            break
    return now


def shocks_at(counts: Counts, at: Floats, search: Search, map: Map) -> list[float]:
    """The test for shocks that all areas share, at one point."""
    counts, mixing = orthonormal(counts)
    with np.errstate(over="ignore", invalid="ignore"):
        return [] if counts.period_effects else shock_test(settled(counts, np.linalg.solve(mixing, at), search, map))


@contextmanager
def _naming_a_breakdown() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError:
        raise InputError(
            "The search for the maximum ran away, as it can when the events are few or lie in very few areas. "
            "Hold parameters with fixed=, use solver='direct' or method='mcmc', or add the counts up into larger cells."
        ) from None


def _first(counts: Counts, at: Floats, search: Search, map: Map) -> Approximation:
    rng = np.random.default_rng([search.seed, 1])
    probes = [Probes.draw(counts, rng) for _ in range(_GROUPS)]
    return first_approximation(Process(counts, at, search.dense), probes, map)


def orthonormal(counts: Counts) -> tuple[Counts, Floats]:
    """The panel with an orthonormal design, and the matrix that takes its parameters back to the user's units."""
    terms = counts.X.shape[2] - counts.unconditional
    back = block_diag(whitening(counts.X[..., :terms].reshape(-1, terms)), np.eye(int(counts.unconditional)))
    return counts._replace(X=counts.X @ back), block_diag(np.eye(BETA), back)
