"""Stacking weights: the blend of models that would have predicted best (Yao, Vehtari, Simpson and Gelman 2018)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from tractwise.arrays import Floats


def stack_densities(log_densities: Floats) -> Floats:
    """From held-out log densities, observations by models."""
    densities = np.exp(log_densities - log_densities.max(1, keepdims=True))

    def loss(weights: Floats) -> tuple[float, Floats]:
        blend = np.maximum(densities @ weights, 1e-12)
        return -np.log(blend).mean(), -(densities / blend[:, None]).mean(0)

    return _least_on_simplex(loss, densities.shape[1])


def stack_errors(errors: Floats) -> Floats:
    """From held-out errors of the expected outcome, observations by models."""
    products = errors.T @ errors
    size = np.sqrt(np.diag(products))
    if not size.all():
        return (size == 0) / np.sum(size == 0)
    products /= size.min() ** 2
    return _least_on_simplex(lambda w: (np.log(w @ products @ w), 2 * products @ w / (w @ products @ w)), len(size))


def _least_on_simplex(loss: Callable[[Floats], tuple[Any, Floats]], size: int) -> Floats:
    total = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
    options = {"jac": True, "method": "SLSQP", "bounds": [(0, 1)] * size, "constraints": total, "tol": 1e-12}
    weights = minimize(loss, np.full(size, 1 / size), options={"maxiter": 500}, **options).x.round(10).clip(0)
    return weights / weights.sum()
