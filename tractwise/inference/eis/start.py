"""The first period's row of A and of the drift, as dense matrices, under each initial condition."""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import PERIOD, XI, Counts
from tractwise.inference.eis.steps import Steps, mean_share, steps_at
from tractwise.linalg.columns import subtract_mean
from tractwise.linalg.compiled import kernel_or_python
from tractwise.linalg.matrices import (
    add_ab,
    add_abt,
    add_identity,
    identity,
    inner,
    invert,
    invert_root,
    product,
    scaled,
    transposed,
)
from tractwise.linalg.rows import Sparse, add_filtered

EDGE = 0.99995  # of |kappa| + rho. Beyond it there is no stationary start, and that at the edge stands in.
_DOUBLINGS = 24  # of the periods that the stationary covariance sums


class Start(NamedTuple):
    """state lambda_1 - effect tau - design (beta, 1) is standard normal."""

    state: Floats
    effect: Floats
    design: Floats
    log_determinant: float  # of the whole of A; NaN where the parameters are impossible


class Settled(NamedTuple):
    """The stationary start: lambda_1 = ((1 - kappa) I - rho W)^-1 (X beta + tau) + c + d.

    c is shared by all areas. scale (I - spread W) d is standard normal, which is the process's own stationary law for
    the map's mean and where rho is zero, and a sparse stand-in for it otherwise.
    """

    kappa: float
    rho: float
    scale: float
    spread: float
    shared: float  # the share of the mean that whitens c


@kernel_or_python
def settled_at(counts: Counts, at: Floats) -> Settled:
    steps = steps_at(counts, at)
    inwards = EDGE / max(abs(steps.kappa) + max(steps.rho, 0.0), EDGE)
    kappa, rho = inwards * steps.kappa, inwards * steps.rho
    scale = (steps.per_e**-2 / (1 - kappa**2) + counts.scatter) ** -0.5
    left = np.sqrt(((1 - rho) ** 2 - kappa**2) / (1 - kappa**2))
    common = 1 + shock_variance(counts, at, kappa, rho)
    return Settled(kappa, rho, scale, 1 - left, mean_share(common * (scale * left) ** 2, counts.y.shape[1]))


@kernel_or_python
def shock_variance(counts: Counts, at: Floats, kappa: float, rho: float) -> float:
    """What the period effects add to every area's stationary variance."""
    return np.exp(2 * at[PERIOD]) / ((1 - rho) ** 2 - kappa**2) if counts.period_effects else 0.0


@kernel_or_python
def with_one(beta: Floats) -> Floats:
    return np.concatenate((beta, np.ones(1)))


@kernel_or_python
def start_at(counts: Counts, at: Floats) -> Start:
    steps, (periods, areas) = steps_at(counts, at), counts.y.shape
    design = np.concatenate((counts.X[0], steps.kappa * counts.before.reshape((areas, 1))), axis=1)
    later = _log_determinant(counts, 1.0, steps.rho) + areas * np.log(steps.per_e) + np.log(1 - steps.shared)
    if counts.unconditional:
        state, effect, design, own = _unconditional(counts, steps, at, design)
    elif counts.stationary:
        kappa, rho, scale, spread, shared = settled_at(counts, at)
        state = _filtered(counts.W, scale, spread, identity(areas), shared)
        effect = _filtered(counts.W, scale, spread, _inverse(counts, 1 - kappa, rho), shared)
        design = product(effect, design)
        own = _log_determinant(counts, 1.0, spread) + areas * np.log(scale) + np.log(1 - shared)
    else:
        state = _filtered(counts.W, steps.per_e, steps.rho, identity(areas), steps.shared)
        effect = _filtered(counts.W, steps.per_e, 0.0, identity(areas), steps.shared)
        design, own = product(effect, design), later
    log_determinant = own + (periods - 1) * later + areas * np.log(steps.per_tau)
    return Start(state, effect, design, log_determinant if abs(steps.rho) < 1 else np.nan)


@kernel_or_python
def _unconditional(counts: Counts, steps: Steps, at: Floats, design: Floats) -> Start:
    """Eq. A-6, with the determinant of the first period's rows alone."""
    D = _inverse(counts, 1.0, steps.rho)
    state = scaled(steps.per_e**-2, _stationary_covariance(steps.kappa, D))
    state += shock_variance(counts, at, steps.kappa, steps.rho)
    add_identity(state, np.exp(2 * at[XI]))
    log_determinant = -invert_root(state) / 2
    design = product(state, product(D, design))
    design[:, -2] = state.sum(1)
    return Start(state, product(state, _inverse(counts, 1 - steps.kappa, steps.rho)), design, log_determinant)


@kernel_or_python
def _filtered(W: Sparse, scale: float, rho: float, x: Floats, shared: float) -> Floats:
    """scale (I - rho W) x, less a share of its mean."""
    out = np.zeros(x.shape)
    add_filtered(out, scale, W, rho, x)
    subtract_mean(out, shared)
    return out


@kernel_or_python
def _gram(counts: Counts, own: float, rho: float) -> Floats:
    """M M' for M = own I - rho W."""
    transpose = _filtered(counts.Wt, own, rho / own, identity(counts.y.shape[1]), 0.0)
    return _filtered(counts.W, own, rho / own, transpose, 0.0)


@kernel_or_python
def _log_determinant(counts: Counts, own: float, rho: float) -> float:
    return invert_root(_gram(counts, own, rho)) / 2


@kernel_or_python
def _inverse(counts: Counts, own: float, rho: float) -> Floats:
    """Of own I - rho W; NaN if it has none."""
    square = _gram(counts, own, rho)
    scale = own if np.isfinite(invert(square)) else np.nan
    return _filtered(counts.Wt, scale, rho / own, square, 0.0)


@kernel_or_python
def _stationary_covariance(kappa: float, D: Floats) -> Floats:
    """Omega / sigma_e^2 of eq. A-3, or NaN where it does not exist."""
    covariance, persistence = product(D, transposed(D)), scaled(kappa, D)
    for _ in range(_DOUBLINGS):
        if inner(persistence, persistence) < 1e-16:
            return covariance
        carried, squared = product(persistence, covariance), np.zeros(D.shape)
        add_abt(covariance, 1.0, carried, persistence)
        add_ab(squared, 1.0, persistence, persistence)
        persistence = squared
    return scaled(np.nan, covariance)
