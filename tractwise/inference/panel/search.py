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
from tractwise.inference.panel.counts import BETA, XI, Counts
from tractwise.inference.panel.likelihood import Evaluation, common_numbers
from tractwise.inference.panel.maximum import Likelihood, Maximum, Search
from tractwise.inference.panel.process import Process
from tractwise.inference.panel.propagation import Approximation, Map, Probes, first_approximation
from tractwise.inference.panel.region import Region
from tractwise.inference.panel.scoring import Summit, climb, starting_values
from tractwise.inference.sampling import Bar

_GROUPS = 4  # of probes


def maximise(counts: Counts, search: Search, map: Map, bar: Bar) -> Maximum:
    counts, mixing = orthonormal(counts)
    if search.start is not None:
        search = replace(search, start=np.linalg.solve(mixing, search.start))
    with np.errstate(over="ignore", invalid="ignore"), _naming_a_breakdown():
        summit, region = approach(counts, search, map, bar)
        if search.dense:
            bar.phase("Maximising the EIS likelihood")
            found = small.finish(summit, region, search)
        else:
            bar.phase("Measuring the errors and the likelihood")
            found = large.finish(summit, region, search)
    covariance, noise = (mixing @ matrix @ mixing.T for matrix in (found.covariance, found.simulation_covariance))
    return replace(found, at=mixing @ found.at, covariance=covariance, simulation_covariance=noise)


def approach(counts: Counts, search: Search, map: Map, bar: Bar) -> tuple[Summit, Region]:
    """The maximum of the approximate likelihood."""
    bar.phase("Approaching the maximum")
    free = np.pad(np.isnan(search.held), (0, counts.X.shape[2]), constant_values=True)
    free[XI] &= counts.unconditional
    start = starting_values(counts, search.held) if search.start is None else search.start
    region, tolerance = Region(counts, free), 0.05 if search.dense else 2e-3
    return climb(_first(counts, start, search, map).updated(start), region, tolerance, lambda: bar.advance(1)), region


def evaluate(counts: Counts, at: Floats, search: Search, map: Map) -> Likelihood:
    """The log likelihood at one point."""
    with np.errstate(over="ignore", invalid="ignore"):
        if search.dense:
            noise, guess = common_numbers(counts, search.draws, search.seed), counts.rough_state()
            return Evaluation(counts, noise, search.simulate, at, (guess, 0 * guess), 1e-8).likelihood
        now = _first(counts, at, search, map)
        for _ in range(30):
            before, now = now, now.updated(at)
            if now.unrest(before) < 0.01:
                break
        return large.likelihood(now, search.seed)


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
