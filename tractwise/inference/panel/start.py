"""The first period's row of A and of the drift, as dense matrices, under either initial condition."""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.panel.counts import BETA, XI, Counts
from tractwise.inference.panel.steps import steps_at
from tractwise.linalg.glue import kernel_or_python
from tractwise.linalg.matrices import (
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

_DOUBLINGS = 24  # of the periods that the stationary covariance sums


class Start(NamedTuple):
    """state lambda_1 - effect tau - drift is standard normal."""

    state: Floats
    effect: Floats
    design: Floats  # the drift's derivative in the coefficients
    drift: Floats
    log_determinant: float  # of the whole of A; NaN where the parameters are impossible


@kernel_or_python
def start_at(counts: Counts, at: Floats) -> Start:
    steps, (periods, areas) = steps_at(counts, at), counts.y.shape
    B, eye = np.zeros((areas, areas)), identity(areas)
    add_filtered(B, 1.0, counts.W, steps.rho, eye)
    D, log_B = _inverse(B)
    log_determinant = (periods - 1) * (log_B + areas * np.log(steps.per_e)) + areas * np.log(steps.per_tau)
    if counts.unconditional:  # eq. A-6
        state = scaled(steps.per_e**-2, _stationary_covariance(steps.kappa, D))
        add_identity(state, np.exp(2 * at[XI]))
        log_determinant -= invert_root(state) / 2
        add_identity(B, -steps.kappa)
        effect, design = product(state, _inverse(B)[0]), product(state, product(D, counts.X[0]))
        design[:, -1] = state.sum(1)
    else:
        state, effect, design = scaled(steps.per_e, B), scaled(steps.per_e, eye), scaled(steps.per_e, counts.X[0])
        log_determinant += log_B + areas * np.log(steps.per_e)
    drift = steps.per_e * steps.kappa * counts.before + design @ at[BETA:]
    return Start(state, effect, design, drift, log_determinant if abs(steps.rho) < 1 else np.nan)


@kernel_or_python
def _inverse(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and the log of the absolute determinant."""
    square = np.zeros(matrix.shape)
    add_atb(square, 1.0, matrix, matrix)
    log_determinant = invert(square) / 2
    return product(square, transposed(matrix)), log_determinant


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
