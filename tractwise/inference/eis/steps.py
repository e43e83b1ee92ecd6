"""The sparse rows of A: every period's innovation but the first's (eq. 2 and 3), and tau's.

A shock that all areas share is integrated out. What is left of it is that each period's innovations lose a share of
their mean before they are standard normal.
"""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import BETA, KAPPA, NOISE, PERIOD, RHO, TAU, Counts
from tractwise.linalg.columns import column_means, less_mean, subtract_mean
from tractwise.linalg.compiled import kernel, kernel_or_python
from tractwise.linalg.matrices import add
from tractwise.linalg.rows import Sparse, add_filtered, add_row


class Steps(NamedTuple):
    W: Sparse
    Wt: Sparse
    kappa: float
    rho: float
    per_tau: float  # 1 / sigma_tau
    per_e: float
    shared: float  # of their mean, that the innovations lose; zero without period effects


@kernel_or_python
def steps_at(counts: Counts, at: Floats) -> Steps:
    shared = mean_share(np.exp(2 * (at[PERIOD] - at[NOISE])) if counts.period_effects else 0.0, counts.y.shape[1])
    return Steps(counts.W, counts.Wt, at[KAPPA], at[RHO], np.exp(-at[TAU]), np.exp(-at[NOISE]), shared)


@kernel_or_python
def mean_share(variance: float, areas: int) -> float:
    """The share of their mean to take from standard normals plus one shock of this variance, to whiten them."""
    return 1 - 1 / np.sqrt(1 + areas * variance)


@kernel_or_python
def twice(share: float) -> float:
    """The share of a mean that is gone when this share has been taken twice, as it is in a precision."""
    return share * (2 - share)


@kernel
def innovations(r: Floats, steps: Steps, x: Floats) -> None:
    """r = A x, leaving the first period's r as it is."""
    last = len(x) - 1
    _combine(r[last], steps.per_tau, x[last], 0.0, x[last])
    for t in range(1, last):
        _innovation(r[t], steps, x, t)


@kernel
def add_innovations_adjoint(x: Floats, steps: Steps, r: Floats) -> None:
    """x += A' r, leaving out the first period's r."""
    last = len(r) - 1
    add(x[last], steps.per_tau, r[last])
    for t in range(1, last):
        _add_adjoint(x, steps, r[t], t)


@kernel
def precision_times(out: Floats, steps: Steps, curvature: Floats, x: Floats) -> None:
    """out = (A'A + curvature) x, leaving out the first period's row of A. It makes one pass over memory."""
    e, last = np.empty(x[0].shape), len(x) - 1
    _combine(out[last], steps.per_tau**2, x[last], 0.0, x[last])
    for t in range(last):
        for i in range(len(e)):
            own = curvature[t, i]
            for s in range(e.shape[1]):
                out[t, i, s] = own * x[t, i, s]
        if t:
            _innovation(e, steps, x, t)
            _add_adjoint(out, steps, e, t)


@kernel
def _innovation(out: Floats, steps: Steps, x: Floats, t: int) -> None:
    """out = period t's rows of A, times x."""
    _combine(out, -steps.per_e * steps.kappa, x[t - 1], -steps.per_e, x[-1])
    add_filtered(out, steps.per_e, steps.W, steps.rho, x[t])
    subtract_mean(out, steps.shared)


@kernel
def _add_adjoint(x: Floats, steps: Steps, r: Floats, t: int) -> None:
    """x += the transpose of those rows, times r."""
    e = less_mean(r, steps.shared)
    add_filtered(x[t], steps.per_e, steps.Wt, steps.rho, e)
    add(x[t - 1], -steps.per_e * steps.kappa, e)
    add(x[-1], -steps.per_e, e)


@kernel
def _combine(out: Floats, a: float, x: Floats, b: float, y: Floats) -> None:
    """out = a x + b y."""
    flat, one, other = out.reshape(-1), x.ravel(), y.ravel()
    for k in range(len(flat)):
        flat[k] = a * one[k] + b * other[k]


@kernel
def sensitivities(steps: Steps, r: Floats, x: Floats) -> Floats:
    """r' (dA / dparameter) x by parameter and column, leaving out the first period."""
    sums, own, last = np.zeros((BETA, x.shape[2])), np.zeros(x.shape[2]), len(x) - 1
    earlier, around = sums[KAPPA], sums[RHO]
    for t in range(1, last):
        now, lagged, e = x[t], np.zeros(x[t].shape), less_mean(r[t], steps.shared)
        for i in range(x.shape[1]):
            add_row(lagged, i, 0.0, 1.0, steps.W, now)
            for s in range(len(own)):
                earlier[s] += e[i, s] * x[t - 1, i, s]
            for s in range(len(own)):
                own[s] += e[i, s] * (now[i, s] - x[last, i, s])
            for s in range(len(own)):
                around[s] += e[i, s] * lagged[i, s]
        if steps.shared:
            _innovation(lagged, steps, x, t)
            of_r, of_x = column_means(r[t]), column_means(lagged)
            for s in range(len(own)):
                sums[PERIOD, s] -= twice(steps.shared) * len(e) * of_r[s] * of_x[s]
    for s in range(len(own)):
        sums[NOISE, s] = -steps.per_e * (own[s] - steps.kappa * earlier[s] - steps.rho * around[s]) - sums[PERIOD, s]
        earlier[s] *= -steps.per_e
        around[s] *= -steps.per_e
        for i in range(x.shape[1]):
            sums[TAU, s] -= steps.per_tau * r[last, i, s] * x[last, i, s]
    return sums
