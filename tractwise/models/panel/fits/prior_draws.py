"""A panel's priors, as draws and as densities."""

from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.inference.eis.counts import leading
from tractwise.inference.eis.process import Process
from tractwise.inference.eis.start import EDGE
from tractwise.models.common.prior_laws import VAST, log_density, quantiles
from tractwise.models.common.priors import Prior
from tractwise.models.panel.spec.priors import LAGS, SIGMAS, Priors
from tractwise.models.panel.spec.specification import PanelInputs

_FLAT, _NORMAL, _HALF_NORMAL = Prior("Uniform", lower=-1, upper=1), Prior("Normal"), Prior("HalfNormal")
_BATCH, _MOST_BATCHES = 10_000, 200  # of candidates for kappa and rho


def prior_draws(spec: PanelInputs, count: int, rng: np.random.Generator, dense: bool) -> tuple[dict[str, Any], Floats]:
    """By draw, the variables, and the counts of the modelled periods' observed cells.

    Unless it is `dense`, the unconditional start is the iterative solver's approximation.
    """
    priors, counts, named = spec.priors, spec.counts, _lags(spec.priors, count, rng)
    for name, prior in _scales(spec).items():
        named[name] = quantiles(prior, rng.random(count)).clip(1 / VAST) * _scale(priors, name, named["kappa"])
    standard = np.column_stack([quantiles(prior, rng.random(count)) for prior in _coefficients(priors)])
    lags = named["kappa"][:, None], named["rho"][:, None]
    beta = (priors.centres(*lags) + priors.widths(*lags) * standard) @ np.linalg.inv(priors.whitening).T
    theta, states = np.column_stack([named[name] for name in (*LAGS, *SIGMAS) if name in named]), []
    for own, slopes in zip(theta, beta, strict=True):
        process = Process(counts, np.concatenate([leading(counts, own), slopes]), dense and spec.unconditional)
        states.append(process.colour(process.drift + rng.standard_normal(process.drift.shape))[..., 0])
    paths, seen = np.array(states), ~np.isnan(spec.observed[spec.first :])
    extra = next((named[name][:, None] for name in spec.extra_names), 1.0)
    y = spec.family.draw(rng, spec.size[spec.first :][seen], paths[:, int(spec.stationary) : -1][:, seen], extra)
    named |= priors.free_variables(beta, named["kappa"], named["rho"])
    ends = {"tau": paths[:, -1].copy(), "lambda_start": paths[:, 0].copy()}
    return named | ends | {"beta": beta[:, : len(spec.terms)], "mu_xi": beta[:, -1]}, y


def log_priors(spec: PanelInputs, draws: dict[str, Floats]) -> dict[str, Floats]:
    """A default prior whose width follows kappa is scored on its standard scale. Power-scaling then changes that
    prior's width, and leaves kappa's own flat.

    Priors that the user gave kappa or rho lack the constant that comes of cutting them off.
    """
    priors, kappa, rho = spec.priors, draws["kappa"], draws["rho"]
    found = {"kappa": -np.log(2 - 2 * abs(rho)), "rho": np.log1p(-abs(rho))}
    if priors.lags:
        found = {name: log_density(priors.lags.get(name, _FLAT), draws[name]) for name in LAGS}
    for name, prior in _scales(spec).items():
        found[name] = log_density(prior, draws[name] / _scale(priors, name, kappa))
    standard = priors.standardised(np.dstack([draws[name] for name in ("beta", "mu_xi") if name in draws]), kappa, rho)
    terms = np.dstack([log_density(own, standard[..., j]) for j, own in enumerate(_coefficients(priors))])
    return found | {"beta": terms[..., : len(spec.terms)]} | ({"mu_xi": terms[..., -1]} if spec.unconditional else {})


def _lags(priors: Priors, count: int, rng: np.random.Generator) -> dict[str, Floats]:
    """From the product of their priors, where the process is stationary."""
    kept = np.empty((2, 0))
    for _ in range(_MOST_BATCHES):
        pairs = np.array([quantiles(priors.lags.get(name, _FLAT), rng.random(max(count, _BATCH))) for name in LAGS])
        if (kept := np.hstack([kept, pairs[:, np.abs(pairs).sum(0) < EDGE]])).shape[1] >= count:
            return dict(zip(LAGS, kept[:, :count], strict=True))
    raise InputError(
        "The priors of kappa and rho have almost none of their mass where |kappa| + |rho| < 1, so they cannot be drawn "
        "from. Centre them inside that region."
    )


def _scales(spec: PanelInputs) -> dict[str, Prior]:
    """The priors of the sigmas and of the family's own parameter, before `_scale`."""
    usual = {name: _HALF_NORMAL for name in SIGMAS if name in spec.parameters}
    usual |= {own.name: own.default for own in spec.family.unknowns(1.0)}
    return {name: spec.priors.parameters.get(name, prior) for name, prior in usual.items()}


def _scale(priors: Priors, name: str, kappa: Floats) -> Any:
    return priors.sigma_scale(name, kappa) if name in SIGMAS else 1.0


def _coefficients(priors: Priors) -> list[Prior]:
    return [priors.coefficients.get(j, _NORMAL) for j in range(len(priors.whitening))]
