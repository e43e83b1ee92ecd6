"""P = A'A + curvature, eliminated period by period with tau last: dense blocks, and O(periods areas^3) work."""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.panel.counts import BETA, KAPPA, NOISE, RHO, TAU
from tractwise.inference.panel.dynamics import Dynamics, Slopes
from tractwise.inference.panel.steps import Steps
from tractwise.linalg.compiled import kernel
from tractwise.linalg.glue import kernel_or_python
from tractwise.linalg.matrices import (
    add,
    add_ab,
    add_abt,
    add_atb,
    add_identity,
    identity,
    inner,
    invert,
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
    tau_covariance: Floats
    log_determinant: float


@kernel
def factorise(dynamics: Dynamics, curvature: Floats) -> Factor:
    steps, start, (periods, areas) = dynamics.steps, dynamics.start, curvature.shape
    precision, square = steps.per_e**2, (areas, areas)
    link = precision * steps.kappa
    Bt, later_block = np.zeros(square), np.zeros(square)
    add_filtered(Bt, 1.0, steps.Wt, steps.rho, identity(areas))
    add_abt(later_block, precision, Bt, Bt)
    spread, on_tau = np.zeros((periods, areas, areas)), np.zeros((periods, areas, areas))
    corner, log_determinant = np.zeros(square), 0.0
    add_atb(corner, 1.0, start.effect, start.effect)
    add_identity(corner, (periods - 1) * precision + steps.per_tau**2)
    for t in range(periods):
        block, border = spread[t], np.zeros(square)
        if t == 0:
            add_atb(block, 1.0, start.state, start.state)
            add_atb(border, -1.0, start.state, start.effect)
        else:
            add(block, 1.0, later_block)
            add_filtered(block, -link, steps.Wt, steps.rho, _on_next(steps, spread[t - 1]))
            add(border, -precision, Bt)
            add_filtered(border, link, steps.Wt, steps.rho, on_tau[t - 1])
        if t < periods - 1:
            add_identity(block, link * steps.kappa)
            add_identity(border, link)
        for i in range(areas):
            block[i, i] += curvature[t, i]
        log_determinant += invert(block)
        add_ab(on_tau[t], 1.0, block, border)
        add_atb(corner, -1.0, border, on_tau[t])
    log_determinant += invert(corner)
    return Factor(steps, spread, on_tau, corner, log_determinant)


@kernel
def _on_next(steps: Steps, spread: Floats) -> Floats:
    """A period's slope in the next one."""
    slope = np.zeros(spread.shape)
    add_filtered(slope, steps.per_e**2 * steps.kappa, steps.Wt, steps.rho, spread)
    return transposed(slope)


@kernel
def solve(factor: Factor, b: Floats) -> Floats:
    """P^-1 b."""
    steps, periods, x = factor.steps, len(factor.spread), np.zeros(b.shape)
    link, left = steps.per_e**2 * steps.kappa, b[-1].copy()
    for t in range(periods):
        own = b[t].copy()
        if t:
            add_filtered(own, link, steps.Wt, steps.rho, x[t - 1])
        add_atb(left, -1.0, factor.on_tau[t], own)
        add_ab(x[t], 1.0, factor.spread[t], own)
    add_ab(x[-1], 1.0, factor.tau_covariance, left)
    for t in range(periods - 1, -1, -1):
        add_ab(x[t], -1.0, factor.on_tau[t], x[-1])
        if t < periods - 1:
            later = np.zeros(left.shape)
            add_filtered(later, link, steps.W, steps.rho, x[t + 1])
            add_ab(x[t], 1.0, factor.spread[t], later)
    return x


@kernel_or_python
def moments(dynamics: Dynamics, slopes: Slopes, factor: Factor) -> tuple[Floats, Floats]:
    """The cells' variances under P, and the derivatives of log|P| / 2 in the parameters before the coefficients."""
    steps, (periods, areas, _) = factor.steps, factor.spread.shape
    variances, square, tau_tau = np.empty((periods, areas)), (areas, areas), factor.tau_covariance
    own, with_tau = np.zeros(square), np.zeros(square)
    # Covariances of a period, the one before it and tau, summed over all periods but the first.
    now_now, past_past, past_now = np.zeros(square), np.zeros(square), np.zeros(square)
    now_tau, past_tau = np.zeros(square), np.zeros(square)
    for t in range(periods - 1, -1, -1):
        next_own, next_with_tau = own, with_tau
        own, with_tau = factor.spread[t].copy(), np.zeros(square)
        add_ab(with_tau, -1.0, factor.on_tau[t], tau_tau)
        if t < periods - 1:
            slope = _on_next(steps, factor.spread[t])
            with_next = product(slope, next_own)
            add_abt(with_next, -1.0, factor.on_tau[t], next_with_tau)
            add_ab(with_tau, 1.0, slope, next_with_tau)
            add_abt(own, 1.0, with_next, slope)
            add(past_now, 1.0, with_next)
        add_abt(own, -1.0, with_tau, factor.on_tau[t])
        if t < periods - 1:
            add(now_now, 1.0, next_own)
            add(now_tau, 1.0, next_with_tau)
            add(past_past, 1.0, own)
            add(past_tau, 1.0, with_tau)
        variances[t] = np.diag(own)
    by_now = _with_innovation(steps, now_now, past_now, transposed(now_tau))
    by_past = _with_innovation(steps, transposed(past_now), past_past, transposed(past_tau))
    by_tau = _with_innovation(steps, now_tau, past_tau, scaled(periods - 1.0, tau_tau))
    traces, eye = _first_traces(dynamics, slopes, own, with_tau, tau_tau), identity(areas)
    W = eye.copy()
    add_filtered(W, -1.0, steps.W, 1.0, eye)
    traces[KAPPA] -= inner(eye, by_past)
    traces[RHO] -= inner(W, by_now)
    traces[TAU] -= steps.per_tau**2 * inner(eye, tau_tau)
    traces[NOISE] -= inner(eye, by_now) - steps.rho * inner(W, by_now)
    traces[NOISE] += steps.kappa * inner(eye, by_past) + inner(eye, by_tau)
    return variances, traces


@kernel_or_python
def _with_innovation(steps: Steps, with_now: Floats, with_past: Floats, with_tau: Floats) -> Floats:
    """The covariance of e / sigma_e^2 with something, from those of e's three parts."""
    precision = steps.per_e**2
    covariance = scaled(-precision, with_tau)
    add(covariance, -precision * steps.kappa, with_past)
    add_filtered(covariance, precision, steps.W, steps.rho, with_now)
    return covariance


@kernel_or_python
def _first_traces(dynamics: Dynamics, slopes: Slopes, own: Floats, with_tau: Floats, tau_tau: Floats) -> Floats:
    start, traces = dynamics.start, np.empty(BETA)
    by_state, by_tau = product(start.state, own), product(start.state, with_tau)
    add_abt(by_state, -1.0, start.effect, with_tau)
    add_ab(by_tau, -1.0, start.effect, tau_tau)
    for k in range(BETA):
        traces[k] = inner(slopes.state[k], by_state) - inner(slopes.effect[k], by_tau)
    return traces
