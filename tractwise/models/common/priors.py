"""Priors as small printable values, and the table of distributions that they may name."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.special import betaln, log_ndtr

from tractwise.errors import InputError, check_option
from tractwise.inference.densities import Density

_ANY_SIGN = ("mu", "lower", "upper")


class Prior:
    """A distribution under PyMC's name and parameters: `Prior("Gamma", alpha=1, beta=1)`.

    The manual's page on regression lists the distributions.
    """

    def __init__(self, name: str, /, **parameters: float) -> None:
        check_option("prior distribution", name, _DENSITIES)
        signature = inspect.signature(_DENSITIES[name])
        try:
            signature.bind(**parameters)
        except TypeError:
            wanted, given = ", ".join(signature.parameters), ", ".join(parameters) or "nothing"
            raise InputError(f"A {name} prior takes {wanted}, and was given {given}.") from None
        for key, value in parameters.items():
            any_sign = key in _ANY_SIGN or (name, key) == ("Cauchy", "alpha")
            if not isinstance(value, numbers.Real) or not math.isfinite(value) or not (any_sign or float(value) > 0):
                kind = "finite" if any_sign else "positive"
                raise InputError(f"A {name} prior's {key} must be a {kind} number, not {value!r}.")
        self._name, self._parameters = name, {key: float(value) for key, value in parameters.items()}
        self._density = _DENSITIES[name](**self._parameters)

    @property
    def name(self) -> str:
        return self._name

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType(self._parameters)

    def __str__(self) -> str:
        return f"{self.name}({', '.join(f'{key}={value:.4g}' for key, value in self.parameters.items())})"

    def __repr__(self) -> str:
        return f"Prior({', '.join([repr(self.name), *(f'{key}={value!r}' for key, value in self.parameters.items())])})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and (self.name, self._parameters) == (other.name, other._parameters)

    def __hash__(self) -> int:
        return hash((self.name, frozenset(self._parameters.items())))


def density(prior: Prior) -> Density:
    return prior._density


def to_json(prior: Prior) -> dict[str, Any]:
    return {"name": prior.name, "parameters": dict(prior.parameters)}


def from_json(fields: dict[str, Any]) -> Prior:
    return Prior(fields["name"], **fields["parameters"])


def _normal(mu: float = 0, sigma: float = 1) -> Density:
    return Density(centre=mu, scale=sigma, rate=0.5, power=2, constant=-math.log(sigma * math.sqrt(2 * math.pi)))


def _student_t(nu: float, mu: float = 0, sigma: float = 1) -> Density:
    scale = sigma * math.sqrt(nu)
    return Density(centre=mu, scale=scale, tail=(nu + 1) / 2, constant=-betaln(nu / 2, 0.5) - math.log(scale))


def _half(whole: Density) -> Density:
    return whole._replace(lower=0, constant=whole.constant + math.log(2))


def _between(lower: float, upper: float) -> Density:
    if not lower < upper:
        raise InputError(f"A prior's lower bound ({lower:g}) must be below its upper bound ({upper:g}).")
    return Density(lower, upper)


def _uniform(lower: float = 0, upper: float = 1) -> Density:
    return _between(lower, upper)._replace(constant=-math.log(upper - lower))


def _truncated_normal(mu: float = 0, sigma: float = 1, lower: float = -np.inf, upper: float = np.inf) -> Density:
    _between(lower, upper)
    side = -1 if lower > mu else 1  # work in the left tail, where log_ndtr keeps its digits
    small, large = sorted(log_ndtr(side * (bound - mu) / sigma) for bound in (lower, upper))
    whole = _normal(mu, sigma)
    return whole._replace(lower=lower, upper=upper, constant=whole.constant - large - np.log1p(-np.exp(small - large)))


def _gamma_of_power(power: float) -> Callable[[float, float], Density]:
    """The density of x when x^power is Gamma(alpha, beta)."""

    def build(alpha: float, beta: float) -> Density:
        constant = alpha * math.log(beta) - math.lgamma(alpha) + math.log(abs(power))
        return Density(lower=0, log_x=alpha * power - 1, rate=beta, power=power, constant=constant)

    return build


def _log_normal(mu: float = 0, sigma: float = 1) -> Density:
    return Density(0, scale=math.exp(mu), log_x=-1, log_square=0.5 / sigma**2, constant=_normal(0, sigma).constant)


_DENSITIES: dict[str, Callable[..., Density]] = {
    "Normal": _normal,
    "StudentT": _student_t,
    "Cauchy": lambda alpha, beta: _student_t(1, alpha, beta),
    "Laplace": lambda mu, b: Density(centre=mu, scale=b, rate=1, constant=-math.log(2 * b)),
    "HalfNormal": lambda sigma=1: _half(_normal(0, sigma)),
    "HalfStudentT": lambda nu, sigma=1: _half(_student_t(nu, 0, sigma)),
    "HalfCauchy": lambda beta: _half(_student_t(1, 0, beta)),
    "TruncatedNormal": _truncated_normal,
    "Exponential": lambda lam=1: _gamma_of_power(1)(1, lam),
    "Gamma": _gamma_of_power(1),
    "InverseGamma": _gamma_of_power(-1),
    "GammaPrecision": _gamma_of_power(-2),  # for an sd whose 1 / sd^2 is Gamma; not one of PyMC's
    "LogNormal": _log_normal,
    "Uniform": _uniform,
    "Beta": lambda alpha, beta: Density(0, 1, log_x=alpha - 1, log_rest=beta - 1, constant=-betaln(alpha, beta)),
}


def by_name(given: Any, what: str, names: Sequence[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dict from names to tw.Prior, not a {type(given).__name__}.")
    for name in given:
        check_option(f"name in {what}", name, names)
    return dict(given)
