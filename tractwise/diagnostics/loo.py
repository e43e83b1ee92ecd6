"""Leave-one-out densities by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017)."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from tractwise.arrays import Floats


class LeftOut(NamedTuple):
    """By observation."""

    density: Floats  # log p(y_i | the others)
    optimism: Floats  # how much higher the log density is with y_i kept in
    pareto_k: Floats


def leave_one_out(log_likelihood: Floats, efficiency: float) -> LeftOut:
    """`log_likelihood` is draws by observations, and `efficiency` the effective share of the draws."""
    from arviz_stats.base import array_stats

    def one(values: Floats) -> tuple[float, float, float]:
        values = np.ascontiguousarray(values)
        try:
            log_weights, k = array_stats.psislw(values, r_eff=efficiency)
        except ValueError:  # the largest weights are all equal, so they have no tail
            log_weights, k = -values - logsumexp(-values), 0.0
        density = np.logaddexp.reduce(log_weights + values)
        return density, values.max() + np.log(np.exp(values - values.max()).mean()) - density, k

    return LeftOut(*np.array([one(column) for column in log_likelihood.T], float).T)


def highest_good_k(draws: int) -> float:
    """Vehtari, Simpson, Gelman, Yao and Gabry (2024)."""
    return float(min(1 - 1 / np.log10(draws), 0.7))
