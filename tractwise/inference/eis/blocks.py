"""P = A'A + curvature, eliminated period by period with tau last: dense blocks, and O(periods areas^3) work."""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import BETA, KAPPA, NOISE, PERIOD, RHO
from tractwise.inference.eis.dynamics import Dynamics, Slopes, add_operator_slope, whiten
from tractwise.inference.eis.steps import Steps, twice
from tractwise.linalg.columns import add_row_squares, less_mean, subtract_mean
from tractwise.linalg.compiled import kernel, kernel_or_python
from tractwise.linalg.matrices import (
    add,
    add_ab,
    add_abt,
    add_atb,
    add_identity,
    identity,
    inner,
    invert,
    invert_root,
    product,
    scaled,
    transposed,
)
from tractwise.linalg.rows import add_filtered


class Factor(NamedTuple):
    """Given the next period and tau, a period has covariance `spread` and a slope of `-on_tau` in tau."""

    steps: Steps
    spread: Floats
    on_tau: Floats
    tau_root: Floats  # times its transpose, tau's covariance
    log_determinant: float


@kernel_or_python
def factorise(dynamics: Dynamics, curvature: Floats) -> Factor:
    # NumPy asks for huge pages and a kernel does not. Faulting small ones in can take as long as the arithmetic.
    periods, areas = curvature.shape
    return _eliminate(dynamics, curvature, np.zeros((2, periods, areas, areas)))


@kernel
def _eliminate(dynamics: Dynamics, curvature: Floats, room: Floats) -> Factor:
    steps, start, (periods, areas) = dynamics.steps, dynamics.start, curvature.shape
    precision, square = steps.per_e**2, (areas, areas)
    link, weighing = precision * steps.kappa, less_mean(identity(areas), twice(steps.shared))
    Bt, later_block = np.zeros(square), np.zeros(square)
    _add_pulled(Bt, 1.0, steps, identity(areas))
    add_filtered(later_block, precision, steps.Wt, steps.rho, transposed(Bt))
    spread, on_tau = room[0], room[1]
    corner, log_determinant = np.zeros(square), 0.0
    add_atb(corner, 1.0, start.effect, start.effect)
    add(corner, (periods - 1) * precision, weighing)
    add_identity(corner, steps.per_tau**2)
    for t in range(periods):
        block, border = spread[t], np.zeros(square)
        if t == 0:
            add_atb(block, 1.0, start.state, start.state)
            add_atb(border, -1.0, start.state, start.effect)
        else:
            add(block, 1.0, later_block)
            _add_pulled(block, -link, steps, _on_next(steps, spread[t - 1]))
            add(border, -precision, Bt)
            _add_pulled(border, link, steps, on_tau[t - 1])
        if t < periods - 1:
            add(block, link * steps.kappa, weighing)
            add(border, link, weighing)
        for i in range(areas):
            block[i, i] += curvature[t, i]
        log_determinant += invert(block)
        add_ab(on_tau[t], 1.0, block, border)
        add_atb(corner, -1.0, border, on_tau[t])
    log_determinant += invert_root(corner)
    return Factor(steps, spread, on_tau, transposed(corner), log_determinant)


@kernel
def _add_pulled(out: Floats, scale: float, steps: Steps, x: Floats) -> None:
    """out += scale (I - rho W)' G x, where G / sigma_e^2 is the precision of a period's innovations."""
    add_filtered(out, scale, steps.Wt, steps.rho, less_mean(x, twice(steps.shared)))


@kernel
def _on_next(steps: Steps, spread: Floats) -> Floats:
    """A period's slope in the next one."""
    slope = np.zeros(spread.shape)
    _add_pulled(slope, steps.per_e**2 * steps.kappa, steps, spread)
    return transposed(slope)


@kernel
def solve(factor: Factor, b: Floats) -> Floats:
    """P^-1 b."""
    steps, periods, x = factor.steps, len(factor.spread), np.zeros(b.shape)
    link, left = steps.per_e**2 * steps.kappa, b[-1].copy()
    for t in range(periods):
        own = b[t].copy()
        if t:
            _add_pulled(own, link, steps, x[t - 1])
        add_atb(left, -1.0, factor.on_tau[t], own)
        add_ab(x[t], 1.0, factor.spread[t], own)
    whitened = np.zeros(left.shape)
    add_atb(whitened, 1.0, factor.tau_root, left)
    add_ab(x[-1], 1.0, factor.tau_root, whitened)
    _substitute_back(factor, x)
    return x


@kernel
def _substitute_back(factor: Factor, x: Floats) -> None:
    """Add to each period, from the last to the first, what tau and the next period bring it."""
    steps, periods = factor.steps, len(factor.spread)
    link = steps.per_e**2 * steps.kappa
    for t in range(periods - 1, -1, -1):
        add_ab(x[t], -1.0, factor.on_tau[t], x[-1])
        if t < periods - 1:
            later = np.zeros(x[t].shape)
            add_filtered(later, link, steps.W, steps.rho, x[t + 1])
            subtract_mean(later, twice(steps.shared))
            add_ab(x[t], 1.0, factor.spread[t], later)


@kernel_or_python
def moments(dynamics: Dynamics, slopes: Slopes, factor: Factor) -> tuple[Floats, Floats]:
    """The cells' variances under P, and the derivatives of log|P| / 2 in the parameters before the coefficients."""
    variances, traces = _moments_given_tau(dynamics, slopes, factor)
    # The rest of the covariance is this matrix of the state's loadings on tau, times its transpose.
    loadings = np.zeros((len(variances) + 1, *factor.tau_root.shape))
    add(loadings[-1], 1.0, factor.tau_root)
    _substitute_back(factor, loadings)
    add_row_squares(variances, loadings)
    add_operator_slope(traces, 1.0, factor.steps, slopes, whiten(dynamics, loadings), loadings)
    return variances, traces


@kernel_or_python
def _moments_given_tau(dynamics: Dynamics, slopes: Slopes, factor: Factor) -> tuple[Floats, Floats]:
    steps, (periods, areas, _) = factor.steps, factor.spread.shape
    variances, square, own = np.empty((periods, areas)), (areas, areas), factor.spread[-1]
    # Covariances of a period and the one before it, summed over all periods but the first.
    now_now, past_past, past_now = np.zeros(square), np.zeros(square), np.zeros(square)
    variances[-1] = np.diag(own)
    for t in range(periods - 2, -1, -1):
        slope = _on_next(steps, factor.spread[t])
        with_next = product(slope, own)
        add(now_now, 1.0, own)
        add(past_now, 1.0, with_next)
        own = factor.spread[t].copy()
        add_abt(own, 1.0, with_next, slope)
        add(past_past, 1.0, own)
        variances[t] = np.diag(own)
    by_now = _with_innovation(steps, now_now, past_now)
    by_past = _with_innovation(steps, transposed(past_now), past_past)
    traces, by_first, eye = np.empty(BETA), product(dynamics.start.state, own), identity(areas)
    for k in range(BETA):
        traces[k] = inner(slopes.state[k], by_first)
    W = eye.copy()
    add_filtered(W, -1.0, steps.W, 1.0, eye)
    traces[KAPPA] -= inner(eye, by_past)
    traces[RHO] -= inner(W, by_now)
    by_itself = scaled(-steps.kappa, transposed(by_past))
    add_filtered(by_itself, 1.0, steps.W, steps.rho, transposed(by_now))
    common = twice(steps.shared) * by_itself.sum() / areas
    traces[NOISE] -= inner(eye, by_itself) - common
    traces[PERIOD] -= common
    return variances, traces


@kernel_or_python
def _with_innovation(steps: Steps, with_now: Floats, with_past: Floats) -> Floats:
    """The covariance of G e / sigma_e^2 with something, given tau, from those of e's two periods."""
    covariance = scaled(-(steps.per_e**2) * steps.kappa, with_past)
    add_filtered(covariance, steps.per_e**2, steps.W, steps.rho, with_now)
    subtract_mean(covariance, twice(steps.shared))
    return covariance
