"""Compiled log likelihoods of the linear predictor eta.

Each fills `score` and `curvature` (the first derivative, and minus the second) for every area, and
returns the log likelihood, constants included, if `total` is set.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from tractwise.arrays import Flags, Floats
from tractwise.linalg.compiled import callback, kernel


class Outcome(NamedTuple):
    y: Floats  # zero where not observed
    trials: Floats
    observed: Floats  # one or zero
    levels: Floats  # the distinct observed values
    repeats: Floats  # how often each occurs
    constant: float  # the part of the log likelihood that no parameter enters

    @classmethod
    def of(cls, y: Floats, trials: Floats, observed: Flags, constant: float) -> "Outcome":
        levels, repeats = np.unique(y[observed], return_counts=True)
        y, trials = np.where(observed, y, 0.0), np.where(observed, trials, 0.0)
        return cls(y, trials, observed.astype(float), levels, repeats.astype(float), float(constant))


type Likelihood = Callable[[Outcome, Floats, float, Floats, Floats, bool], float]


def compiled(likelihood: Likelihood) -> Any:
    vector, real = numba.float64[::1], numba.float64
    outcome = numba.types.NamedTuple([vector] * 5 + [real], Outcome)
    return callback(likelihood, real(outcome, vector, real, vector, vector, numba.boolean))


def normal(outcome: Outcome, eta: Floats, sigma: float, score: Floats, curvature: Floats, total: bool) -> float:
    value, log_sigma = outcome.constant, np.log(sigma)
    for i in range(len(eta)):
        residual = outcome.y[i] - eta[i]
        curvature[i] = outcome.observed[i] / sigma**2
        score[i] = curvature[i] * residual
        value -= score[i] * residual / 2 + outcome.observed[i] * log_sigma
    return value


def poisson(outcome: Outcome, eta: Floats, _: float, score: Floats, curvature: Floats, total: bool) -> float:
    value = outcome.constant
    for i in range(len(eta)):
        curvature[i] = np.exp(eta[i]) if outcome.observed[i] else 0.0
        score[i] = outcome.y[i] - curvature[i]
        value += outcome.y[i] * eta[i] - curvature[i]
    return value


def binomial(outcome: Outcome, eta: Floats, _: float, score: Floats, curvature: Floats, total: bool) -> float:
    value = outcome.constant
    for i in range(len(eta)):
        score[i], curvature[i], term = _logistic(outcome.y[i], outcome.trials[i], eta[i], total)
        value += term
    return value


def negative_binomial(
    outcome: Outcome, eta: Floats, psi: float, score: Floats, curvature: Floats, total: bool
) -> float:
    # As a function of eta it is a binomial with y + psi trials and log odds eta - log(psi).
    value, log_psi = outcome.constant, np.log(psi)
    for i in range(len(eta)):
        trials = outcome.observed[i] * (outcome.y[i] + psi)
        score[i], curvature[i], term = _logistic(outcome.y[i], trials, eta[i] - log_psi, total)
        value += term
    if total:
        for k in range(len(outcome.levels)):
            value += outcome.repeats[k] * _log_rising(psi, outcome.levels[k])
    return value


@kernel
def _logistic(y: float, trials: float, log_odds: float, total: bool) -> tuple[float, float, float]:
    odds = np.exp(-abs(log_odds))
    likelier = 1 / (1 + odds)
    chance = likelier if log_odds > 0 else odds * likelier
    value = y * log_odds - trials * (max(log_odds, 0.0) + np.log1p(odds)) if total else 0.0
    return y - trials * chance, trials * odds * likelier**2, value


@kernel
def _log_rising(psi: float, y: float) -> float:
    """log(Gamma(psi + y) / Gamma(psi)), by Stirling's series where the two would cancel."""
    if psi < 1e5:
        return math.lgamma(psi + y) - math.lgamma(psi)
    return (psi + y - 0.5) * np.log1p(y / psi) + y * (np.log(psi) - 1) - y / (12 * psi * (psi + y))
