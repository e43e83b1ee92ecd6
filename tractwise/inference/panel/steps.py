"""The sparse rows of A: every period's innovation but the first's (eq. 2 and 3), and tau's."""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.panel.counts import BETA, KAPPA, NOISE, RHO, TAU, Counts, Sparse
from tractwise.linalg.compiled import kernel
from tractwise.linalg.glue import kernel_or_python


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
def add_filtered(out: Floats, scale: float, W: Sparse, rho: float, x: Floats) -> None:
    """out += scale (I - rho W) x."""
    start, column, value = W
    for i in range(len(out)):
        for s in range(out.shape[1]):
            out[i, s] += scale * x[i, s]
        for k in range(start[i], start[i + 1]):
            j, weight = np.uint64(column[k]), scale * rho * value[k]
            for s in range(out.shape[1]):
                out[i, s] -= weight * x[j, s]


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
def sensitivities(steps: Steps, r: Floats, x: Floats) -> Floats:
    """r' (dA / dparameter) x by parameter and column, leaving out the first period."""
    start, column, value = steps.W
    sums, own, last = np.zeros((BETA, x.shape[2])), np.zeros(x.shape[2]), len(x) - 1
    earlier, around = sums[KAPPA], sums[RHO]
    for t in range(1, last):
        for i in range(x.shape[1]):
            for s in range(len(own)):
                earlier[s] += r[t, i, s] * x[t - 1, i, s]
                own[s] += r[t, i, s] * (x[t, i, s] - x[last, i, s])
            for k in range(start[i], start[i + 1]):
                j, weight = np.uint64(column[k]), value[k]
                for s in range(len(own)):
                    around[s] += weight * r[t, i, s] * x[t, j, s]
    for s in range(len(own)):
        sums[NOISE, s] = -steps.per_e * (own[s] - steps.kappa * earlier[s] - steps.rho * around[s])
        earlier[s] *= -steps.per_e
        around[s] *= -steps.per_e
        for i in range(x.shape[1]):
            sums[TAU, s] -= steps.per_tau * r[last, i, s] * x[last, i, s]
    return sums
