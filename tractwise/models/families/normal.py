"""The normal family."""

import math
from typing import Any

import numpy as np
from scipy.special import fdtrc

from tractwise.arrays import Floats
from tractwise.data.design import Design, spans_constant
from tractwise.errors import InputError
from tractwise.inference import likelihoods, ml
from tractwise.inference.latent import Role
from tractwise.models.common.priors import Prior
from tractwise.models.families.base import VAGUE, Extra, Family, Unknown


class Normal(Family):
    title = "Normal"
    equation = "{y} ~ Normal(eta, sigma)"
    link = "identity"
    likelihood = staticmethod(likelihoods.normal)
    maximise = staticmethod(ml.least_squares)
    outcome_type = float
    can_be_lagged = True

    def check(self, design: Design, size: str | None) -> None:
        if design.observed.any() and np.ptp(design.y[design.observed]) == 0:
            raise InputError(f"The outcome {design.outcome!r} is constant, so there is nothing to explain.")

    def unknowns(self, scale: float) -> tuple[Unknown, ...]:
        default, crimestat = Prior("HalfNormal", sigma=2 * scale), Prior("GammaPrecision", **VAGUE)
        return (Unknown("sigma", Role.DISPERSION, "sd of the independent error", default, crimestat, 0.7 * scale, 2),)

    def rough_eta(self, y: Any, size: Any) -> Any:
        return y / size

    def scales(self, design: Design) -> tuple[float, float]:
        y, X = design.y[design.observed], design.X[design.observed]
        basis = np.linalg.qr(X / np.linalg.norm(X, axis=0))[0]
        residual = math.sqrt(np.sum((y - basis @ (basis.T @ y)) ** 2) / max(len(y) - X.shape[1], 1))
        if residual < 1e-10 * y.std():
            raise InputError(f"The terms reproduce {design.outcome!r} exactly, which leaves no error. Remove a term.")
        return float(y.std()), residual

    def constant(self, y: Floats, size: Floats) -> Floats:
        return np.full(len(y), -math.log(2 * math.pi) / 2)

    def observe(self, pm: Any, name: str, mean: Any, trials: Any, extra: Any, **data: Any) -> Any:
        return pm.Normal(name, mean, extra, **data)

    def rate(self, eta: Floats, extra: Extra) -> Floats:
        return eta

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        return np.ones_like(mean)

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return self.constant(y, size) - np.log(extra) - ((y - eta) / extra) ** 2 / 2

    def integrated(self, y: Floats, size: Floats, eta: Floats, variance: Extra, extra: Extra) -> Floats:
        return self.log_likelihood(y, size, eta, np.sqrt(extra**2 + variance))

    def deviance(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return (y - eta) ** 2

    def draw(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Any:
        return rng.normal(eta, extra)

    def tests(self, design: Design, statistics: dict[str, float], extra: Extra) -> dict[str, float]:
        """Up. 2.16 and 2.17. Without an intercept, the total is taken about zero."""
        y, freedom = design.y[design.observed], statistics["degrees_of_freedom"]
        level = spans_constant(design.X[design.observed])
        unexplained = statistics["deviance"] / np.sum((y - level * y.mean()) ** 2)
        tests: dict[str, float] = {
            "r_squared": 1 - unexplained,
            "adjusted_r_squared": 1 - unexplained * (len(y) - level) / freedom,
        }
        if (used := len(y) - level - freedom) > 0:
            f = (1 / unexplained - 1) * freedom / used
            tests |= {"f": f, "f_p": fdtrc(used, freedom, f)}
        return tests
