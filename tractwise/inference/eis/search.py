"""The search for the maximum likelihood, from start to finish."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.inference.basis import whitening
from tractwise.inference.eis import finish_direct, finish_iterative
from tractwise.inference.eis.counts import BETA, TAU, Counts, present
from tractwise.inference.eis.likelihood import Evaluation, common_numbers
from tractwise.inference.eis.maximum import Likelihood, Maximum, Search, root_of
from tractwise.inference.eis.process import Process
from tractwise.inference.eis.profile import Landscape
from tractwise.inference.eis.propagation import Approximation, Map, Probes, first_approximation
from tractwise.inference.eis.region import Region, max_eigenvalue
from tractwise.inference.eis.scoring import Summit, climb, starting_values
from tractwise.inference.eis.shocks import shock_test
from tractwise.inference.sampling import Bar

_GROUPS = 4  # of probes
_NEAR_ROOT = 0.9  # of the largest eigenvalue


def maximise(starts: list[Counts], search: Search, map: Map, bar: Bar) -> tuple[str, Maximum]:
    """Under the first start. If the process is not stationary and there is a second, under that, with the reason."""
    counts, reason = starts[0], ""
    if len(starts) > 1 and max_eigenvalue(counts, *np.nan_to_num(search.held[:TAU])) >= 1:
        counts, reason = starts[1], "The process is not stationary at the fixed values"
    counts, mixing = orthonormal(counts)
    if search.start is not None:
        possible = not counts.needs_stationarity or max_eigenvalue(counts, *search.start[:TAU]) < 1
        search = replace(search, start=np.linalg.solve(mixing, search.start) if possible else None)
    with np.errstate(over="ignore", invalid="ignore"), _naming_a_breakdown():
        bar.phase("Approaching the maximum")
        region = region_of(counts, search)
        land = Landscape(region, 0.05 if search.dense else 2e-3, search.seed, lambda: bar.advance(1))
        first = _first_summit(land, search, map)
        finish = _begin_finish(first, region, search)  # beside the look for a higher peak, which seldom finds one
        summit, bounds = _highest(land, first, search)
        finish = finish if summit is first else _begin_finish(summit, region, search)
        now = summit.approximation
        if counts.stationary and (beyond := beyond_the_root(now, region, starts[1], search)) is not None:
            found = maximise(starts[1:], replace(search, start=mixing @ beyond), map, bar)[1]
            if region.max_eigenvalue(*found.at[:TAU]) >= 1:
                return "The data point to a process that is not stationary", found
        test = shock_test(now) if search.errors and not counts.period_effects else []
        response = now.response if search.errors else None
        bar.phase("Maximising the EIS likelihood" if search.dense else "Measuring the errors and the likelihood")
        found = finish()
    return reason, in_units(replace(found, bounds=bounds, shock_test=test), response, mixing)


def in_units(found: Maximum, response: Floats | None, mixing: Floats) -> Maximum:
    """From the orthonormal design back to the user's."""
    covariance, noise = (mixing @ matrix @ mixing.T for matrix in (found.covariance, found.simulation_covariance))
    root = mixing @ root_of(found.covariance)
    found = replace(found, at=mixing @ found.at, covariance=covariance, simulation_covariance=noise, root=root)
    return replace(found, response=None if response is None else response @ np.linalg.inv(mixing))


def beyond_the_root(now: Approximation, region: Region, conditional: Counts, search: Search) -> Floats | None:
    """The conditional start's rough estimates, if they are not stationary.

    The stationary start keeps even an exploding process's estimates inside the unit root. So where they end near it,
    the conditional start says which side of it the data are on.
    """
    if region.max_eigenvalue(*now.process.at[:TAU]) < _NEAR_ROOT or not region.free[:TAU].any():
        return None
    counts = conditional._replace(X=region.counts.X[1:])
    probes = [Probes(own.shocks[1:], own.jitter[1:]) for own in now.probes[:1]]
    start = Approximation(Process(counts, now.process.at, search.dense), now.curvature[1:], now.pull[1:], probes)
    at = climb(start, Region(counts, region.free), 1, lambda: None).approximation.process.at
    return at if region.max_eigenvalue(*at[:TAU]) >= 1 else None


def _first_summit(land: Landscape, search: Search, map: Map) -> Summit:
    counts = land.region.counts
    start = starting_values(counts, search.held) if search.start is None else search.start
    return climb(_first(counts, start, search, map).updated(start), land.region, land.tolerance, land.on_step)


def _highest(land: Landscape, first: Summit, search: Search) -> tuple[Summit, Floats]:
    """The highest peak of the approximate likelihood, and any profile intervals of kappa and rho."""
    peaks = land.peaks(first) if search.start is None else [first]
    return land.intervals(peaks) if search.errors else (peaks[0], np.full((2, 2), np.nan))


def _begin_finish(summit: Summit, region: Region, search: Search) -> Callable[[], Maximum]:
    if search.dense:
        return finish_direct.begin(summit, region, search)
    return lambda: finish_iterative.finish(summit, region, search)


def region_of(counts: Counts, search: Search) -> Region:
    return Region(counts, np.pad(np.isnan(search.held) & present(counts), (0, counts.X.shape[2]), constant_values=True))


def evaluate(counts: Counts, at: Floats, search: Search, map: Map) -> Likelihood:
    """The log likelihood at one point."""
    with np.errstate(over="ignore", invalid="ignore"):
        if search.dense:
            noise, guess = common_numbers(counts, search.draws, search.seed), counts.rough_state()
            return Evaluation(counts, noise, search.simulate, at, (guess, 0 * guess), 1e-8).likelihood
        return finish_iterative.likelihood(settled(counts, at, search, map), search.seed)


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
    return first_approximation(Process(counts, at, search.dense), probes_for(counts, search.seed), map)


def probes_for(counts: Counts, seed: int, groups: int | None = None) -> list[Probes]:
    rng = np.random.default_rng([seed, 1])
    return [Probes.draw(counts, rng) for _ in range(groups or _GROUPS)]


def orthonormal(counts: Counts) -> tuple[Counts, Floats]:
    """The panel with an orthonormal design, and the matrix that takes its parameters back to the user's units."""
    terms = counts.X.shape[2] - counts.unconditional
    back = block_diag(
        whitening(counts.X[int(counts.stationary) :, :, :terms].reshape(-1, terms)), np.eye(int(counts.unconditional))
    )
    return counts._replace(X=counts.X @ back), block_diag(np.eye(BETA), back)
