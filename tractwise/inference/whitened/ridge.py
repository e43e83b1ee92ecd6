"""Coordinates in which the ridge between the spatial and the independent variance is short and straight.

The data fix the sum of the two variances far better than either, so on the log scale the posterior is
an L with two long arms. Polar coordinates of the two sds straighten it, and put each arm's far end at
a finite angle, where a proposal cannot miss it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.latent import Parameter, Role
from tractwise.linalg.compiled import kernel

_LEVELS, _SLOPES, _SOFTNESSES = np.linspace(-4, 4, 13), np.linspace(0, 1, 5), (2.0, 6.0)


class Ridge(NamedTuple):
    """The log variances are level + slope theta[rho] - theta[tau], and power theta[other].

    The tangent of the angle is exp(their difference / softness).
    """

    rho: int = 0
    tau: int = 0
    other: int = 0
    power: float = 0.0  # zero leaves theta as it is
    level: float = 0.0
    slope: float = 0.0
    softness: float = 2.0


def find(parameters: Sequence[Parameter], draws: Floats) -> Ridge:
    """The coordinates in which a normal distribution fits these draws of theta best."""
    roles = [parameter.role for parameter in parameters]
    others = [k for k, parameter in enumerate(parameters) if parameter.variance_power]
    if Role.TAU not in roles or not others:
        return Ridge()
    rho, tau, other = roles.index(Role.RHO), roles.index(Role.TAU), others[0]
    power, centre = float(parameters[other].variance_power), np.median(draws, axis=0)
    balanced = power * centre[other] + centre[tau]
    sample = np.ascontiguousarray(draws[:: len(draws) // 400 + 1])

    def misfit(ridge: Ridge) -> float:
        points, log_slopes = straighten(ridge, sample)
        points -= points.mean(0)
        return np.linalg.slogdet(points.T @ points)[1] / 2 - log_slopes.mean()

    candidates = (
        Ridge(rho, tau, other, power, float(balanced + level - slope * centre[rho]), float(slope), softness)
        for slope in _SLOPES
        for level in _LEVELS
        for softness in _SOFTNESSES
    )
    return min(candidates, key=misfit)


@kernel
def straighten(ridge: Ridge, thetas: Floats) -> tuple[Floats, Floats]:
    """For each row, the new coordinates and their log Jacobian, up to a constant."""
    points, log_slopes = thetas.copy(), np.zeros(len(thetas))
    for k in range(len(points) if ridge.power else 0):
        spatial, independent = _log_variances(ridge, thetas[k])
        gap = (spatial - independent) / ridge.softness
        points[k, ridge.tau], points[k, ridge.other] = (
            np.arctan(np.exp(gap)),
            np.logaddexp(spatial, independent),
        )
        log_slopes[k] = -np.logaddexp(gap, -gap) - np.log(ridge.softness)
    return points, log_slopes


@kernel
def bend(ridge: Ridge, point: Floats) -> Floats:
    """The inverse of `straighten` for one point; NaN if its angle is out of range."""
    theta = point.copy()
    if ridge.power:
        angle = point[ridge.tau]
        gap = ridge.softness * np.log(np.tan(angle)) if 0 < angle < np.pi / 2 else np.nan
        independent = point[ridge.other] - np.logaddexp(gap, 0.0)
        theta[ridge.tau] = ridge.level + ridge.slope * point[ridge.rho] - gap - independent
        theta[ridge.other] = independent / ridge.power
    return theta


@kernel
def spatial_share(ridge: Ridge, thetas: Floats) -> Floats:
    """For each row, the area effects' share of the two variances."""
    shares = np.zeros(len(thetas))
    for k in range(len(thetas) if ridge.power else 0):
        spatial, independent = _log_variances(ridge, thetas[k])
        shares[k] = 1 / (1 + np.exp(independent - spatial))
    return shares


@kernel
def _log_variances(ridge: Ridge, theta: Floats) -> tuple[float, float]:
    return ridge.level + ridge.slope * theta[ridge.rho] - theta[ridge.tau], ridge.power * theta[ridge.other]
