"""The families of outcome: one small class each, the table of them, and the options that choose one."""

from functools import cache
from typing import Any

from tractwise.errors import InputError
from tractwise.models.families.base import Family, Unknown
from tractwise.models.families.binomial import Binomial, BinomialWithError
from tractwise.models.families.normal import Normal
from tractwise.models.families.poisson import (
    ContinuousPoissonGamma,
    Poisson,
    PoissonGamma,
    PoissonLognormal,
    QuasiPoisson,
)
from tractwise.models.families.zero_inflated import ZeroInflated

__all__ = ["FAMILIES", "VARIANTS", "Family", "Unknown", "check_size_options", "checked_variant", "family_of"]

FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "poisson": Poisson(),
    "quasi_poisson": QuasiPoisson(),
    "poisson_gamma": PoissonGamma(),
    "poisson_lognormal": PoissonLognormal(),
    "binomial": Binomial(),
}

# By the option of `tw.Regression` that asks for one: the family that it varies, and what that becomes.
VARIANTS: dict[str, tuple[str, Family]] = {
    "continuous": ("poisson_gamma", ContinuousPoissonGamma()),
    "independent_error": ("binomial", BinomialWithError()),
}


def family_of(name: str, variant: str | None, zero_inflated: bool = False) -> Family:
    family = VARIANTS[variant][1] if variant else FAMILIES[name]
    if not isinstance(zero_inflated, bool):
        raise InputError(f"zero_inflated must be True or False, not {zero_inflated!r}.")
    if zero_inflated and family.law is None:
        raise InputError(
            f"zero_inflated=True needs the probabilities of whole counts, which family={name!r}"
            f"{f' with {variant}=True' if variant else ''} does not have. "
            "Use family='poisson', 'poisson_gamma', 'poisson_lognormal' or 'binomial' on counts."
        )
    return _inflated(family) if zero_inflated else family


@cache
def _inflated(family: Family) -> Family:
    return ZeroInflated(family)


def checked_variant(family: str, asked: dict[str, Any]) -> str | None:
    for option, value in asked.items():
        if not isinstance(value, bool):
            raise InputError(f"{option} must be True or False, not {value!r}.")
        if value and family != VARIANTS[option][0]:
            raise InputError(f"{option}=True is an option of family={VARIANTS[option][0]!r}, not of {family!r}.")
    return next((option for option, value in asked.items() if value), None)


def check_size_options(family: str, sizes: dict[str, Any]) -> None:
    wanted = FAMILIES[family].size_option
    for option, column in sizes.items():
        if column is not None and option != wanted:
            instead = f"Use {wanted}= instead." if wanted else "Model the rate itself, or choose a count family."
            raise InputError(f"family={family!r} takes no {option}. {instead}")
