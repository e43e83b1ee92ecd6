"""The Poisson families."""

from typing import Any

import numpy as np
from scipy.special import betaln, gammaln

from tractwise.arrays import Floats
from tractwise.data.columns import check_exact, refuse
from tractwise.data.design import Design
from tractwise.inference import likelihoods, ml
from tractwise.inference.latent import Role
from tractwise.inference.ranges import CountLaw
from tractwise.models.common.priors import Prior
from tractwise.models.families.base import NOISE, VAGUE, Extra, Family, Unknown
from tractwise.models.families.fractions import check_outcome_is_count
from tractwise.models.families.integrals import logit_normal, poisson_normal


class Poisson(Family):
    title = "Poisson"
    equation = "{y} ~ Poisson(exp(eta))"
    size_option = "exposure"
    ratio = "Rate ratio"
    is_poisson_mixture = True
    largest_sampled = 1e13  # rounding then moves its log likelihood by about 0.05
    likelihood: Any = staticmethod(likelihoods.poisson)
    maximise: Any = staticmethod(ml.poisson)
    law: CountLaw | None = CountLaw.POISSON

    def check(self, design: Design, size: str | None) -> None:
        self._check_outcome(design, size)
        fault = f"The exposure {size!r} is zero but {design.outcome!r} has events"
        way_out = "Use an exposure that is positive wherever events occur. A blank count would leave those events out."
        refuse((design.size == 0) & (design.y > 0), design.ids, fault, way_out)

    def _check_outcome(self, design: Design, size: str | None) -> None:
        check_outcome_is_count(design, size)
        check_exact(design.y, f"Column {design.outcome!r}", design.ids)

    def sides(self, y: Floats, size: Floats) -> Floats:
        return -1.0 * (y == 0)

    def offset(self, size: Floats) -> Floats:
        return np.log(np.where(size > 0, size, 1))

    def rough_eta(self, y: Any, size: Any) -> Any:
        return np.log((y + 0.5) / size)

    def constant(self, y: Floats, size: Floats) -> Floats:
        return -gammaln(y + 1)

    def observe(self, pm: Any, name: str, mean: Any, trials: Any, extra: Any, **data: Any) -> Any:
        return pm.Poisson(name, mean, **data)

    def log_mass(self, pt: Any, y: Any, size: Any, eta: Any, dispersion: Any) -> Any:
        return y * eta - pt.exp(pt.minimum(eta, 700)) - pt.gammaln(y + 1)

    def rate(self, eta: Floats, extra: Extra) -> Floats:
        return np.exp(eta)

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        return mean

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return self.constant(y, size) + y * (eta + np.log(size)) - size * np.exp(eta)

    def integrated(self, y: Floats, size: Floats, eta: Floats, variance: Extra, extra: Extra) -> Floats:
        return self.constant(y, size) + poisson_normal(y, eta + np.log(size), variance)

    def deviance(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        best = self.log_likelihood(y, size, self._best_eta(np.where(y > 0, y, 1), size, extra), extra)
        return 2 * (np.where(y > 0, best, 0) - self.log_likelihood(y, size, eta, extra))

    def _best_eta(self, y: Floats, size: Floats, extra: Extra) -> Floats:
        """The saturated model's eta for a positive count."""
        return np.log(y / size)

    def draw(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Any:
        return rng.poisson(self.poisson_mean(rng, size, eta, extra))

    def poisson_mean(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Floats:
        with np.errstate(over="ignore"):
            return np.minimum(size * np.exp(np.minimum(eta, 700)), 1e18)  # the largest that NumPy draws from

    def tests(self, design: Design, statistics: dict[str, float], extra: Extra) -> dict[str, float]:
        tests, quadratic = super().tests(design, statistics, extra), self.multiplier(extra)
        multiplier = np.float64(tests["adjusted_pearson_chi2"] if quadratic is None else quadratic)
        return tests | {"dispersion_multiplier": multiplier, "inverse_dispersion_multiplier": 1 / multiplier}


class QuasiPoisson(Poisson):
    """Poisson estimates, with errors scaled by the linear dispersion (Up. 2.36 and 2.37), which is `extra`."""

    title = "Quasi-Poisson"
    equation = "{y} has mean mu = exp(eta) and variance dispersion * mu"
    maximise = staticmethod(ml.quasi_poisson)
    has_posterior = False
    law = None
    caveat = "The errors are scaled by the square root of the dispersion. The likelihood statistics are the Poisson's."

    def poisson_mean(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Floats:
        excess = np.maximum(extra - 1, 1e-9)
        return super().poisson_mean(rng, rng.gamma(size * np.exp(eta) / excess, excess), np.zeros(eta.shape), extra)


class PoissonGamma(Poisson):
    title = "Poisson-Gamma"
    equation = "{y} ~ NegativeBinomial(mean mu = exp(eta), variance mu + mu^2 / psi)"
    likelihood = staticmethod(likelihoods.negative_binomial)
    maximise = staticmethod(ml.negative_binomial)
    law: CountLaw | None = CountLaw.NEGATIVE_BINOMIAL
    has_own_term = True

    def unknowns(self, scale: float) -> tuple[Unknown, ...]:
        default, crimestat = Prior("LogNormal", mu=2, sigma=2), Prior("Gamma", **VAGUE)
        return (Unknown("psi", Role.DISPERSION, "inverse overdispersion", default, crimestat, 5.0, -1),)

    def observe(self, pm: Any, name: str, mean: Any, trials: Any, extra: Any, **data: Any) -> Any:
        # PyMC's own would print as a function of its n and p.
        def dist(mu: Any, psi: Any, size: Any) -> Any:
            return pm.NegativeBinomial.dist(mu, psi, size=size)

        return pm.CustomDist(name, mean, extra, dist=dist, class_name="NegativeBinomial", **data)

    def log_mass(self, pt: Any, y: Any, size: Any, eta: Any, dispersion: Any) -> Any:
        psi, large, log_odds = dispersion, pt.maximum(dispersion, 1e5), eta - pt.log(dispersion)
        stirling = (large + y - 0.5) * pt.log1p(y / large) + y * (pt.log(large) - 1) - y / (12 * large * (large + y))
        ways = pt.switch(psi < 1e5, pt.gammaln(y + psi) - pt.gammaln(psi), stirling) - pt.gammaln(y + 1)
        return ways + y * log_odds - (y + psi) * pt.softplus(log_odds)

    def own_rate(self, rng: np.random.Generator, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return np.exp(eta) * rng.gamma(extra + y, 1 / (extra + size * np.exp(eta)))

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        return mean + mean**2 / extra

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return ml.negative_binomial_terms(y, eta + np.log(size), extra)

    def integrated(self, y: Floats, size: Floats, eta: Floats, variance: Extra, extra: Extra) -> Floats:
        ways = -betaln(y + 1, extra) - np.log(y + extra)
        return ways + logit_normal(y, y + extra, eta + np.log(size / extra), variance)

    def multiplier(self, extra: Extra) -> Any:
        return 1 / extra

    def poisson_mean(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return super().poisson_mean(rng, size * rng.gamma(extra, 1 / extra, eta.shape), eta, extra)


class ContinuousPoissonGamma(PoissonGamma):
    """The negative binomial's formula at any amount that is not negative (Up. 2.42)."""

    maximise = staticmethod(ml.quasi_negative_binomial)
    outcome_type = float
    depends_on_unit = True
    law = None
    caveat = (
        "The negative binomial's formula is applied to amounts that need not be whole. That is a working likelihood: "
        "psi depends on the outcome's unit, and the intervals of new outcomes are whole numbers. Maximum likelihood "
        "scales the coefficients' errors by the root of the adjusted Pearson chi-square."
    )

    def _check_outcome(self, design: Design, size: str | None) -> None:
        way_out = "Use family='normal' for an outcome of either sign."
        refuse(design.y < 0, design.ids, f"Column {design.outcome!r} is negative", way_out)

    def observe(self, pm: Any, name: str, mean: Any, trials: Any, extra: Any, **data: Any) -> Any:
        # pm.NegativeBinomial would round the outcome down.
        def logp(y: Any, mu: Any, psi: Any) -> Any:
            ways = pm.math.gammaln(y + psi) - pm.math.gammaln(psi) - pm.math.gammaln(y + 1)
            return ways + y * pm.math.log(mu / psi) - (y + psi) * pm.math.log1p(mu / psi)

        def random(mu: Any, psi: Any, rng: Any = None, size: Any = None) -> Any:
            return rng.negative_binomial(psi, psi / (psi + mu), size)

        return pm.CustomDist(name, mean, extra, logp=logp, random=random, class_name="NegativeBinomial", **data)


class PoissonLognormal(Poisson):
    title = "Poisson-Lognormal"
    equation = "{y} ~ Poisson(exp(eta + e)),  e ~ Normal(0, sigma)"
    has_maximum = False

    def unknowns(self, scale: float) -> tuple[Unknown, ...]:
        return (NOISE,)

    def given_error(self, extra: Extra) -> tuple[Family, Extra]:
        return Poisson(), 1.0

    def rate(self, eta: Floats, extra: Extra) -> Floats:
        return np.exp(eta + extra**2 / 2)

    def own_rate(self, rng: np.random.Generator, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return np.exp(eta)

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        return mean + mean**2 * np.expm1(extra**2)

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        """With e integrated out."""
        return self.integrated(y, size, eta, 0.0, extra)

    def integrated(self, y: Floats, size: Floats, eta: Floats, variance: Extra, extra: Extra) -> Floats:
        return super().integrated(y, size, eta, variance + extra**2, extra)

    def _best_eta(self, y: Floats, size: Floats, extra: Extra) -> Floats:
        return self._refined_peak(y, size, np.log(y / size), extra, np.sqrt(1 / y + extra**2))

    def multiplier(self, extra: Extra) -> Any:
        return np.expm1(extra**2)

    def poisson_mean(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return super().poisson_mean(rng, size, rng.normal(eta, extra), extra)
