"""Maximise the dual by damped Newton steps. Its design must be whitened."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit
from threadpoolctl import ThreadpoolController

from tractwise.arrays import Floats
from tractwise.inference.basis import separation
from tractwise.inference.dual.problem import Dual

MOST_STEPS = 200
_MOST_HALVINGS = 60


class Solution(NamedTuple):
    multipliers: Floats
    value: float
    information: Floats  # the negative Hessian
    steps: int
    converged: bool


class UnboundedError(Exception):
    """The dual rises for ever along `direction`."""

    def __init__(self, direction: Floats) -> None:
        self.direction = direction


def maximise(dual: Dual) -> Solution:
    from tractwise.inference.dual.graph import evaluator  # PyTensor is slow to import, and a loaded fit needs none

    with one_blas_thread():
        solution = _climb(evaluator(dual), _start(dual))
    # Along a direction of escape the gradient vanishes too, but so does the curvature.
    greatest = dual.signal.trials.sum() * np.ptp(dual.signal.support) ** 2
    if not solution.converged or np.linalg.eigvalsh(solution.information).min(initial=np.inf) < 1e-9 * greatest:
        direction = separating_direction(dual, dual.noise.X)
        if direction is not None:
            raise UnboundedError(direction)
    return solution


def one_blas_thread() -> AbstractContextManager[Any]:
    """NumPy's and SciPy's thread pools would fight over these thin matrices."""
    return _thread_pools().limit(limits=1)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # finding the libraries takes longer than a small fit


def _start(dual: Dual) -> Floats:
    """Least squares on smoothed logits, as a GLM starts."""
    X, support, log_prior, trials = dual.signal
    span = np.ptp(support)
    share = (dual.y / trials - support[0]) / span
    smoothed = np.clip((share + share.mean()) / 2, 1e-12, 1 - 1e-12)
    return (logit(smoothed) + log_prior[0] - log_prior[-1]) @ X / (span * len(X))


def _climb(evaluate: Callable[[Floats], list[Floats]], point: Floats) -> Solution:
    value, gradient, hessian = evaluate(point)
    for steps in range(MOST_STEPS + 1):
        curvatures, axes = np.linalg.eigh(-hessian)
        floor = max(1e-14 * curvatures.max(initial=0), 1e-14)
        step = axes @ (gradient @ axes / np.maximum(curvatures, floor))
        decrement, size = gradient @ step, 100 + abs(value)  # the step's squared length in standard errors
        converged = bool(decrement < 1e-20 * size)
        if converged or steps == MOST_STEPS:
            break
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = evaluate(point + length * step)
            # Near the top the gain is lost in the value's rounding, and a full step is safe.
            if trial[0] - value >= 0.01 * length * decrement - 1e-12 * size:
                point, (value, gradient, hessian) = point + length * step, trial
                break
        else:
            break
    return Solution(point, float(value), -hessian, steps, converged)


def separating_direction(dual: Dual, unmoved: Floats) -> Floats | None:
    """A direction that moves signals only towards outcomes on a bound, and is orthogonal to the rows `unmoved`."""
    X, support, _, trials = dual.signal
    side = np.isclose(dual.y, trials * support[-1], 1e-12, 0) * 1.0 - np.isclose(dual.y, trials * support[0], 1e-12, 0)
    return separation(X, side, unmoved)
