"""The dual objective as a PyTensor graph, and its compiled value, gradient and Hessian.

Every array is an input of the graph, so one compilation serves all data sets and supports.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.gradient import disconnected_grad

from tractwise.arrays import Floats
from tractwise.inference.dual.problem import Dual, Source


class Part(NamedTuple):
    value: Any
    hessian: Any


def objective(multipliers: Any, y: Any, signal: Source, noise: Source, pooled: bool) -> Part:
    """Bhati, eq. 2.47, or eq. 2.18 if the errors are not `pooled`."""
    omega = _by_area(multipliers, signal)
    gamma = (_pooled if pooled else _by_area)(multipliers, noise)
    return Part(y @ (signal.X @ multipliers) - omega.value - gamma.value, -omega.hessian - gamma.hessian)


def evaluator(dual: Dual) -> Callable[[Floats], list[Floats]]:
    """From multipliers to the objective, its gradient and its Hessian."""
    # Numba would compile again for an array that is read-only or laid out differently.
    arrays = [np.require(array, float, ["C", "W"]) for array in (dual.y, *dual.signal, *dual.noise)]
    function = _compiled(dual.pooled)
    return lambda multipliers: function(multipliers, *arrays)


def _by_area(multipliers: Any, source: Source) -> Part:
    """The sum of T ln Omega over the areas."""
    eta = source.X @ multipliers
    shift, sums = _partition(eta, source, axis=0)
    value = pt.sum(source.trials * (shift + pt.log(sums)))
    return Part(value, _derivatives(value, eta, source.X)[1])


def _pooled(multipliers: Any, source: Source) -> Part:
    """T ln Gamma."""
    eta, trials = source.X @ multipliers, source.trials.mean()
    shift, gamma = _partition(eta, source, axis=None)
    first, second = (derivative / gamma for derivative in _derivatives(gamma, eta, source.X))
    return Part(trials * (shift + pt.log(gamma)), trials * (second - pt.outer(first, first)))


def _partition(eta: Any, source: Source, axis: int | None) -> tuple[Any, Any]:
    """The partition function as exp(shift) times a sum that cannot overflow."""
    exponents = source.log_prior + source.support[:, None] * eta
    shift = disconnected_grad(exponents.max(axis))
    return shift, pt.exp(exponents - shift).sum(axis)


def _derivatives(total: Any, eta: Any, X: Any) -> tuple[Any, Any]:
    """The gradient and Hessian in the multipliers of a sum with one term for each area.

    Its Hessian in eta is diagonal, so one more backward pass gives it, not one for each multiplier.
    """
    slope = pt.grad(total, eta)
    return X.T @ slope, X.T @ (pt.grad(slope.sum(), eta)[:, None] * X)


@functools.cache
def _compiled(pooled: bool) -> Any:
    multipliers, y = pt.dvector(), pt.dvector()
    signal, noise = (Source(pt.dmatrix(), pt.dvector(), pt.dmatrix(), pt.dvector()) for _ in range(2))
    value, hessian = objective(multipliers, y, signal, noise, pooled)
    outputs = [value, pt.grad(value, multipliers), hessian]
    mode = get_mode("NUMBA").excluding("local_log_sum_exp")  # it would shift the exponents a second time
    return pytensor.function([multipliers, y, *signal, *noise], outputs, mode=mode, trust_input=True)
