"""Zero inflation (Lambert 1992), as a wrapper round any family of counts."""

from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.data.design import Design
from tractwise.errors import InputError
from tractwise.inference.latent import Role
from tractwise.models.common.priors import Prior
from tractwise.models.families.base import Extra, Family, Unknown

_UNIFORM = Prior("Uniform", lower=0, upper=1)
ZERO_SHARE = Unknown("zero_share", Role.ZEROS, "share of structural zeros", _UNIFORM, _UNIFORM, 0.2)
_SHARED = ("size_option", "link", "ratio", "likelihood", "maximise", "largest_sampled", "law", "is_poisson_mixture")


class ZeroInflated(Family):
    """A row is zero with probability zero_share, and otherwise follows `counts`.

    The last axis of `extra` holds the parameter of `counts`, if it has one, and then zero_share.
    """

    has_maximum = False
    has_own_term = True

    def __init__(self, counts: Family) -> None:
        self.counts = counts
        self.title = f"Zero-inflated {counts.title}"
        self.equation = "{y} = 0 with probability zero_share; otherwise " + counts.equation
        for name in _SHARED:
            setattr(self, name, getattr(counts, name))

    def check(self, design: Design, size: str | None) -> None:
        self.counts.check(design, size)
        if self.size_option == "trials" and not (design.size[design.informative] > 1).any():
            raise InputError(
                "A 0/1 outcome cannot tell structural zeros from other zeros. Group the records and name their "
                "trials with trials=, or leave out zero_inflated."
            )
        may_be_zero = design.suppressed and design.suppressed.low == 0 and design.censored.any()
        if not (may_be_zero or (design.y[design.observed] == 0).any()):
            raise InputError(
                f"zero_inflated=True needs zeros, and {design.outcome!r} has none. Leave out zero_inflated. "
                "If the rows with no events are missing from the data, add them."
            )

    def check_sizes(self, design: Design, size: str | None) -> None:
        self.counts.check_sizes(design, size)

    def sides(self, y: Floats, size: Floats) -> Floats:
        return self.counts.sides(y, size)

    def unknowns(self, scale: float) -> tuple[Unknown, ...]:
        return (*self.counts.unknowns(scale), ZERO_SHARE)

    def offset(self, size: Floats) -> Floats:
        return self.counts.offset(size)

    def rough_eta(self, y: Any, size: Any) -> Any:
        return self.counts.rough_eta(y, size)

    def constant(self, y: Floats, size: Floats) -> Floats:
        return self.counts.constant(y, size)

    def given_error(self, extra: Extra) -> tuple[Family, Extra]:
        own, share = self._split(extra)
        counts = self.counts.given_error(own)[0]
        return (self, extra) if counts is self.counts else (ZeroInflated(counts), share)

    def rate(self, eta: Floats, extra: Extra) -> Floats:
        own, share = self._split(extra)
        return (1 - share) * self.counts.rate(eta, own)

    def own_rate(self, rng: np.random.Generator, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        """Zero in the draws in which the row is a structural zero."""
        own, share = self._split(extra)
        counts, given = self.counts.given_error(own)
        with np.errstate(over="ignore"):
            chance = np.exp(counts.log_likelihood(np.zeros(len(size)), np.where(size > 0, size, 1), eta, given))
        zero = share + (1 - share) * np.where(size > 0, chance, 1)
        structural = (y == 0) & (rng.random(zero.shape) * zero < share)
        return np.where(structural, 0.0, self.counts.own_rate(rng, y, size, eta, own))

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        own, share = self._split(extra)
        return (1 - share) * self.counts.variance(mean / (1 - share), size, own) + mean**2 * share / (1 - share)

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        own, share = self._split(extra)
        return _mixed(y, self.counts.log_likelihood(y, size, eta, own), share)

    def integrated(self, y: Floats, size: Floats, eta: Floats, variance: Extra, extra: Extra) -> Floats:
        own, share = self._split(extra)
        return _mixed(y, self.counts.integrated(y, size, eta, variance, own), share)

    def deviance(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        of_counts = self.counts.deviance(y, size, eta, self._split(extra)[0])
        return np.where(y > 0, of_counts, -2 * self.log_likelihood(y, size, eta, extra))

    def draw(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Any:
        own, share = self._split(extra)
        counts = self.counts.draw(rng, size, eta, own)
        return counts * (rng.random(np.shape(counts)) >= share)

    def poisson_mean(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Floats:
        own, share = self._split(extra)
        return self.counts.poisson_mean(rng, size, eta, own) * (rng.random(eta.shape) >= share)

    def _split(self, extra: Extra) -> tuple[Extra, Extra]:
        values = np.atleast_1d(extra)
        first, last = (values[0], values[-1]) if values.ndim == 1 else (values[..., :1], values[..., -1:])
        return first if self.counts.unknowns(1.0) else 1.0, last


def _mixed(y: Floats, log_mass: Floats, share: Extra) -> Floats:
    with np.errstate(divide="ignore"):
        counted = np.log1p(-share) + log_mass
        return np.where(y == 0, np.logaddexp(np.log(share), counted), counted) if np.any(y == 0) else counted
