"""A large panel's errors, log likelihood and states, from the normal approximation alone."""

from dataclasses import replace

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import BETA
from tractwise.inference.eis.maximum import Likelihood, Maximum, Search, States, whitening_steps, with_observed
from tractwise.inference.eis.propagation import GROUP, Approximation, Probes
from tractwise.inference.eis.region import Region, inverse
from tractwise.inference.eis.scoring import Summit
from tractwise.inference.eis.solvers import Iterative
from tractwise.linalg.columns import column_products

_ROUNDS = 3  # for the sites to follow a step in the parameters
_NODES = 8


def finish(summit: Summit, region: Region, search: Search, measure: bool = True) -> Maximum:
    """Unless it is to `measure` the observed information, it takes the summit's."""
    approximation, reached = summit.approximation, summit.reached
    at, rng = approximation.process.at, np.random.default_rng([search.seed, 2])
    information, curved, found = approximation.information if measure else summit.information, True, Likelihood()
    if search.errors:
        information, curved = _observed(approximation, region) if measure else (information, True)
        found = likelihood(approximation, search.seed)
    at_bound, traces = region.at_bound(at), approximation.traces
    covariance = inverse(information, region.free & ~at_bound)
    noise = covariance[:, :BETA] @ np.cov(traces) @ covariance[:BETA] / traces.shape[1]
    states = _states(approximation, search.draws, rng)
    return Maximum(at, covariance, noise, at_bound, reached, curved, found, states)


def likelihood(approximation: Approximation, seed: int) -> Likelihood:
    halves = _log_determinant_ratios(approximation, np.random.default_rng([seed, 3])) / 2
    return Likelihood(float(approximation.log_kernel - halves.mean()), float(halves.std(ddof=1) / np.sqrt(len(halves))))


def _observed(approximation: Approximation, region: Region) -> tuple[Floats, bool]:
    """Central differences of the score. Among the coefficients alone, the expected information is the observed."""
    at, expected = approximation.process.at, approximation.information
    moving = region.free & ~region.at_bound(at)
    steps = whitening_steps(expected, moving)
    whitened, own = np.eye(len(steps)), int(moving[:BETA].sum())

    def score(moved: Approximation) -> Floats:
        for _ in range(_ROUNDS - 1):
            moved = moved.updated(moved.process.at)
        return moved.score

    @np.errstate(over="ignore", invalid="ignore")  # a thread does not inherit its caller's
    def difference(step: Floats) -> Floats:
        length = min(0.5, 0.05 / np.abs(step[:BETA]).max())
        up, down = (at + region.shortened(at, side * length * step) for side in (1, -1))
        # A task that waited for others in its own pool could wait for ever, hence the plain map.
        above, below = (score(replace(approximation.updated(point), map=map)) for point in (up, down))
        return steps @ (below - above) / ((up - down) @ step / (step @ step))

    for row, slopes in enumerate(approximation.map(difference, steps[:own])):
        whitened[row] = slopes
    whitened[own:, :own] = whitened[:own, own:].T
    return with_observed(expected, moving, steps, whitened)


def _log_determinant_ratios(approximation: Approximation, rng: np.random.Generator) -> Floats:
    """Independent estimates of log|P| - log|A'A|, the integral over s of tr(curvature (A'A + s curvature)^-1).

    The trace is by random signs. The coarse space's share of it is known exactly, and takes out most of their noise.
    """
    process, curvature = approximation.process, approximation.curvature
    (periods, areas), root = curvature.shape, np.sqrt(curvature)[..., None]
    prior = Iterative(process, 0 * curvature)
    totals = np.r_[curvature.sum(0), np.zeros(areas)]
    offset = 1 / (1 + (prior.coarse @ totals[:, None])[:areas].max())  # about where the integrand starts to fall
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    span = np.log1p(1 / offset)
    shares = offset * np.expm1(span * (nodes + 1) / 2)
    *solvers, posterior = approximation.map(lambda share: Iterative(process, share * curvature), [*shares, 1])

    def beyond_coarse(signs: Floats) -> Floats:
        pushed, total, solution = np.concatenate([root * signs, np.zeros((1, areas, GROUP))]), np.zeros(GROUP), None
        summed, turned = np.concatenate([pushed.sum(0), pushed[-1]]), np.empty(pushed.shape)
        for solver, share, width in zip(solvers, shares, weights * (shares + offset) * span / 2, strict=True):
            solution = solver.solve(pushed, solution, 0.01 / width)
            process.precision_times(turned, share * curvature, solution)
            # In this form the solve's error is squared.
            whole = 2 * column_products(pushed, solution) - column_products(turned, solution)
            total += width * (whole - np.sum(summed * (solver.coarse @ summed), 0))
        return total

    signs = [rng.choice([-1.0, 1.0], (periods, areas, GROUP))[:, process.counts.rank] for _ in range(2)]
    known = posterior.coarse.log_determinant - prior.coarse.log_determinant
    return known + np.concatenate(list(approximation.map(beyond_coarse, signs)))


def _states(approximation: Approximation, draws: int, rng: np.random.Generator) -> States:
    counts, groups = approximation.process.counts, -(-draws // (2 * GROUP))
    values = np.empty((*approximation.mean.shape[:2], groups, 2 * GROUP), np.float32)

    def fill(group: int, own: np.random.Generator) -> None:
        errors = approximation.errors(Probes.draw(counts, own))
        np.add(approximation.mean, errors, out=values[:, :, group, :GROUP])
        np.subtract(approximation.mean, errors, out=values[:, :, group, GROUP:])

    list(approximation.map(fill, range(groups), rng.spawn(groups)))
    size = 2 * GROUP * groups
    return States(values.reshape(*values.shape[:2], size), np.full(size, 1 / size))
