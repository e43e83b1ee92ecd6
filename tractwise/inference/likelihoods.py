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
from tractwise.linalg.compiled import callback, inlined, kernel, kernel_of_sums
from tractwise.linalg.elementary import exp, log1p_of_fraction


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
    for i in range(len(eta)):
        mean = exp(eta[i])
        curvature[i] = mean if outcome.observed[i] else 0.0
        score[i] = outcome.y[i] - curvature[i]
    return outcome.constant + _poisson_sum(outcome.y, eta, curvature) if total else np.nan


def binomial(outcome: Outcome, eta: Floats, _: float, score: Floats, curvature: Floats, total: bool) -> float:
    for i in range(len(eta)):
        score[i], curvature[i] = eta[i], outcome.trials[i]
    return outcome.constant + _logistic(outcome.y, score, curvature, total)


def negative_binomial(
    outcome: Outcome, eta: Floats, psi: float, score: Floats, curvature: Floats, total: bool
) -> float:
    # As a function of eta it is a binomial with y + psi trials and log odds eta - log(psi).
    psi = min(psi, 1e100)  # a Poisson to every digit; near the largest float, the odds would underflow
    log_psi = np.log(psi)
    for i in range(len(eta)):
        score[i], curvature[i] = eta[i] - log_psi, outcome.observed[i] * (outcome.y[i] + psi)
    value = outcome.constant + _logistic(outcome.y, score, curvature, total)
    for k in range(len(outcome.levels) if total else 0):
        value += outcome.repeats[k] * _log_rising(psi, outcome.levels[k])
    return value


@kernel
def _logistic(y: Floats, log_odds: Floats, trials: Floats, total: bool) -> float:
    """The binomial terms' sum. It replaces `log_odds` by the score, and `trials` by the curvature."""
    lesser = np.empty(len(y))
    for i in range(len(y)):
        lesser[i] = exp(-abs(log_odds[i]))
    value = _logistic_sum(y, log_odds, trials, lesser) if total else np.nan
    for i in range(len(y)):
        odds = lesser[i]
        likelier = 1 / (1 + odds)
        chance = likelier if log_odds[i] > 0 else odds * likelier
        log_odds[i], trials[i] = y[i] - trials[i] * chance, trials[i] * odds * likelier**2
    return value


@kernel_of_sums
def _logistic_sum(y: Floats, log_odds: Floats, trials: Floats, lesser: Floats) -> float:
    value = 0.0
    for i in range(len(y)):
        value += _logistic_term(y[i], log_odds[i], trials[i], lesser[i])
    return value


@inlined
def _logistic_term(y: float, log_odds: float, trials: float, lesser: float) -> float:
    return y * log_odds - trials * (max(log_odds, 0.0) + log1p_of_fraction(lesser))


@kernel_of_sums
def _poisson_sum(y: Floats, eta: Floats, mean: Floats) -> float:
    value = 0.0
    for i in range(len(y)):
        value += y[i] * eta[i] - mean[i]
    return value


@kernel
def _log_rising(psi: float, y: float) -> float:
    """log(Gamma(psi + y) / Gamma(psi)), by Stirling's series where the two would cancel."""
    if psi < 1e5:
        return math.lgamma(psi + y) - math.lgamma(psi)
    return (psi + y - 0.5) * np.log1p(y / psi) + y * (np.log(psi) - 1) - y / (12 * psi * (psi + y))
