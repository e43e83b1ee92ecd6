"""Likelihoods averaged over a normal predictor, by Gauss-Hermite quadrature about the integrand's mode.

Each returns a logarithm, without the part that depends on the outcome alone.
"""

from typing import Any

import numpy as np
from scipy.special import expit

from tractwise.arrays import Floats
from tractwise.inference.modes import poisson_quadrature

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_MOST_STEPS = 100


def poisson_normal(y: Floats, log_mean: Floats, variance: Any) -> Floats:
    """The mean of exp(y u - exp u), for u ~ N(log_mean, variance)."""
    _, log_scale, terms = poisson_quadrature(y, log_mean, variance, (NODES, WEIGHTS))
    return y * log_mean + log_scale + np.log(sum(height for _, height in terms))


def logit_normal(y: Floats, trials: Floats, log_odds: Floats, variance: Any) -> Floats:
    """The mean of exp(y u) / (1 + exp u)^trials, for u ~ N(log_odds, variance)."""
    mode = _logit_mode(y, trials, log_odds, variance)
    # The integral is the same for the other outcome, and the rarer of the two keeps its digits.
    flip = mode > 0
    y, log_odds, mode = np.where(flip, trials - y, y), np.where(flip, -log_odds, log_odds), -np.abs(mode)
    chance = expit(mode)
    narrowing = 1 + variance * trials * chance * (1 - chance)
    width, slope, total = np.sqrt(variance / narrowing), y - (mode - log_odds) / variance, np.zeros_like(mode)
    bend = (1 - 1 / narrowing) / 2
    with np.errstate(over="ignore"):
        for node, weight in zip(NODES, WEIGHTS, strict=True):
            step = node * width
            total += weight * np.exp(slope * step - trials * np.log1p(chance * np.expm1(step)) + node**2 * bend)
    peak = y * mode + trials * np.log1p(-chance) - (mode - log_odds) ** 2 / (2 * variance)
    return peak + np.log(total / np.sqrt(2 * np.pi * narrowing))


def _logit_mode(y: Floats, trials: Floats, log_odds: Floats, variance: Any) -> Floats:
    events, others = y + 0.5, trials - y + 0.5
    weight = variance * events * others / (trials + 1)
    mode = (weight * np.log(events / others) + log_odds) / (weight + 1)
    for _ in range(_MOST_STEPS):
        chance = expit(mode)
        curvature = trials * chance * (1 - chance) + 1 / variance
        step = (y - trials * chance - (mode - log_odds) / variance) / curvature
        mode = mode + np.clip(step, -1, 1)
        if not (step**2 * curvature > 1e-4).any():
            break
    return mode
