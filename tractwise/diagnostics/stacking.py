"""Stacking weights: the blend of models that would have predicted best (Yao, Vehtari, Simpson and Gelman 2018)."""

import numpy as np
from scipy.optimize import minimize, nnls

from tractwise.arrays import Floats


def stack_densities(log_densities: Floats) -> Floats:
    """From held-out log densities, observations by models."""
    densities = np.exp(log_densities - log_densities.max(1, keepdims=True))

    def loss(weights: Floats) -> tuple[float, Floats]:
        blend = np.maximum(densities @ weights, 1e-12)
        return -np.log(blend).mean(), -(densities / blend[:, None]).mean(0)

    size, total = densities.shape[1], {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
    options = {"jac": True, "method": "SLSQP", "bounds": [(0, 1)] * size, "constraints": total, "tol": 1e-12}
    weights = minimize(loss, np.full(size, 1 / size), options={"maxiter": 500}, **options).x.round(10).clip(0)
    return weights / weights.sum()


def stack_errors(errors: Floats) -> Floats:
    """From held-out errors of the expected outcome, observations by models."""
    size = np.linalg.norm(errors, axis=0)
    if not size.all():
        return (size == 0) / np.sum(size == 0)
    # The last row only fixes the weights' scale. Scaling the columns keeps one wild model from hiding the others.
    share = size.min() / size
    weights = nnls(np.vstack([errors / size, share]), np.r_[np.zeros(len(errors)), 1])[0] * share
    return weights / weights.sum()
