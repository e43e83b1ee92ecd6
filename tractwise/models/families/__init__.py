"""The families of outcome: one small class each, and the table of them."""

from tractwise.models.families.base import VAGUE, Family, Unknown, check_sampled
from tractwise.models.families.binomial import Binomial, BinomialWithError
from tractwise.models.families.normal import Normal
from tractwise.models.families.poisson import (
    ContinuousPoissonGamma,
    Poisson,
    PoissonGamma,
    PoissonLognormal,
    QuasiPoisson,
)

__all__ = ["FAMILIES", "VAGUE", "VARIANTS", "Family", "Unknown", "check_sampled"]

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
