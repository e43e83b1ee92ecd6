"""One formula that covers every prior's log density, so that kernels need no list of priors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tractwise.arrays import Floats
from tractwise.linalg.compiled import kernel


class Density(NamedTuple):
    """With u = (x - centre) / scale, the log density between `lower` and `upper` is

    constant + log_x log(x) + log_rest log(1 - x) - rate |u|^power - tail log(1 + u^2) - log_square log(u)^2.
    """

    lower: float = -np.inf
    upper: float = np.inf
    centre: float = 0.0
    scale: float = 1.0
    constant: float = 0.0
    log_x: float = 0.0
    log_rest: float = 0.0
    rate: float = 0.0
    power: float = 1.0
    tail: float = 0.0
    log_square: float = 0.0

    def standardised(self) -> "Density":
        """The density of u, for a prior on the whole line."""
        return self._replace(centre=0.0, scale=1.0, constant=self.constant + np.log(self.scale))


def as_rows(densities: Sequence[Density]) -> Floats:
    return np.array(densities, float).reshape(len(densities), len(Density._fields))


@kernel
def log_density(row: Floats, x: float) -> float:
    lower, upper, centre, scale, value, log_x, log_rest, rate, power, tail, log_square = row
    if not lower < x < upper:
        return -np.inf
    u = (x - centre) / scale
    if log_x:
        value += log_x * np.log(x)
    if log_rest:
        value += log_rest * np.log1p(-x)
    if rate:
        value -= rate * abs(u) ** power
    if tail:
        value -= tail * np.log1p(u * u)
    if log_square:
        value -= log_square * np.log(u) ** 2
    return value


@kernel
def pull(row: Floats, u: float) -> float:
    """Minus the slope of a standardised log density, over u: its precision as seen from u."""
    rate, power, tail = row[7], row[8], row[9]
    return rate * power * max(abs(u), 1e-12) ** (power - 2) + 2 * tail / (1 + u * u)


@kernel
def constrain(row: Floats, free: float) -> tuple[float, float]:
    """The value that a point on the whole line stands for, and the log of that map's slope."""
    lower, upper = row[0], row[1]
    if upper == np.inf:
        return lower + np.exp(free), free
    slope = np.log(upper - lower) - abs(free) - 2 * np.log1p(np.exp(-abs(free)))
    return lower + (upper - lower) / (1 + np.exp(-free)), slope


def constrain_all(density: Density, free: Floats) -> Floats:
    """The values of `constrain`, for an array."""
    if density.upper == np.inf:
        return density.lower + np.exp(free)
    return density.lower + (density.upper - density.lower) * expit(free)


def unconstrain(density: Density, x: float) -> float:
    """The inverse of `constrain`."""
    return float(np.log(x - density.lower) - (np.log(density.upper - x) if np.isfinite(density.upper) else 0))
