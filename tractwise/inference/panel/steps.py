"""The sparse rows of A: every period's innovation but the first's (eq. 2 and 3), and tau's."""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.panel.counts import BETA, KAPPA, NOISE, RHO, TAU, Counts
from tractwise.linalg.compiled import kernel
from tractwise.linalg.glue import kernel_or_python
from tractwise.linalg.rows import Sparse, add_filtered, add_row


class Steps(NamedTuple):
    W: Sparse
    Wt: Sparse
    kappa: float
    rho: float
    per_tau: float  # 1 / sigma_tau
    per_e: float


@kernel_or_python
def steps_at(counts: Counts, at: Floats) -> Steps:
    return Steps(counts.W, counts.Wt, at[KAPPA], at[RHO], np.exp(-at[TAU]), np.exp(-at[NOISE]))


@kernel
def innovations(steps: Steps, x: Floats) -> Floats:
    """A x, with zeros for the first period."""
    r, last = np.empty(x.shape), len(x) - 1
    for i in range(x.shape[1]):
        for s in range(x.shape[2]):
            r[0, i, s], r[last, i, s] = 0.0, steps.per_tau * x[last, i, s]
    for t in range(1, last):
        for i in range(x.shape[1]):
            for s in range(x.shape[2]):
                r[t, i, s] = -steps.per_e * (steps.kappa * x[t - 1, i, s] + x[last, i, s])
        add_filtered(r[t], steps.per_e, steps.W, steps.rho, x[t])
    return r


@kernel
def innovations_adjoint(steps: Steps, r: Floats) -> Floats:
    """A' r, leaving out the first period's r."""
    x, last = np.empty(r.shape), len(r) - 1
    for i in range(x.shape[1]):
        for s in range(x.shape[2]):
            x[last - 1, i, s], x[last, i, s] = 0.0, steps.per_tau * r[last, i, s]
    for t in range(last - 1, 0, -1):
        add_filtered(x[t], steps.per_e, steps.Wt, steps.rho, r[t])
        for i in range(x.shape[1]):
            for s in range(x.shape[2]):
                x[t - 1, i, s] = -steps.per_e * steps.kappa * r[t, i, s]
            for s in range(x.shape[2]):
                x[last, i, s] -= steps.per_e * r[t, i, s]
    return x


@kernel
def precision_times(out: Floats, steps: Steps, curvature: Floats, x: Floats) -> None:
    """out = (A'A + curvature) x, leaving out the first period's row of A. It makes one pass over memory."""
    (last, areas), columns, precision = curvature.shape, x.shape[2], steps.per_e**2
    e = np.empty((areas, columns))
    for i in range(areas):
        for s in range(columns):
            out[0, i, s], out[last, i, s] = curvature[0, i] * x[0, i, s], steps.per_tau**2 * x[last, i, s]
    for t in range(1, last):
        now, past, tau, of_now, of_past, of_tau = x[t], x[t - 1], x[last], out[t], out[t - 1], out[last]
        for i in range(areas):
            for s in range(columns):
                e[i, s] = -precision * (steps.kappa * past[i, s] + tau[i, s])
            add_row(e, i, precision, -precision * steps.rho, steps.W, now)
            own = curvature[t, i]
            for s in range(columns):
                of_now[i, s] = own * now[i, s]
                of_past[i, s] -= steps.kappa * e[i, s]
                of_tau[i, s] -= e[i, s]
        add_filtered(of_now, 1.0, steps.Wt, steps.rho, e)


@kernel
def sensitivities(steps: Steps, r: Floats, x: Floats) -> Floats:
    """r' (dA / dparameter) x by parameter and column, leaving out the first period."""
    sums, own, last = np.zeros((BETA, x.shape[2])), np.zeros(x.shape[2]), len(x) - 1
    earlier, around = sums[KAPPA], sums[RHO]
    for t in range(1, last):
        now, lagged = x[t], np.zeros(x[t].shape)
        for i in range(x.shape[1]):
            add_row(lagged, i, 0.0, 1.0, steps.W, now)
            for s in range(len(own)):
                earlier[s] += r[t, i, s] * x[t - 1, i, s]
            for s in range(len(own)):
                own[s] += r[t, i, s] * (now[i, s] - x[last, i, s])
            for s in range(len(own)):
                around[s] += r[t, i, s] * lagged[i, s]
    for s in range(len(own)):
        sums[NOISE, s] = -steps.per_e * (own[s] - steps.kappa * earlier[s] - steps.rho * around[s])
        earlier[s] *= -steps.per_e
        around[s] *= -steps.per_e
        for i in range(x.shape[1]):
            sums[TAU, s] -= steps.per_tau * r[last, i, s] * x[last, i, s]
    return sums
