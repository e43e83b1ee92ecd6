"""The EIS density: a normal made of the prior and the sites (eq. 14), which is then skewed cell by cell.

As the draws grow, the EIS regression of a Poisson term (eq. 16) tends to a closed form: the curvature is
the expected count size exp(mean + variance / 2). What the regression leaves is mostly each cell's own cubic
term, and the skew takes that out.
"""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.blocks import Factor, factorise, moments, solve
from tractwise.inference.eis.counts import BETA, KAPPA, NOISE, Counts, as_state, cells
from tractwise.inference.eis.dynamics import Dynamics, Slopes, add_mean_slope, residual, whiten_adjoint
from tractwise.inference.eis.steps import Steps
from tractwise.linalg.compiled import kernel_or_python

_MOST_ROUNDS = 100
_STALE = 0.5  # how far the mean may move before the factor must follow


class Sites(NamedTuple):
    curvature: Floats
    pull: Floats
    variance: Floats
    skew: Floats


class Proposal(NamedTuple):
    sites: Sites
    factor: Factor
    traces: Floats  # the derivatives of log|P| / 2


@kernel_or_python
def closed_form(
    counts: Counts, dynamics: Dynamics, slopes: Slopes, guess: Floats, variance: Floats, tolerance: float
) -> Proposal:
    """The EIS fixed point, from a guess at the cells' means and variances."""
    mean, rounds = as_state(guess), 0
    rate = _rate(counts, mean, variance)
    while True:
        curvature, rounds = rate, rounds + 1
        factor = factorise(dynamics, curvature)
        variance, traces = moments(dynamics, slopes, factor)
        _settle_mean(counts, dynamics, factor, mean, variance, tolerance)
        rate = _rate(counts, mean, variance)
        if not _largest((rate - curvature) * variance) > tolerance or rounds == _MOST_ROUNDS:
            break
    pull = counts.y - rate + curvature * cells(mean)
    # A sixth of curvature times variance cancels a lone cell's cubic term. A cell that is tied to others takes less.
    skew = curvature * variance * _damping(dynamics.steps, curvature, variance) / 2
    return Proposal(Sites(curvature, pull, variance, skew), factor, traces)


@kernel_or_python
def _damping(steps: Steps, curvature: Floats, variance: Floats) -> Floats:
    return 1 / (2 + variance * (curvature + steps.per_e**2 * (1 + steps.kappa**2)))


@kernel_or_python
def _rate(counts: Counts, mean: Floats, variance: Floats) -> Floats:
    return counts.size * np.exp(np.minimum(cells(mean) + variance / 2, 300.0))


@kernel_or_python
def _largest(values: Floats) -> float:
    return np.abs(values).max()


@kernel_or_python
def _settle_mean(
    counts: Counts, dynamics: Dynamics, factor: Factor, mean: Floats, variance: Floats, tolerance: float
) -> None:
    """Newton's steps on one factor, for as long as it stays good."""
    travelled, previous = 0.0, np.inf
    for _ in range(12):
        rate = _rate(counts, mean, variance)
        step = solve(factor, as_state(counts.y - rate) - whiten_adjoint(dynamics, residual(dynamics, mean)))
        length = _largest(cells(step))
        if length > previous:
            return
        # Only a rising exponential can overshoot, and not while it is far below one.
        mean += step / max(1.0, (cells(step) / np.maximum(1.0, -np.log(rate + 1e-300))).max())
        travelled, previous = travelled + length, length
        if travelled > _STALE or not length > max(tolerance, travelled / 30):
            return


@kernel_or_python
def mean_of(dynamics: Dynamics, factor: Factor, pull: Floats) -> Floats:
    return solve(factor, whiten_adjoint(dynamics, dynamics.drift) + as_state(pull))


@kernel_or_python
def fixed_point_slope(
    counts: Counts, dynamics: Dynamics, slopes: Slopes, proposal: Proposal, by_sites: Floats, tolerance: float
) -> Floats:
    """The part of the gradient that comes from the fixed point's moving with the parameters.

    `by_sites` holds the estimate's derivatives in the curvature, the variance and the skew. This is the
    adjoint of `closed_form`. The variances' response to the curvature is a finite difference.
    """
    steps, gradient = dynamics.steps, np.zeros(BETA + counts.X.shape[2])
    curvature, pull, variance, skew = proposal.sites
    damping = _damping(steps, curvature, variance)
    by_precision = -by_sites[2] * skew * damping * variance
    by_curvature = by_sites[0] + by_sites[2] * variance * damping / 2 + by_precision
    by_variance = by_sites[1] + by_sites[2] * curvature * damping**2
    gradient[KAPPA] = by_precision.sum() * 2 * steps.kappa * steps.per_e**2
    gradient[NOISE] = -by_precision.sum() * 2 * (1 + steps.kappa**2) * steps.per_e**2
    response, weights, traces = np.zeros(skew.shape), np.zeros(skew.shape), proposal.traces
    nudge, rounds = 1.0, 0
    while True:
        pushed, before, rounds = curvature * (by_curvature + response), weights, rounds + 1
        multiplier = solve(proposal.factor, as_state(pushed))
        weights = by_variance + (pushed - curvature * cells(multiplier)) / 2
        largest = _largest(weights * variance)
        if not _largest((weights - before) * variance) > tolerance * largest or rounds == _MOST_ROUNDS:
            break
        nudge = 1e-5 / largest
        nudged, traces = moments(dynamics, slopes, factorise(dynamics, curvature + nudge * weights))
        response = (nudged - variance) / nudge
    gradient[:BETA] += 2 * (traces - proposal.traces) / nudge
    add_mean_slope(gradient, counts, dynamics, slopes, mean_of(dynamics, proposal.factor, pull), multiplier)
    return gradient
