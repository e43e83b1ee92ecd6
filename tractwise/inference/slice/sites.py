"""The log likelihood of one area, less the terms that eta does not enter."""

import functools
from typing import Any

import numba
import numpy as np

from tractwise.inference import likelihoods
from tractwise.linalg.compiled import callback, kernel


@functools.cache
def compiled_site(likelihood: likelihoods.Likelihood) -> Any:
    """A likelihood that has no quick form in `_SITES` is evaluated on a map of one area."""
    signature = numba.float64(*[numba.float64] * 4)
    if likelihood in _SITES:
        return callback(_SITES[likelihood], signature)
    whole = numba.njit(likelihood, error_model="numpy")

    def site(y: float, trials: float, eta: float, extra: float) -> float:
        one = np.ones(1)
        outcome = likelihoods.Outcome(y * one, trials * one, one, y * one, one, 0.0)
        return whole(outcome, eta * one, extra, np.empty(1), np.empty(1), True)

    return numba.cfunc(signature)(site)


def _normal_site(y: float, _: float, eta: float, sigma: float) -> float:
    return -(((y - eta) / sigma) ** 2) / 2


def _poisson_site(y: float, _: float, eta: float, __: float) -> float:
    return y * eta - np.exp(eta)


def _binomial_site(y: float, trials: float, eta: float, _: float) -> float:
    return y * eta - trials * _log_sum(eta, 1.0)


def _negative_binomial_site(y: float, _: float, eta: float, psi: float) -> float:
    return y * eta - (y + psi) * _log_sum(eta, psi)


@kernel
def _log_sum(eta: float, other: float) -> float:
    """log(1 + exp(eta) / other)."""
    return np.log1p(np.exp(eta) / other) if eta < 500 else eta - np.log(other)


_SITES: dict[Any, Any] = {
    likelihoods.normal: _normal_site,
    likelihoods.poisson: _poisson_site,
    likelihoods.binomial: _binomial_site,
    likelihoods.negative_binomial: _negative_binomial_site,
}
