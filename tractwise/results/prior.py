"""Draws from a regression's priors, and the prior predictive check."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.inference.sampling import checked_seed
from tractwise.linalg.colouring import Colour, SparseColouring
from tractwise.report.plots.predictive import draw_prior_check, replications
from tractwise.results.areas import AreaDraws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tractwise.models.priors import Prior
    from tractwise.models.specification import Specification

_VAST = 1e100  # a vague Gamma's draws reach zero and infinity, and their squares must not
_SPARSE_WORK, _DENSE_WORK, _FEWEST_RHOS = 5e5, 3e10, 5  # factorisations times areas, or times their cube


def plot_prior(spec: "Specification", seed: int | None) -> "Figure":
    if not spec.family.has_posterior:
        raise InputError(f"family={spec.family_name!r} has no priors. Use family='poisson_gamma'.")
    rng, count = np.random.default_rng([checked_seed(seed), 8]), replications(len(spec.design.y))
    with np.errstate(over="ignore"):
        data = prior_draws(spec, count, rng).replicates(count, rng)
    return draw_prior_check(data, f"Prior predictive check of the {spec.title}")


def prior_draws(spec: "Specification", count: int, rng: np.random.Generator) -> AreaDraws:
    def draws(prior: "Prior") -> Floats:
        return quantiles(prior, rng.random(count))

    beta = np.column_stack([draws(prior) for prior in spec.priors.coefficients.values()]) @ spec.mixing.T
    named = {name: draws(prior).clip(1 / _VAST)[:, None] for name, prior in spec.priors.parameters.items()}
    extra = named[spec.extra_name] if spec.extra_name else np.ones((1, 1))
    if spec.spatial is None:
        return AreaDraws(spec.family, spec.design, beta, None, extra)
    phi = _effects(spec, count, rng) / np.sqrt(named["tau"])
    return AreaDraws(spec.family, spec.design, beta, lambda rows: phi[:, rows], extra)


def quantiles(prior: "Prior", shares: Floats) -> Floats:
    from scipy import stats

    def truncated(mu: float = 0, sigma: float = 1, lower: float = -np.inf, upper: float = np.inf) -> Any:
        return stats.truncnorm.ppf(shares, (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)

    table: dict[str, Callable[..., Any]] = {
        "Normal": lambda mu=0, sigma=1: stats.norm.ppf(shares, mu, sigma),
        "StudentT": lambda nu, mu=0, sigma=1: stats.t.ppf(shares, nu, mu, sigma),
        "Cauchy": lambda alpha, beta: stats.cauchy.ppf(shares, alpha, beta),
        "Laplace": lambda mu, b: stats.laplace.ppf(shares, mu, b),
        "HalfNormal": lambda sigma=1: sigma * stats.halfnorm.ppf(shares),
        "HalfStudentT": lambda nu, sigma=1: sigma * stats.t.ppf((1 + shares) / 2, nu),
        "HalfCauchy": lambda beta: beta * stats.halfcauchy.ppf(shares),
        "TruncatedNormal": truncated,
        "Exponential": lambda lam=1: stats.expon.ppf(shares) / lam,
        "Gamma": lambda alpha, beta: stats.gamma.ppf(shares, alpha) / beta,
        "InverseGamma": lambda alpha, beta: beta / stats.gamma.isf(shares, alpha),
        "GammaPrecision": lambda alpha, beta: np.sqrt(beta / stats.gamma.isf(shares, alpha)),
        "LogNormal": lambda mu=0, sigma=1: np.exp(stats.norm.ppf(shares, mu, sigma)),
        "Uniform": lambda lower=0, upper=1: lower + (upper - lower) * shares,
        "Beta": lambda alpha, beta: stats.beta.ppf(shares, alpha, beta),
    }
    with np.errstate(divide="ignore", over="ignore"):
        return np.clip(table[prior.name](**prior.parameters), -_VAST, _VAST)


def _effects(spec: "Specification", count: int, rng: np.random.Generator) -> Floats:
    """At tau = 1. Each rho costs a factorisation, so on a large map draws share a few, one from each stratum."""
    spatial, neighbours, size = spec.spatial, spec.inputs.neighbours, len(spec.design.y)
    assert spatial is not None and neighbours is not None
    affordable = _DENSE_WORK / size**3 if neighbours.is_dense else _SPARSE_WORK / size
    strata = int(np.clip(affordable, _FEWEST_RHOS, count))
    rhos = quantiles(spec.priors.parameters["rho"], (np.arange(strata) + rng.random(strata)) / strata)
    at: Callable[[float], Colour]
    if neighbours.is_dense:
        at = partial(_dense_colouring, neighbours.held, neighbours.degree, spatial.order)
    else:
        at = SparseColouring(spatial.matrices(neighbours)).at
    phi, stratum = rng.standard_normal((count, size)), (np.arange(count) + rng.integers(strata)) % strata
    for k, rho in enumerate(rhos.clip(-1 + 1e-6, 1 - 1e-6)):
        phi[stratum == k] = at(rho)(phi[stratum == k])
    return phi


def _dense_colouring(C: Floats, degree: Floats, order: int, rho: float) -> Colour:
    precision = degree[:, None] * np.linalg.matrix_power(np.eye(len(C)) - rho * C / degree[:, None], order)
    root = cholesky(precision, overwrite_a=True)
    return lambda noise: solve_triangular(root, noise.T).T
