"""A regression's priors: the scaled defaults, CrimeStat's, and the user's own over them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tractwise.data.design import INTERCEPT, Design
from tractwise.errors import InputError, check_option
from tractwise.inference.latent import RANGES
from tractwise.models.common.priors import Prior, by_name, density
from tractwise.models.families import Family, Unknown

_SLOPE_WIDTH, _INTERCEPT_WIDTH = 2.5, 5.0


@dataclass(frozen=True)
class Priors:
    coefficients: dict[str, Prior]
    centred: bool  # the intercept's prior is on eta at the covariates' means, not at zero
    parameters: dict[str, Prior]


def resolve(given: Any, design: Design, family: Family, unknowns: Sequence[Unknown]) -> Priors:
    if isinstance(given, str):
        check_option("priors", given, ["crimestat"])
        coefficients = dict.fromkeys(design.terms, Prior("Normal", mu=0, sigma=10))
        return Priors(coefficients, False, {unknown.name: unknown.crimestat for unknown in unknowns})
    own = by_name({} if given is None else given, "priors", ["beta", *(unknown.name for unknown in unknowns)])
    beta = own.pop("beta", {})
    beta = (
        dict.fromkeys(design.terms, beta) if isinstance(beta, Prior) else by_name(beta, "priors['beta']", design.terms)
    )
    for name, prior in (*own.items(), *beta.items()):
        if not isinstance(prior, Prior):
            raise InputError(f"The prior of {name!r} must be a tw.Prior, such as tw.Prior('Normal', mu=0, sigma=1).")
    parameters = {unknown.name: own.get(unknown.name, unknown.default) for unknown in unknowns}
    for unknown in unknowns:
        _check_range(unknown, parameters[unknown.name])
    centred = INTERCEPT in design.terms and INTERCEPT not in beta
    return Priors(default_coefficients(design, family) | beta, centred, parameters)


def default_coefficients(design: Design, family: Family) -> dict[str, Prior]:
    """Normal priors in which one sd of a covariate may move eta by a few of its own."""
    X, y, size = (
        values[design.informative] for values in (design.X, with_ranges_filled(design, family).y, design.size)
    )
    level, scale = family.rough_eta(y.sum(), size.sum()), family.scales(design)[0]
    is_intercept = np.array(design.terms) == INTERCEPT
    widths = scale * np.where(is_intercept, _INTERCEPT_WIDTH, _SLOPE_WIDTH / np.where(is_intercept, 1, X.std(0)))
    # Without an intercept the other terms must carry the overall level, and with it the exposure's unit.
    carriers = is_intercept if is_intercept.any() else np.linalg.lstsq(X * widths, np.ones(len(X)))[0] * widths
    return {
        term: Prior("Normal", mu=level * carrier + 0.0, sigma=width)
        for term, carrier, width in zip(design.terms, carriers, widths, strict=True)
    }


def with_ranges_filled(design: Design, family: Family) -> Design:
    """With each suppressed count at the middle of its range, which is good enough for a scale or a first guess."""
    if design.suppressed is None:
        return design
    middle = (design.suppressed.low + design.suppressed.high) / 2
    most = design.size if family.size_option == "trials" else np.inf
    return replace(design, y=np.where(design.censored, np.minimum(middle, most), design.y))


def _check_range(unknown: Unknown, prior: Prior) -> None:
    lower, upper = RANGES[unknown.role]
    example = "Beta or Uniform" if np.isfinite(upper) else "Gamma or HalfNormal"
    if density(prior).lower < lower or density(prior).upper > upper:
        raise InputError(
            f"{unknown.name} lies between {lower:g} and {upper:g}, and {prior} does not. Use a prior such as {example}."
        )
