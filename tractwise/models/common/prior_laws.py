"""A prior's quantiles and its density, on arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.densities import Density
from tractwise.models.common.priors import Prior, density

VAST = 1e100  # a vague Gamma's draws reach zero and infinity, and their squares must not


def log_density(prior: Prior, x: Any, log: Callable[[Any], Any] = np.log) -> Any:
    """`Density`'s formula, within its bounds. With another `log`, x may be a traced number."""
    law = density(prior)
    u = (x - law.centre) / law.scale
    terms = (
        (law.log_x, lambda: log(x)),
        (law.log_rest, lambda: log(1 - x)),
        (-law.rate, lambda: (u * u) ** (law.power / 2)),
        (-law.tail, lambda: log(1 + u * u)),
        (-law.log_square, lambda: log(u) ** 2),
    )
    return law.constant + sum((weight * term() for weight, term in terms if weight), 0 * x)


def quantiles(prior: Prior, shares: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return np.clip(_inverse_cdf(density(prior), shares), -VAST, VAST)


def _inverse_cdf(density: Density, shares: Floats) -> Floats:
    """The terms that a density has say which law it is, so the priors need no second list."""
    from scipy import stats

    lower, upper, centre, scale, _, log_x, log_rest, rate, power, tail, log_square = density
    ends = (np.array([lower, upper]) - centre) / scale
    if log_square:
        return scale * np.exp(stats.norm.ppf(shares) / np.sqrt(2 * log_square))
    if tail:
        freedom = 2 * tail - 1
        first, last = stats.t.cdf(ends * np.sqrt(freedom), freedom)
        return centre + scale / np.sqrt(freedom) * stats.t.ppf(first + (last - first) * shares, freedom)
    if not rate:
        return lower + (upper - lower) * stats.beta.ppf(shares, log_x + 1, log_rest + 1)
    if power == 2:
        return stats.truncnorm.ppf(shares, *ends, centre, scale)
    if lower == 0:  # x^power is a Gamma
        return (stats.gamma.ppf(shares if power > 0 else 1 - shares, (log_x + 1) / power) / rate) ** (1 / power)
    return stats.laplace.ppf(shares, centre, scale)
