"""How far covariates that change within an area move its state about its long-run level.

The stationary start knows only each area's mean covariates. Without this variance, it would charge the rest of their
effect to sigma_e.
"""

import numpy as np

from tractwise.arrays import Floats

_SWEEPS = 4


def covariate_scatter(y: Floats, size: Floats, X: Floats) -> float:
    """The variance of the log rate that X and its lag explain, beyond a level for each area and each period.

    It is the Poisson score statistic for each event, less all that chance could give. So it is zero unless the
    covariates clearly matter, and it depends on no parameter.
    """
    own = X - X.mean(0)
    own -= own.mean(1, keepdims=True)
    own = own[..., np.abs(own).max((0, 1)) > 1e-10 * np.abs(X).max((0, 1))]
    if not (own.size and y.any()):
        return 0.0
    expected, own = size, np.dstack([own, np.concatenate([0 * own[:1], own[:-1]])])
    for axis in (0, 1) * _SWEEPS:
        expected = expected * y.sum(axis, keepdims=True) / np.maximum(expected.sum(axis, keepdims=True), 1e-300)
    weights, seen = expected[..., None], expected > 0
    for axis in (0, 1) * _SWEEPS:
        own -= (weights * own).sum(axis, keepdims=True) / np.maximum(weights.sum(axis, keepdims=True), 1e-300)
    design, residuals = np.sqrt(weights[seen]) * own[seen], (y - expected)[seen] / np.sqrt(expected[seen])
    design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    slopes, _, rank, _ = np.linalg.lstsq(design, residuals, 1e-8)
    explained, freedom = np.sum((design @ slopes) ** 2), len(residuals) - sum(y.shape) - rank
    if freedom < 1:
        return 0.0
    chance = max((residuals @ residuals - explained) / freedom, 1) * (rank + 4 * np.sqrt(2 * rank))
    if explained <= chance:
        return 0.0
    # A covariate that drifts is furthest from its mean at the ends of the panel, where the start is.
    effects = np.zeros(y.shape)
    effects[seen] = (design @ slopes) ** 2
    at_ends = effects[[0, -1]].sum() / max(y[[0, -1]].sum(), 1)
    return float((1 - chance / explained) * max(explained / y.sum(), at_ends))
