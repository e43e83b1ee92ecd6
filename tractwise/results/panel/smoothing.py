"""Summaries of the state given all the counts (eq. 18 to 20), and the draws that forecasts start from."""

from dataclasses import dataclass

import numpy as np

from tractwise.arrays import Floats, Integers
from tractwise.results.summaries import INTERVAL

_BLOCK = 2**20  # cells times draws


@dataclass(frozen=True)
class Smoothed:
    """`rates` and `effects` hold the mean, sd, lower and upper bound along their first axis."""

    rates: Floats  # exp(lambda), by period and area
    effects: Floats  # tau
    outcome_bounds: Floats  # of a new count in each cell


@dataclass(frozen=True)
class Origins:
    """Draws along the last axis, with their weights."""

    theta: Floats  # kappa, rho, sigma_tau, sigma_e
    beta: Floats
    last: Floats  # the last period's lambda
    tau: Floats
    weights: Floats


def evenly(weights: Floats, size: int) -> Integers:
    """Systematic resampling: which draws to take so that all count the same."""
    return np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size * weights.sum())


def smooth(states: Floats, weights: Floats, size: Floats, rank: Integers, rng: np.random.Generator) -> Smoothed:
    """From weighted draws of the state, by period, area and draw."""
    chosen, by_id = evenly(weights, min(len(weights), 1000)), rank.argsort()
    rates, bounds = np.empty((4, *size.shape)), np.empty((2, *size.shape))
    step = max(_BLOCK // states[0].size, 1)
    for periods in (slice(first, min(first + step, len(size))) for first in range(0, len(size), step)):
        rate = np.exp(states[periods][:, by_id], dtype=float)
        rates[:, periods] = _summary(rate, weights, chosen)[..., rank]
        counts = rng.poisson(np.minimum(np.nan_to_num(size[periods][:, by_id, None]) * rate[..., chosen], 1e18))
        bounds[:, periods] = _bounds(counts)[..., rank]
    return Smoothed(
        rates, _summary(states[-1].astype(float), weights, chosen), np.where(np.isnan(size), np.nan, bounds)
    )


def _summary(draws: Floats, weights: Floats, chosen: Integers) -> Floats:
    mean = draws @ weights
    return np.array([mean, np.sqrt((draws - mean[..., None]) ** 2 @ weights), *_bounds(draws[..., chosen])])


def _bounds(draws: Floats | Integers) -> Floats:
    places = [int(share * draws.shape[-1]) for share in INTERVAL]
    return np.moveaxis(np.sort(draws)[..., places], -1, 0).astype(float)
