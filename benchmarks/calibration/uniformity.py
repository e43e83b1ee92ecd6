"""The ECDF test of uniform ranks (Säilynoja, Bürkner and Vehtari 2022), with its exact p value."""

import bisect

import numpy as np
import pandas as pd
from scipy import stats

from tractwise.arrays import Floats, Integers


def running_counts(ranks: Integers, draws: int) -> Integers:
    """How many ranks are at most 0, 1, ..., `draws` - 1."""
    return np.bincount(ranks, minlength=draws + 1).cumsum()[:-1]


def pointwise(total: int, draws: int) -> Floats:
    """The smaller binomial tail at each point of the ECDF (a row), for each count that it may reach (a column)."""
    count, chance = np.arange(total + 1), np.arange(1, draws + 1)[:, None] / (draws + 1)
    return np.minimum(stats.binom.cdf(count, total, chance), stats.binom.sf(count - 1, total, chance))


def p_value(ranks: Integers, draws: int) -> float:
    """The chance that the ECDF of uniform ranks strays as far as this one, at any of its points."""
    tails = pointwise(len(ranks), draws)
    return _chance_of_reaching(tails, tails[np.arange(draws), running_counts(ranks, draws)].min())


def p_values(ranks: pd.DataFrame, draws: int) -> pd.Series:
    """For each column, in which a blank is a replication that has no such quantity."""
    return ranks.apply(lambda own: p_value(own.dropna().to_numpy(int), draws))


def band(total: int, draws: int, level: float) -> tuple[Integers, Integers]:
    """The least and greatest running counts at each point that give a p value above `level`."""
    tails = pointwise(total, draws)
    candidates = np.unique(tails)
    first = bisect.bisect(candidates, level, key=lambda tail: _chance_of_reaching(tails, tail))
    inside = tails >= candidates[first]
    return inside.argmax(1), total - inside[:, ::-1].argmax(1)


def _chance_of_reaching(tails: Floats, least: float) -> float:
    """Follow the running count through the points, and add up the paths that first reach so small a tail at each.

    The counts of the ranks are independent Poisson variables given their total, so a step is a convolution.
    """
    draws, total = len(tails), tails.shape[1] - 1
    count, mean = np.arange(total + 1), total / (draws + 1)
    step, paths, reached = stats.poisson.pmf(count, mean), np.ones(1), 0.0
    rests = stats.poisson.pmf(total - count, mean * np.arange(draws, 0, -1)[:, None])
    for outside, rest in zip(tails <= least * (1 + 1e-9), rests, strict=True):
        paths = np.convolve(paths, step)[: total + 1]
        reached += paths[outside] @ rest[outside]
        paths[outside] = 0
    return min(float(reached / stats.poisson.pmf(total, total)), 1.0)
