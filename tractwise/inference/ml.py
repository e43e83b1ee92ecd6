"""Maximum likelihood for the families without area effects.

Each fit runs on an orthonormal basis of X, so the covariates' units do not matter. statsmodels fits all but
the negative binomial, whose optimisers there can stop far from the maximum on sparse or extreme counts.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaln, digamma, expit, log_expit, polygamma

from tractwise.arrays import Floats
from tractwise.errors import InputError

_LEAST_PSI, _MOST_PSI_OVER_MEAN = 1e-8, 1e5  # beyond the second, a negative binomial is a Poisson for any purpose
_POISSON_PSI = 1e30


@dataclass(frozen=True)
class Maximum:
    beta: Floats
    covariance: Floats
    runaway: Any  # flags the coefficients that have no finite maximum, or did not reach it
    extra: float = 1.0  # the family's own parameter, at the maximum
    log_extra_se: float = math.nan
    at_bound: bool = False  # there is no overdispersion, and `extra` stands for infinity
    freedom: float = math.inf  # of the t distribution that the tests take
    dispersion: float = 1.0  # by which the covariance was multiplied


type Maximiser = Callable[[Floats, Floats, Floats], Maximum]  # of the outcome, its sizes and X


def _on_orthonormal_basis(maximise: Maximiser) -> Maximiser:
    """While on the basis, a maximum's `runaway` holds the directions that have none, as columns."""

    @functools.wraps(maximise)
    def wrapped(y: Floats, size: Floats, X: Floats) -> Maximum:
        basis, triangle = np.linalg.qr(X)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            found = maximise(y, size, basis)
        back = np.linalg.inv(triangle)
        runaway = (np.abs(back @ found.runaway) * np.linalg.norm(X, axis=0)[:, None] > 1e-4).any(axis=1)
        return replace(found, beta=back @ found.beta, covariance=back @ found.covariance @ back.T, runaway=runaway)

    return wrapped


@_on_orthonormal_basis
def least_squares(y: Floats, size: Floats, X: Floats) -> Maximum:
    from statsmodels.regression.linear_model import OLS

    fit = OLS(y, X, hasconst=False).fit()
    sigma = math.sqrt(fit.ssr / len(y))
    return Maximum(fit.params, fit.cov_params(), X.T[:, :0], sigma, (2 * len(y)) ** -0.5, freedom=fit.df_resid)


@_on_orthonormal_basis
def poisson(y: Floats, size: Floats, X: Floats) -> Maximum:
    from statsmodels.genmod.families import Poisson

    beta = _by_statsmodels(y, X, family=Poisson(), offset=np.log(size)) if y.any() else X.T @ (-30 - np.log(size))
    mean = size * np.exp(X @ beta)
    return _at(beta, X, y - mean, mean)


def quasi_poisson(y: Floats, size: Floats, X: Floats) -> Maximum:
    found = scaled(poisson(y, size, X), y, size, X, math.inf)
    if found.dispersion < 1e-18 * y.max() and not found.runaway.any():
        raise InputError("The terms reproduce the counts exactly, which leaves no dispersion. Use family='poisson'.")
    return replace(found, extra=found.dispersion)


def scaled(found: Maximum, y: Floats, size: Floats, X: Floats, psi: float) -> Maximum:
    """With the covariance multiplied by Pearson's chi-square over its degrees of freedom."""
    mean = size * np.exp(X @ found.beta)
    dispersion = np.sum((y - mean) ** 2 / np.maximum(mean + mean**2 / psi, 1e-300)) / (len(y) - X.shape[1])
    return replace(found, covariance=dispersion * found.covariance, dispersion=float(dispersion))


@_on_orthonormal_basis
def logit(y: Floats, size: Floats, X: Floats) -> Maximum:
    from statsmodels.genmod.families import Binomial

    beta = _by_statsmodels(np.column_stack([y, size - y]), X, family=Binomial())
    chance, rest = expit(X @ beta), expit(-X @ beta)
    return _at(beta, X, y * rest - (size - y) * chance, size * chance * rest)


@_on_orthonormal_basis
def negative_binomial(y: Floats, size: Floats, X: Floats) -> Maximum:
    """Scan the profile likelihood of psi, which can have several peaks, and polish the highest."""
    profile = _Profile(y, np.log(size), X)
    peaks, slope = [profile.at(math.log(_POISSON_PSI))], functools.cache(profile.slope)
    grid = np.arange(math.log(_MOST_PSI_OVER_MEAN * max(y.mean(), 1)), math.log(_LEAST_PSI), -1.0)
    for upper, lower in itertools.pairwise(grid if y.any() else []):
        if slope(upper) < 0 < slope(lower):
            peaks.append(profile.at(brentq(slope, lower, upper, xtol=1e-10)))
    _, psi, beta = max(peaks, key=lambda peak: peak[0])
    score, curvature = profile.derivatives(beta, psi)
    if psi > _POISSON_PSI / 2:
        return replace(_at(beta, X, score, curvature), extra=psi, at_bound=True)
    # The observed information of beta and log psi together.
    mean = size * np.exp(X @ beta)
    cross = X.T @ (score * mean / (mean + psi))
    bend = polygamma(1, psi) - polygamma(1, y + psi) - mean / (psi * (mean + psi)) - score / (psi * (mean + psi))
    found = _at(beta, X, score, curvature)
    shift = found.covariance @ cross
    variance = 1 / (psi**2 * bend.sum() - cross @ shift)
    covariance = found.covariance + variance * np.outer(shift, shift)
    return replace(found, covariance=covariance, extra=psi, log_extra_se=float(np.sqrt(variance)))


def quasi_negative_binomial(y: Floats, size: Floats, X: Floats) -> Maximum:
    """For amounts, which in a large unit vary less than the Poisson floor of the variance."""
    found = negative_binomial(y, size, X)
    return scaled(found, y, size, X, found.extra)


def negative_binomial_terms(y: Floats, log_mean: Floats, psi: Any) -> Floats:
    """Each log likelihood, in a form that keeps its digits as psi or y grows."""
    log_odds = log_mean - np.log(psi)
    return y * log_expit(log_odds) + psi * log_expit(-log_odds) - betaln(y + 1, psi) - np.log(y + psi)


class _Profile:
    """The negative binomial's likelihood at the best beta for each psi. In beta it is concave."""

    def __init__(self, y: Floats, offset: Floats, X: Floats) -> None:
        self._y, self._offset, self._X = y, offset, X
        self._levels, self._repeats = np.unique(y, return_counts=True)
        self._beta = X.T @ np.full(len(y), np.log((y.sum() + 0.5) / np.exp(offset).sum()))

    def derivatives(self, beta: Floats, psi: float) -> tuple[Floats, Floats]:
        """In eta: the first, and minus the second."""
        log_odds = self._offset + self._X @ beta - math.log(psi)
        share, rest = expit(log_odds), expit(-log_odds)
        return self._y * rest - psi * share, (self._y + psi) * share * rest

    def at(self, log_psi: float) -> tuple[float, float, Floats]:
        """The log likelihood, psi and beta."""
        log_mean, psi = self._settle(math.exp(log_psi)), math.exp(log_psi)
        return negative_binomial_terms(self._y, log_mean, psi).sum(), psi, self._beta

    def slope(self, log_psi: float) -> float:
        psi = math.exp(log_psi)
        mean = np.exp(self._settle(psi))
        rising = self._repeats @ (digamma(self._levels + psi) - digamma(psi))
        return psi * (rising + np.sum((mean - self._y) / (mean + psi) - np.log1p(mean / psi)))

    def _settle(self, psi: float) -> Floats:
        """Newton's method, halving any step that goes too far. Returns the log means."""
        score, curvature = self.derivatives(self._beta, psi)
        for _ in range(100):
            step = _inverse_information(self._X, curvature) @ (self._X.T @ score)
            move = self._X @ step
            gain, share = score @ move, min(1.0, 5 / np.abs(move).max())
            for _ in range(40):
                score, curvature = self.derivatives(self._beta + share * step, psi)
                if score @ move > -gain / 2 or gain < 1e-12:
                    break
                share /= 2
            self._beta = self._beta + share * step
            if gain < 1e-12:
                break
        return self._offset + self._X @ self._beta


def _by_statsmodels(y: Floats, X: Floats, **model: Any) -> Floats:
    from statsmodels.genmod.generalized_linear_model import GLM

    with warnings.catch_warnings(action="ignore"):  # its import turns its own warnings back on
        return GLM(y, X, hasconst=False, **model).fit(maxiter=200, atol=1e-9, rtol=1e-13).params


def _at(beta: Floats, X: Floats, score: Floats, curvature: Floats) -> Maximum:
    covariance, gradient = _inverse_information(X, curvature), X.T @ score
    # Towards an infinite maximum some rows are fitted exactly and lose all their weight.
    # The coefficients that run away are those that the other rows leave free.
    informative = X[np.maximum(curvature, np.abs(score)) > 1e-6]
    coverage, axes = np.linalg.eigh(informative.T @ informative)
    is_short = not gradient @ covariance @ gradient < 1e-3
    return Maximum(beta, covariance, axes[:, (coverage < 1e-12) | is_short])


def _inverse_information(X: Floats, curvature: Floats) -> Floats:
    values, axes = np.linalg.eigh((X.T * curvature) @ X)
    return axes / np.maximum(values, 1e-15 * values[-1] + 1e-300) @ axes.T
