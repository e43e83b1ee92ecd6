"""The state's prior with a dense first period: products with A, and derivatives in the parameters."""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import BETA, NOISE, PERIOD, TAU, Counts, present
from tractwise.inference.eis.start import Start, start_at, with_one
from tractwise.inference.eis.steps import Steps, add_innovations_adjoint, innovations, sensitivities, steps_at, twice
from tractwise.linalg.columns import subtract_mean
from tractwise.linalg.compiled import kernel_or_python
from tractwise.linalg.matrices import add, add_ab, add_abt, add_atb, inner, transposed

NUDGE = 1e-5  # for central differences of the first period


class Dynamics(NamedTuple):
    steps: Steps
    start: Start
    drift: Floats  # a state with one column
    beta: Floats


class Slopes(NamedTuple):
    """The derivatives of a `Start` in the parameters before the coefficients."""

    state: Floats
    effect: Floats
    design: Floats
    log_determinant: Floats


@kernel_or_python
def dynamics_at(counts: Counts, at: Floats) -> Dynamics:
    steps, start, (periods, areas) = steps_at(counts, at), start_at(counts, at), counts.y.shape
    drift = np.zeros((periods + 1) * areas)
    drift[:areas] = start.design @ with_one(at[BETA:])
    later = (_later_design(counts) @ at[BETA:]).reshape((periods - 1, areas))
    drift[areas:-areas] = steps.per_e * _less_shared(steps, later).ravel()
    return Dynamics(steps, start, drift.reshape((periods + 1, areas, 1)), at[BETA:])


@kernel_or_python
def _less_shared(steps: Steps, by_period: Floats) -> Floats:
    by_area = transposed(by_period)
    subtract_mean(by_area, steps.shared)
    return transposed(by_area)


@kernel_or_python
def _later_design(counts: Counts) -> Floats:
    return counts.X[1:].reshape((counts.y[1:].size, counts.X.shape[2]))


@kernel_or_python
def slopes_at(counts: Counts, at: Floats) -> Slopes:
    areas = counts.y.shape[1]
    squares = (BETA, areas, areas)
    slopes = Slopes(
        np.zeros(squares), np.zeros(squares), np.zeros((BETA, areas, counts.X.shape[2] + 1)), np.zeros(BETA)
    )
    slopes.log_determinant[TAU] = -areas  # sigma_tau enters nothing else here
    for k in np.flatnonzero(present(counts) & (np.arange(BETA) != TAU)):
        for nudge in (NUDGE, -NUDGE):
            moved, weight = at.copy(), 0.5 / nudge
            moved[k] += nudge
            start = start_at(counts, moved)
            add(slopes.state[k], weight, start.state)
            add(slopes.effect[k], weight, start.effect)
            slopes.log_determinant[k] += weight * start.log_determinant
            add(slopes.design[k], weight, start.design)
    return slopes


@kernel_or_python
def whiten(dynamics: Dynamics, x: Floats) -> Floats:
    """A x."""
    r = np.empty(x.shape)
    r[0] = 0.0
    innovations(r, dynamics.steps, x)
    add_ab(r[0], 1.0, dynamics.start.state, x[0])
    add_ab(r[0], -1.0, dynamics.start.effect, x[-1])
    return r


@kernel_or_python
def whiten_adjoint(dynamics: Dynamics, r: Floats) -> Floats:
    """A' r."""
    x = np.zeros(r.shape)
    add_innovations_adjoint(x, dynamics.steps, r)
    add_atb(x[0], 1.0, dynamics.start.state, r[0])
    add_atb(x[-1], -1.0, dynamics.start.effect, r[0])
    return x


@kernel_or_python
def residual(dynamics: Dynamics, x: Floats) -> Floats:
    """A x - d."""
    r = whiten(dynamics, x)
    r -= dynamics.drift
    return r


@kernel_or_python
def add_operator_slope(gradient: Floats, scale: float, steps: Steps, slopes: Slopes, r: Floats, x: Floats) -> None:
    """gradient += scale r' dA x, summed over the columns."""
    sums = sensitivities(steps, r, x)
    with_state, with_effect = np.zeros(slopes.state[0].shape), np.zeros(slopes.state[0].shape)
    add_abt(with_state, 1.0, r[0], x[0])
    add_abt(with_effect, 1.0, r[0], x[-1])
    for k in range(BETA):
        gradient[k] += scale * (inner(slopes.state[k], with_state) - inner(slopes.effect[k], with_effect))
        gradient[k] += scale * sums[k].sum()


@kernel_or_python
def add_drift_slope(gradient: Floats, counts: Counts, dynamics: Dynamics, slopes: Slopes, r: Floats) -> None:
    """gradient += r' dd, for one column."""
    steps, first, shape = dynamics.steps, r[0].ravel(), (len(r) - 2, r.shape[1])
    later, drift = r[1:-1].reshape(shape), dynamics.drift[1:-1].reshape(shape)
    for k in range(BETA):
        gradient[k] += first @ slopes.design[k] @ with_one(dynamics.beta)
    ones = np.ones(shape[1])
    common = twice(steps.shared) * ((later @ ones) @ (drift @ ones)) / shape[1]
    gradient[NOISE] -= later.ravel() @ drift.ravel() - common
    gradient[PERIOD] -= common
    gradient[BETA:] += (first @ dynamics.start.design)[:-1]
    gradient[BETA:] += steps.per_e * (_less_shared(steps, later).ravel() @ _later_design(counts))


@kernel_or_python
def add_mean_slope(
    gradient: Floats, counts: Counts, dynamics: Dynamics, slopes: Slopes, mean: Floats, multiplier: Floats
) -> None:
    """gradient += multiplier' d(A'd - A'A mean): how the parameters act through the proposal's mean."""
    whitened = whiten(dynamics, multiplier)
    add_operator_slope(gradient, -1.0, dynamics.steps, slopes, residual(dynamics, mean), multiplier)
    add_operator_slope(gradient, -1.0, dynamics.steps, slopes, whitened, mean)
    add_drift_slope(gradient, counts, dynamics, slopes, whitened)
