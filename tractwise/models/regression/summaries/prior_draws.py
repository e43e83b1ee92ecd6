"""Draws from a regression's priors, and the prior predictive check."""

from typing import TYPE_CHECKING

import numpy as np

from tractwise.arrays import Flags, Floats
from tractwise.errors import InputError
from tractwise.inference.densities import Density
from tractwise.inference.sampling import checked_seed
from tractwise.models.common.priors import Prior, density
from tractwise.models.effects.base import total
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.areas import AreaDraws
from tractwise.report.plots.predictive import draw_prior_check, replications

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_VAST = 1e100  # a vague Gamma's draws reach zero and infinity, and their squares must not
_SPARSE_WORK, _DENSE_WORK, _FEWEST_RHOS = 5e5, 3e10, 5  # factorisations times areas, or times their cube


def plot_prior(spec: Specification, seed: int | None) -> "Figure":
    if not spec.family.has_posterior:
        raise InputError(f"family={spec.family_name!r} has no priors. Use family='poisson_gamma'.")
    rng, count = np.random.default_rng([checked_seed(seed), 8]), replications(len(spec.design.y))
    with np.errstate(over="ignore"):
        data = prior_draws(spec, count, rng).replicates(count, rng)
    return draw_prior_check(data, f"Prior predictive check of the {spec.title}")


def prior_draws(spec: Specification, count: int, rng: np.random.Generator) -> AreaDraws:
    def draws(prior: Prior) -> Floats:
        return quantiles(prior, rng.random(count))

    beta = np.column_stack([draws(prior) for prior in spec.priors.coefficients.values()]) @ spec.mixing.T
    named = {name: draws(prior).clip(1 / _VAST)[:, None] for name, prior in spec.priors.parameters.items()}
    extra = np.hstack([named[name] for name in spec.extra_names] or [np.ones((1, 1))])
    if spec.lag:
        return _with_lag(spec, beta, extra, rng)
    for effect in spec.effects:
        for unknown in (own for own in effect.unknowns((1.0, 1.0)) if own.shapes):
            for value, chosen in _strata(spec, unknown.name, count, rng):
                named[unknown.name][chosen] = value
        drawn = effect.coloured(rng.standard_normal((count, effect.size)), *(named[name] for name in effect.parameters))
        named[effect.variables[0]] = drawn[:, : len(effect.labels)]
    phi = total([effect.by_row(spec.design, named) for effect in spec.effects])
    return AreaDraws(spec.family, spec.design, beta, phi, extra)


def quantiles(prior: Prior, shares: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return np.clip(_inverse_cdf(density(prior), shares), -_VAST, _VAST)


def _inverse_cdf(density: Density, shares: Floats) -> Floats:
    """The terms that a density has say which law it is, so the priors need no second list."""
    from scipy import stats

    lower, upper, centre, scale, _, log_x, log_rest, rate, power, tail, log_square = density
    ends = (np.array([lower, upper]) - centre) / scale
    if log_square:
        return scale * np.exp(stats.norm.ppf(shares) / np.sqrt(2 * log_square))
    if tail:
        freedom = 2 * tail - 1
        first, last = stats.t.cdf(ends * np.sqrt(freedom), freedom)
        return centre + scale / np.sqrt(freedom) * stats.t.ppf(first + (last - first) * shares, freedom)
    if not rate:
        return lower + (upper - lower) * stats.beta.ppf(shares, log_x + 1, log_rest + 1)
    if power == 2:
        return stats.truncnorm.ppf(shares, *ends, centre, scale)
    if lower == 0:  # x^power is a Gamma
        return (stats.gamma.ppf(shares if power > 0 else 1 - shares, (log_x + 1) / power) / rate) ** (1 / power)
    return stats.laplace.ppf(shares, centre, scale)


def _with_lag(spec: Specification, beta: Floats, sigma: Floats, rng: np.random.Generator) -> AreaDraws:
    """The errors spread over the map too, so they go in with the effects and none is left to add."""
    assert spec.lag is not None
    X, phi = spec.design.X, sigma * rng.standard_normal((len(beta), len(spec.design.y)))
    for rho, chosen in _strata(spec, "rho", len(beta), rng):
        beta[chosen] -= rho * spec.mixing @ spec.lag_shift
        mu = beta[chosen] @ X.T
        phi[chosen] = spec.lag.process.solve(rho, (mu + phi[chosen]).T).T - mu
    return AreaDraws(spec.family, spec.design, beta, lambda rows: phi[:, rows], 0 * sigma)


def _strata(spec: Specification, name: str, count: int, rng: np.random.Generator) -> list[tuple[float, Flags]]:
    """Each rho or share costs a factorisation, so a large map takes a few, one from each stratum of the prior."""
    size, dense = len(spec.inputs.areas), spec.inputs.neighbours and spec.inputs.neighbours.is_dense
    strata, prior = (
        int(np.clip(_DENSE_WORK / size**3 if dense else _SPARSE_WORK / size, _FEWEST_RHOS, count)),
        spec.priors.parameters[name],
    )
    values = quantiles(prior, (np.arange(strata) + rng.random(strata)) / strata)
    stratum, (lower, upper) = (np.arange(count) + rng.integers(strata)) % strata, density(prior)[:2]
    return [(value, stratum == k) for k, value in enumerate(values.clip(lower + 1e-6, upper - 1e-6))]
