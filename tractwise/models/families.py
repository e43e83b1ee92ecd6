"""The families of outcome: one small class each, and the table of them.

Here `eta` is X beta + phi, without the exposure, and `extra` is the family's own parameter.
"""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, gammaln, log_expit, logit, wrightomega, xlogy

from tractwise.arrays import Floats
from tractwise.data.columns import check_counts, refuse
from tractwise.data.design import Design
from tractwise.errors import InputError
from tractwise.inference import likelihoods
from tractwise.inference.latent import Role
from tractwise.models.priors import Prior

type Extra = Floats | float


class Unknown(NamedTuple):
    """A parameter other than a coefficient."""

    name: str
    role: Role
    meaning: str
    default: Prior
    crimestat: Prior
    start: float
    variance_power: int = 0


VAGUE = {"alpha": 0.01, "beta": 0.01}


class Family:
    title: ClassVar[str]
    equation: ClassVar[str]
    size_option: ClassVar[str | None] = None  # the argument that gives each area's size
    ratio: ClassVar[str | None] = None  # what exp(coefficient) is called
    likelihood: ClassVar[Any]

    def check(self, design: Design, size: str | None) -> None:
        """Refuse an outcome that the family cannot have produced."""

    def unknowns(self, scale: float) -> tuple[Unknown, ...]:
        return ()

    def offset(self, size: Floats) -> Floats:
        return np.zeros(len(size))

    def rough_eta(self, y: Any, size: Any) -> Any:
        """An eta near the one that would give y."""
        raise NotImplementedError

    def scales(self, design: Design) -> tuple[float, float]:
        """How much eta can be expected to vary in all, and beyond the covariates."""
        return 1.0, 1.0

    def constant(self, y: Floats, size: Floats) -> Floats:
        """The part of the log likelihood that no parameter enters."""
        raise NotImplementedError

    def observe(self, pm: Any, eta: Any, size: Floats, extra: Any, **data: Any) -> None:
        """Add the outcome to the PyMC graph. Here eta holds the offset and any independent error."""
        raise NotImplementedError

    def rate(self, eta: Floats, extra: Extra) -> Floats:
        """The expected outcome for each unit of size."""
        raise NotImplementedError

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        """The variance function that scales Pearson's residuals."""
        raise NotImplementedError

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        raise NotImplementedError

    def deviance(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Any:
        raise NotImplementedError


class Normal(Family):
    title = "Normal"
    equation = "{y} ~ Normal(eta, sigma)"
    likelihood = staticmethod(likelihoods.normal)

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

    def observe(self, pm: Any, eta: Any, size: Floats, extra: Any, **data: Any) -> None:
        pm.Normal("y", mu=eta, sigma=extra, **data)

    def rate(self, eta: Floats, extra: Extra) -> Floats:
        return eta

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        return np.ones_like(mean)

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return self.constant(y, size) - np.log(extra) - ((y - eta) / extra) ** 2 / 2

    def deviance(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return (y - eta) ** 2

    def draw(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Any:
        return rng.normal(eta, extra)


class Poisson(Family):
    title = "Poisson"
    equation = "{y} ~ Poisson(exp(eta))"
    size_option = "exposure"
    ratio = "Rate ratio"
    likelihood: ClassVar[Any] = staticmethod(likelihoods.poisson)

    def check(self, design: Design, size: str | None) -> None:
        check_counts(design.y, design.outcome, design.ids)
        fault = f"The exposure {size!r} is zero but {design.outcome!r} has events"
        way_out = "Use an exposure that is positive wherever events occur, or leave those counts blank."
        refuse((design.size == 0) & (design.y > 0), design.ids, fault, way_out)

    def offset(self, size: Floats) -> Floats:
        return np.log(np.where(size > 0, size, 1))

    def rough_eta(self, y: Any, size: Any) -> Any:
        return np.log((y + 0.5) / size)

    def constant(self, y: Floats, size: Floats) -> Floats:
        return -gammaln(y + 1)

    def observe(self, pm: Any, eta: Any, size: Floats, extra: Any, **data: Any) -> None:
        pm.Poisson("y", mu=pm.math.exp(eta), **data)

    def rate(self, eta: Floats, extra: Extra) -> Floats:
        return np.exp(eta)

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        return mean

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return self.constant(y, size) + y * (eta + np.log(size)) - size * np.exp(eta)

    def deviance(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        best = self.log_likelihood(y, size, self._best_eta(np.maximum(y, 1), size, extra), extra)
        return 2 * (np.where(y > 0, best, 0) - self.log_likelihood(y, size, eta, extra))

    def _best_eta(self, y: Floats, size: Floats, extra: Extra) -> Floats:
        """The saturated model's eta for a positive count."""
        return np.log(y / size)

    def draw(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Any:
        return rng.poisson(np.minimum(size * np.exp(eta), 1e18))  # NumPy's largest


class PoissonGamma(Poisson):
    title = "Poisson-Gamma"
    equation = "{y} ~ NegativeBinomial(mean mu = exp(eta), variance mu + mu^2 / psi)"
    likelihood = staticmethod(likelihoods.negative_binomial)

    def unknowns(self, scale: float) -> tuple[Unknown, ...]:
        default, crimestat = Prior("LogNormal", mu=2, sigma=2), Prior("Gamma", **VAGUE)
        return (Unknown("psi", Role.DISPERSION, "inverse overdispersion", default, crimestat, 5.0, -1),)

    def observe(self, pm: Any, eta: Any, size: Floats, extra: Any, **data: Any) -> None:
        pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=extra, **data)

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        return mean + mean**2 / extra

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        log_odds = eta + np.log(size) - np.log(extra)
        ways = self.constant(y, size) + gammaln(y + extra) - gammaln(extra)
        return ways + y * log_odds + (y + extra) * log_expit(-log_odds)

    def draw(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Any:
        return super().draw(rng, size * rng.gamma(extra, 1 / extra, eta.shape), eta, extra)


class PoissonLognormal(Poisson):
    title = "Poisson-Lognormal"
    equation = "{y} ~ Poisson(exp(eta + e)),  e ~ Normal(0, sigma)"

    def unknowns(self, scale: float) -> tuple[Unknown, ...]:
        default, crimestat = Prior("HalfNormal", sigma=1), Prior("GammaPrecision", **VAGUE)
        return (Unknown("sigma", Role.NOISE, "sd of the independent error", default, crimestat, 0.4, 2),)

    def rate(self, eta: Floats, extra: Extra) -> Floats:
        return np.exp(eta + extra**2 / 2)

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        return mean + mean**2 * np.expm1(extra**2)

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        """With e integrated out, by Gauss-Hermite quadrature about its mode."""
        variance, log_mean = extra**2, eta + np.log(size)
        pulled = wrightomega(np.log(variance) + log_mean + y * variance)  # variance times the mean at the mode
        mode, width = y * variance - pulled, np.sqrt(variance / (1 + pulled))
        mean, total = pulled / variance, np.zeros_like(pulled)
        for node, weight in zip(*_HERMITE, strict=True):
            step = node * width
            total += weight * np.exp(mean * (step + step**2 / 2 - np.expm1(step)))
        peak = y * (log_mean + mode) - mean - mode**2 / (2 * variance)
        return self.constant(y, size) + peak + np.log(total / np.sqrt(2 * np.pi * (1 + pulled)))

    def _best_eta(self, y: Floats, size: Floats, extra: Extra) -> Floats:
        eta, step = np.log(y / size), 0.05 * np.sqrt(1 / y + extra**2)
        for _ in range(3):  # Newton's method
            left, middle, right = (self.log_likelihood(y, size, eta + side * step, extra) for side in (-1, 0, 1))
            eta = eta - step * (right - left) / (2 * (left + right - 2 * middle))
        return eta

    def draw(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Any:
        return super().draw(rng, size, rng.normal(eta, extra), extra)


class Binomial(Family):
    title = "Logit"
    equation = "{y} ~ Binomial({size}, logistic(eta))"
    size_option = "trials"
    ratio = "Odds ratio"
    likelihood = staticmethod(likelihoods.binomial)

    def check(self, design: Design, size: str | None) -> None:
        check_counts(design.y, design.outcome, design.ids)
        check_counts(design.size, str(size), design.ids)
        way_out = "Correct them." if size else "Name the column of trials with trials=."
        limit = f"its trials {size!r}" if size else "1"
        refuse(design.y > design.size, design.ids, f"Column {design.outcome!r} is above {limit}", way_out)

    def rough_eta(self, y: Any, size: Any) -> Any:
        return logit((y + 0.5) / (size + 1))

    def constant(self, y: Floats, size: Floats) -> Floats:
        return gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1)

    def observe(self, pm: Any, eta: Any, size: Floats, extra: Any, **data: Any) -> None:
        pm.Binomial("y", n=size.astype(np.int64), logit_p=eta, **data)

    def rate(self, eta: Floats, extra: Extra) -> Floats:
        return expit(eta)

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        return mean * (1 - mean / size)

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return self.constant(y, size) + y * eta + size * log_expit(-eta)

    def deviance(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        best = self.constant(y, size) + xlogy(y, y / size) + xlogy(size - y, 1 - y / size)
        return 2 * (best - self.log_likelihood(y, size, eta, extra))

    def draw(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Any:
        return rng.binomial(size.astype(np.int64), expit(eta))


_HERMITE = np.polynomial.hermite_e.hermegauss(16)

FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "poisson": Poisson(),
    "poisson_gamma": PoissonGamma(),
    "poisson_lognormal": PoissonLognormal(),
    "binomial": Binomial(),
}
