"""A regression's priors as draws and as densities, and the prior predictive check."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tractwise.arrays import Flags, Floats
from tractwise.errors import InputError
from tractwise.inference.latent import Role
from tractwise.inference.sampling import checked_seed
from tractwise.models.common.prior_laws import VAST, log_density, quantiles
from tractwise.models.common.priors import Prior, density
from tractwise.models.effects.base import total
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.areas import AreaDraws
from tractwise.report.plots.predictive import draw_prior_check, replications

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_SPARSE_WORK, _DENSE_WORK, _FEWEST_RHOS = 5e5, 3e10, 5  # factorisations times areas, or times their cube
_FEWEST_SHOWN = 100  # values of a rho or share whose own draws are looked at


def plot_prior(spec: Specification, seed: int | None) -> "Figure":
    if not spec.family.has_posterior:
        raise InputError(f"family={spec.family_name!r} has no priors. Use family='poisson_gamma'.")
    rng, count = np.random.default_rng([checked_seed(seed), 8]), replications(len(spec.design.y))
    with np.errstate(over="ignore"):
        data = prior_draws(spec, count, rng).replicates(count, rng)
    return draw_prior_check(data, f"Prior predictive check of the {spec.title}")


def prior_draws(spec: Specification, count: int, rng: np.random.Generator) -> AreaDraws:
    return _drawn(spec, count, rng, _FEWEST_RHOS)[1]


def prior_sample(spec: Specification, count: int, rng: np.random.Generator) -> tuple[dict[str, Floats], Floats]:
    """By draw, the graph's variables, and the informative rows' outcomes that follow from them."""
    named, areas = _drawn(spec, count, rng, _FEWEST_SHOWN)
    noise = next((named[own.name] for own in spec.unknowns if own.role is Role.NOISE), None)
    if noise is not None:
        named["e"] = errors = noise * rng.standard_normal((count, len(spec.design.y)))
        phi = total([*([areas.phi] if areas.phi else []), lambda rows: errors[:, rows]])
        family, extra = spec.family.given_error(areas.extra)
        areas = replace(areas, family=family, phi=phi, extra=np.atleast_2d(extra))
    return named, areas.replicates(count, rng).simulated


def log_priors(spec: Specification, draws: dict[str, Floats]) -> dict[str, Floats]:
    """Of draws by chain. A coefficient's is that of the element of b which has its prior."""
    b = draws["beta"] @ np.linalg.inv(spec.mixing).T
    b = b + draws["rho"][..., None] * spec.lag_shift if spec.lags_outcome else b
    terms = [log_density(prior, b[..., j]) for j, prior in enumerate(spec.priors.coefficients.values())]
    named = {name: log_density(prior, draws[name]) for name, prior in spec.priors.parameters.items()}
    return {"beta": np.dstack(terms)} | named


def _drawn(
    spec: Specification, count: int, rng: np.random.Generator, fewest: int
) -> tuple[dict[str, Floats], AreaDraws]:
    def draws(prior: Prior) -> Floats:
        return quantiles(prior, rng.random(count))

    def strata(name: str) -> list[tuple[float, Flags]]:
        found = _strata(spec, name, count, rng, fewest)
        for value, chosen in found:
            named[name][chosen] = value
        return found

    beta = np.column_stack([draws(prior) for prior in spec.priors.coefficients.values()]) @ spec.mixing.T
    named = {name: draws(prior).clip(1 / VAST)[:, None] for name, prior in spec.priors.parameters.items()}
    extra = np.hstack([named[name] for name in spec.extra_names] or [np.ones((1, 1))])
    if spec.lag:
        errors = extra * rng.standard_normal((count, len(spec.design.y)))
        areas = _with_lag(spec, beta.copy(), errors, strata("rho"))
        return named | {"beta": areas.beta, "beta_unlagged": beta}, areas
    for effect in spec.effects:
        for unknown in (own for own in effect.unknowns((1.0, 1.0)) if own.shapes):
            strata(unknown.name)
        drawn = effect.coloured(rng.standard_normal((count, effect.size)), *(named[name] for name in effect.parameters))
        named |= dict(zip(effect.variables, np.hsplit(drawn, len(effect.variables)), strict=True))
    phi = total([effect.by_row(spec.design, named) for effect in spec.effects])
    return named | {"beta": beta}, AreaDraws(spec.family, spec.design, beta, phi, extra)


def _with_lag(spec: Specification, beta: Floats, phi: Floats, rhos: list[tuple[float, Flags]]) -> AreaDraws:
    """The errors `phi` spread over the map too, so they go in with the effects and none is left to add."""
    assert spec.lag is not None
    for rho, chosen in rhos:
        beta[chosen] -= rho * spec.mixing @ spec.lag_shift
        mu = beta[chosen] @ spec.design.X.T
        phi[chosen] = spec.lag.process.solve(rho, (mu + phi[chosen]).T).T - mu
    return AreaDraws(spec.family, spec.design, beta, lambda rows: phi[:, rows], np.zeros((len(beta), 1)))


def _strata(
    spec: Specification, name: str, count: int, rng: np.random.Generator, fewest: int
) -> list[tuple[float, Flags]]:
    """Each rho or share costs a factorisation, so a large map takes a few, one from each stratum of the prior."""
    size, dense = len(spec.inputs.areas), spec.inputs.neighbours and spec.inputs.neighbours.is_dense
    strata, prior = (
        int(np.clip(_DENSE_WORK / size**3 if dense else _SPARSE_WORK / size, fewest, count)),
        spec.priors.parameters[name],
    )
    shares = rng.random(strata)
    values = quantiles(prior, shares if strata == count else (np.arange(strata) + shares) / strata)
    stratum, (lower, upper) = (rng.permutation(count) + rng.integers(strata)) % strata, density(prior)[:2]
    return [(value, stratum == k) for k, value in enumerate(values.clip(lower + 1e-6, upper - 1e-6))]
