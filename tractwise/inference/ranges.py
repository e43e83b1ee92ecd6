"""The compiled log likelihood of counts that are known only to lie in a range, with or without structural zeros.

A suppressed count is a range. Under zero inflation an observed zero is one too, from 0 to 0, and every range that
starts at 0 is mixed with the share of structural zeros.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats, Integers
from tractwise.inference.likelihoods import _log_rising
from tractwise.linalg.compiled import kernel

_NEGLIGIBLE = 1e-18  # of the largest term of a sum


class CountLaw(IntEnum):
    """Panjer's (1981) class, in which p(y + 1) / p(y) = (first + step y) / (y + 1)."""

    POISSON = 0
    NEGATIVE_BINOMIAL = 1
    BINOMIAL = 2


class Ranges(NamedTuple):
    rows: Integers  # places in eta; the next three have one value for each
    low: Floats
    high: Floats  # at most the trials
    trials: Floats
    law: int  # a CountLaw
    inflated: int  # how many rows of the whole likelihood have structural zeros: all of them, or none

    @classmethod
    def empty(cls) -> "Ranges":
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0), 0, 0)

    def reordered(self, order: Integers) -> "Ranges":
        """For eta[order], where `order` is a permutation."""
        rows = np.argsort(order)[self.rows]
        by_row = np.argsort(rows)
        return Ranges(rows[by_row], self.low[by_row], self.high[by_row], self.trials[by_row], self.law, self.inflated)


@kernel
def add_ranges(
    ranges: Ranges, eta: Floats, dispersion: float, zero_share: float, score: Floats, curvature: Floats, total: bool
) -> float:
    """Fill `score` and `curvature` in the rows of `ranges`, and return what the family's likelihood has left out.

    The value holds only if `total` is set. `zero_share` is read only under inflation, when a curvature can be negative.
    """
    log_rest = np.log1p(-zero_share) if ranges.inflated else 0.0
    log_odds = np.log(zero_share) - log_rest if ranges.inflated else 0.0
    value = ranges.inflated * log_rest
    for k, row in enumerate(ranges.rows):
        mixed = ranges.inflated > 0 and ranges.low[k] == 0
        log_p, slope, bend = _range(
            ranges.law, ranges.low[k], ranges.high[k], ranges.trials[k], eta[row], dispersion, total or mixed
        )
        if mixed:
            structural, counted, shortfall = _logistic(log_odds - log_p)
            log_p = max(log_p, log_odds) + shortfall
            slope, bend = (counted * slope, counted * (bend - structural * slope**2)) if counted > 0 else (0.0, 0.0)
        score[row], curvature[row] = slope, bend
        value += log_p
    return value


@kernel
def _range(
    law: int, low: float, high: float, trials: float, eta: float, psi: float, total: bool
) -> tuple[float, float, float]:
    """log P(low <= y <= high), its slope in eta, and minus its second derivative."""
    if law == CountLaw.POISSON:
        mean = np.exp(eta)
        top, log_sum, centre, variance = _moments(low, high, mean, mean, 0.0)
        log_p = top * eta - mean - math.lgamma(top + 1) if total and top else -mean
        return log_p + log_sum, centre - mean, mean - variance
    if law == CountLaw.BINOMIAL:
        chance, rest, shortfall = _logistic(eta)
        odds = np.exp(min(eta, 600.0))
        top, log_sum, centre, variance = _moments(low, high, (trials + 1) * chance, trials * odds, -odds)
        log_p = top * min(eta, 0.0) - (trials - top) * max(eta, 0.0) - trials * shortfall
        log_p += _log_rising(trials - top + 1, top) - math.lgamma(top + 1) if total and top else 0.0
        return log_p + log_sum, centre * rest - (trials - centre) * chance, trials * chance * rest - variance
    psi = min(psi, 1e100)  # as in the family's own likelihood
    log_odds = eta - np.log(psi)
    chance, rest, shortfall = _logistic(log_odds)
    mode = (psi - 1) * chance / rest if psi > 1 else 0.0
    top, log_sum, centre, variance = _moments(low, high, mode, psi * chance, chance)
    log_p = top * min(log_odds, 0.0) - psi * max(log_odds, 0.0) - (top + psi) * shortfall
    log_p += _log_rising(psi, top) - math.lgamma(top + 1) if total and top else 0.0
    return log_p + log_sum, centre * rest - psi * chance, rest * ((centre + psi) * chance - rest * variance)


@kernel
def _moments(low: float, high: float, mode: float, first: float, step: float) -> tuple[float, float, float, float]:
    """The range's likeliest count, the log of the range's probability over that count's, and its mean and variance.

    The terms fall away from that count on both sides, so none overflows.
    """
    if low == high:
        return low, 0.0, low, 0.0
    top = np.floor(min(mode, high)) if mode > low else low
    mass, shift, square = 1.0, 0.0, 0.0
    y, term = top, 1.0
    while y < high and term > _NEGLIGIBLE:
        term *= (first + step * y) / (y + 1)
        y += 1
        mass, shift, square = mass + term, shift + term * (y - top), square + term * (y - top) ** 2
    y, term = top, 1.0
    while y > low and term > _NEGLIGIBLE:
        y -= 1
        term *= (y + 1) / (first + step * y)
        mass, shift, square = mass + term, shift + term * (y - top), square + term * (y - top) ** 2
    return top, np.log(mass), top + shift / mass, square / mass - (shift / mass) ** 2


@kernel
def _logistic(log_odds: float) -> tuple[float, float, float]:
    """The chance, one less the chance, and minus the log of the greater of the two."""
    odds = np.exp(-abs(log_odds))
    likelier = 1 / (1 + odds)
    if log_odds > 0:
        return likelier, odds * likelier, np.log1p(odds)
    return odds * likelier, likelier, np.log1p(odds)
