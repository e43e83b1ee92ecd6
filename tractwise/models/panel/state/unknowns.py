"""The parameters that the engine samples, whose priors are independent, and the panel's own from them.

The stationary region is a square in kappa + rho and kappa - rho, and each sigma is sampled on its prior's scale. Where
kappa or rho has a prior of its own, the engine samples rho, and how far kappa lies along the range that rho leaves it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.densities import Density, constrain_all
from tractwise.inference.eis.start import EDGE
from tractwise.inference.latent import Parameter, Role
from tractwise.inference.traced import Functions
from tractwise.models.common.prior_laws import log_density
from tractwise.models.common.priors import Prior, density
from tractwise.models.panel.spec.priors import SIGMAS, Priors
from tractwise.models.panel.spec.specification import PanelInputs

_HALF_NORMAL = Prior("HalfNormal", sigma=1)
_TRADING = ("sigma_tau", "sigma_e")  # the sigmas that can stand in for another variance
# The state's quadratic form is a sum of terms that cancel, and their rounding grows as 1 / sigma^2. Far below this it
# could pass for a high density and trap a chain, so a wall that rises faster keeps those two sigmas above it.
_LEAST_SIGMA = 1e-4


@dataclass(frozen=True)
class Unknowns:
    priors: Priors
    parameters: tuple[Parameter, ...]

    @classmethod
    def of(cls, spec: PanelInputs, priors: Priors) -> "Unknowns":
        if priors.lags:
            lower, upper = priors.rho_range
            flat = Density(lower, upper, constant=-np.log(upper - lower))
            lags = Parameter("place", Role.SHARE, Density(0, 1), 0.7), Parameter("rho", Role.RHO, flat, 0.2)
        else:  # beyond the edge the graph's start is no longer the process's own, and has no sparse form
            flat = Density(-EDGE, EDGE, constant=-np.log(2))
            lags = Parameter("sum", Role.RHO, flat, 0.6), Parameter("difference", Role.RHO, flat, 0.2)
        sigmas = [
            Parameter(name, Role.SD, density(priors.parameters.get(name, _HALF_NORMAL)), 0.3, 2 * (name in _TRADING))
            for name in SIGMAS
            if name in spec.parameters
        ]
        of_family = [
            Parameter(own.name, own.role, density(priors.parameters.get(own.name, own.default)), 20, own.variance_power)
            for own in spec.family.unknowns(1.0)
        ]
        return cls(priors, tuple(map(_within_range, (*lags, *sigmas, *of_family))))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(own.name for own in self.parameters)

    @property
    def start(self) -> dict[str, Any]:
        """As they are reported."""
        return self.reported({own.name: own.start for own in self.parameters})

    def starting_at(self, theta: Floats) -> "Unknowns":
        """`theta` is on the engine's scale. A start stays far enough inside its range to be mapped back."""
        pairs = zip(self.parameters, np.clip(theta, -20, 20), strict=True)
        moved = (own._replace(start=float(constrain_all(own.prior, free))) for own, free in pairs)
        return replace(self, parameters=tuple(moved))

    def reported(self, drawn: Mapping[str, Any]) -> dict[str, Any]:
        first, second = (drawn[name] for name in self.names[:2])
        if self.priors.lags:
            lower, upper = self.priors.kappa_range(second)
            kappa, rho = lower + first * (upper - lower), second
        else:
            kappa, rho = (first + second) / 2, (first - second) / 2
        sigmas = {name: drawn[name] * self.priors.sigma_scale(name, kappa) for name in SIGMAS if name in drawn}
        return {"kappa": kappa, "rho": rho} | {name: drawn[name] for name in self.names[2:]} | sigmas

    def log_prior(self, functions: Functions, values: Mapping[str, Any]) -> Any:
        """What the parameters' own densities leave out."""
        wall = -sum((_LEAST_SIGMA / values[name]) ** 8 for name in _TRADING)
        if not self.priors.lags:
            return wall
        lower, upper = self.priors.kappa_range(values["rho"])
        own = (log_density(prior, values[name], functions.log) for name, prior in self.priors.lags.items())
        return wall + sum(own) + functions.log(upper - lower)


def _within_range(parameter: Parameter) -> Parameter:
    (lower, upper), start = parameter.prior[:2], parameter.start
    if lower < start < upper:
        return parameter
    return parameter._replace(start=(lower + upper) / 2 if np.isfinite(upper) else lower + start)
