"""The logit, with and without an independent error."""

from typing import Any

import numpy as np
from scipy.special import expit, gammaln, log_expit, logit, xlogy

from tractwise.arrays import Floats
from tractwise.data.columns import check_counts, check_exact, refuse
from tractwise.data.design import Design
from tractwise.errors import InputError
from tractwise.inference import likelihoods, ml
from tractwise.inference.ranges import CountLaw
from tractwise.models.families.base import NOISE, Extra, Family, Unknown
from tractwise.models.families.fractions import check_outcome_is_count
from tractwise.models.families.integrals import NODES, WEIGHTS, logit_normal


class Binomial(Family):
    title = "Logit"
    equation = "{y} ~ Binomial({size}, logistic(eta))"
    size_option = "trials"
    link = "logit"
    ratio = "Odds ratio"
    likelihood = staticmethod(likelihoods.binomial)
    maximise = staticmethod(ml.logit)
    law = CountLaw.BINOMIAL

    def check(self, design: Design, size: str | None) -> None:
        check_outcome_is_count(design, size)
        self.check_sizes(design, size)
        way_out = "Correct them." if size else "Name the column of trials with trials=."
        way_out += " For counts that have no upper limit, use family='poisson_gamma'."
        limit = f"its trials {size!r}" if size else "1"
        refuse(design.y > design.size, design.ids, f"Column {design.outcome!r} is above {limit}", way_out)

    def check_sizes(self, design: Design, size: str | None) -> None:
        check_counts(design.size, str(size), design.ids)
        check_exact(design.size, f"Column {size!r}", design.ids)

    def sides(self, y: Floats, size: Floats) -> Floats:
        return 1.0 * (y == size) - (y == 0)

    def rough_eta(self, y: Any, size: Any) -> Any:
        return logit((y + 0.5) / (size + 1))

    def constant(self, y: Floats, size: Floats) -> Floats:
        return gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1)

    def observe(self, pm: Any, name: str, mean: Any, trials: Any, extra: Any, **data: Any) -> Any:
        return pm.Binomial(name, trials, mean, **data)

    def log_mass(self, pt: Any, y: Any, size: Any, eta: Any, dispersion: Any) -> Any:
        ways = pt.gammaln(size + 1) - pt.gammaln(y + 1) - pt.gammaln(size - y + 1)
        return ways + y * eta - size * pt.softplus(eta)

    def rate(self, eta: Floats, extra: Extra) -> Floats:
        return expit(eta)

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        return mean * (1 - mean / size)

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return self.constant(y, size) + y * eta + size * log_expit(-eta)

    def integrated(self, y: Floats, size: Floats, eta: Floats, variance: Extra, extra: Extra) -> Floats:
        return self.constant(y, size) + logit_normal(y, size, eta, variance)

    def deviance(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        best = self.constant(y, size) + xlogy(y, y / size) + xlogy(size - y, 1 - y / size)
        return 2 * (best - self.log_likelihood(y, size, eta, extra))

    def draw(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Any:
        return rng.binomial(size.astype(np.int64), expit(eta))


class BinomialWithError(Binomial):
    """CrimeStat's eq. 19.13, with a normal error. It is integrated out by Gauss-Hermite quadrature."""

    title = "Logit-Normal"
    equation = "{y} ~ Binomial({size}, logistic(eta + e)),  e ~ Normal(0, sigma)"
    has_maximum = False

    def check(self, design: Design, size: str | None) -> None:
        super().check(design, size)
        if not (design.size[design.informative] > 1).any():
            raise InputError(
                "A 0/1 outcome cannot identify an independent error. Group the records and name their "
                "trials with trials=, or leave out independent_error."
            )

    def unknowns(self, scale: float) -> tuple[Unknown, ...]:
        return (NOISE,)

    def given_error(self, extra: Extra) -> tuple[Family, Extra]:
        return Binomial(), 1.0

    def rate(self, eta: Floats, extra: Extra) -> Floats:
        return _moment(eta, extra, 1)

    def own_rate(self, rng: np.random.Generator, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return expit(eta)

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        chance, eta = mean / size, np.zeros(len(mean))
        for halving in range(50):  # find the eta behind each mean
            eta += np.sign(chance - self.rate(eta, extra)) * 32 / 2**halving
        return mean * (1 - chance) + size * (size - 1) * np.maximum(_moment(eta, extra, 2) - chance**2, 0)

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        return self.integrated(y, size, eta, 0.0, extra)

    def integrated(self, y: Floats, size: Floats, eta: Floats, variance: Extra, extra: Extra) -> Floats:
        return super().integrated(y, size, eta, variance + extra**2, extra)

    def deviance(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        inside, best = (y > 0) & (y < size), np.zeros(len(y))
        some, trials = y[inside], size[inside]
        width = np.sqrt(1 / some + 1 / (trials - some) + extra**2)
        peak = self._refined_peak(some, trials, logit(some / trials), extra, width)
        best[inside] = self.log_likelihood(some, trials, peak, extra)
        return 2 * (best - self.log_likelihood(y, size, eta, extra))

    def draw(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Any:
        return super().draw(rng, size, rng.normal(eta, extra), extra)


def _moment(eta: Floats, sigma: Extra, power: int) -> Any:
    """Of the chance logistic(eta + e)."""
    terms = (weight * expit(eta + sigma * node) ** power for node, weight in zip(NODES, WEIGHTS, strict=True))
    return sum(terms) / WEIGHTS.sum()
