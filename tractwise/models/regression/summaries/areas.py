"""What a regression's draws say about each area, worked out a block of areas at a time to spare memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.design import Design
from tractwise.models.common.summaries import INTERVAL, summarise
from tractwise.models.common.tails import means_or_medians, rests_on_tail
from tractwise.models.families import Family
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.statistics import fit_statistics
from tractwise.report.plots.predictive import Replicates

_BLOCK = 2**17  # draws times areas
_MOST_EVALUATIONS, _FEWEST_DRAWS = 5e7, 500  # for the mean log likelihood, and for maps
_LARGEST_LOG = 700  # whose exp is finite; a vague prior goes far beyond it


@dataclass(frozen=True)
class AreaDraws:
    """Arrays with one row for each draw. `rows` are those of the design, and the default is all of them."""

    family: Family
    design: Design
    beta: Floats
    phi: Callable[[Integers], Floats] | None  # of these rows of the design
    extra: Floats  # one column: the family's own parameter
    held: Flags | None = field(
        default=None, kw_only=True
    )  # as `rests_on_tail` takes it; by default, all but the blanks

    def effects(self) -> pd.DataFrame:
        ids = self.design.ids
        if self.phi is None:
            return summarise(np.zeros((2, 0)), ids[:0])
        return pd.concat([summarise(self.phi(rows)) for rows in self._blocks()]).set_axis(ids)

    def mean_effects(self) -> Floats | None:
        return None if self.phi is None else np.concatenate([self.phi(rows).mean(0) for rows in self._blocks()])

    def rates(self) -> pd.DataFrame:
        return pd.concat(summarise(rates, tails=tails) for rates, tails in self._judged()).set_axis(self.design.ids)

    def rate_draws(self, rows: Integers | None = None) -> Iterator[Floats]:
        return (self._rate(self._eta(some)) for some in self._blocks(rows))

    def own_rate_draws(self, errors: Floats | None, rng: np.random.Generator) -> Iterator[Floats]:
        """The rates with each area's own gamma or normal term (CrimeStat, eq. 19.12)."""
        y, size = (np.where(self.design.observed, values, 0) for values in (self.design.y, self.design.size))
        for rows in self._blocks():
            eta = self._eta(rows) + (0 if errors is None else errors[:, rows])
            yield self.family.own_rate(rng, y[rows], size[rows], self._bounded(eta), self.extra)

    def centres(self, rows: Integers | None = None) -> tuple[Floats, Flags]:
        """The mean rates, with a median wherever the mean rests on the tail; and where that is."""
        rates, tails = zip(*(means_or_medians(*block) for block in self._judged(rows)), strict=True)
        return np.concatenate(rates), np.concatenate(tails)

    def predictions(self, rng: np.random.Generator, rows: Integers | None = None) -> pd.DataFrame:
        """The expected outcome in each area, the 95% interval of a new outcome there, and the flags of `centres`."""
        parts = []
        for some in self._blocks(rows):
            eta, size = self._eta(some), self.design.size[some]
            outcomes, rates = self.family.draw(rng, size, eta, self._extra(some)), self._rate(eta)
            centres, tails = means_or_medians(rates, self._tails(rates, some))
            bounds = np.quantile(outcomes, INTERVAL, axis=0, method="inverted_cdf")
            parts.append(np.column_stack([size * centres, *bounds, tails]))
        ids = self.design.ids if rows is None else self.design.ids[rows]
        return pd.DataFrame(np.vstack(parts), ids, ["mean", "lower", "upper", "is_median"])

    def replicates(self, count: int, rng: np.random.Generator) -> Replicates:
        """Simulated outcomes of the observed rows, from about `count` evenly spaced draws."""
        design, family, thinned = self.design, self.family, self.thinned(max(len(self.beta) // count, 1))
        parts = [
            family.draw(rng, design.size[rows], self._bounded(thinned._eta(rows)), thinned.extra)
            for rows in thinned._blocks(np.flatnonzero(design.observed))
        ]
        whole = np.issubdtype(family.outcome_type, np.integer)
        return Replicates(design.y[design.observed], np.hstack(parts, dtype=float), design.outcome, whole)

    def log_densities(self, y: Floats, rows: Integers) -> Floats:
        """The log of the predictive density of these rows of `y`."""
        size = self.design.size
        parts = (
            self.family.log_likelihood(y[some], size[some], self._eta(some), self._extra(some))
            for some in self._blocks(rows)
        )
        return np.concatenate([logsumexp(part, 0, 1 / len(part)) for part in parts])

    def statistics(self, spec: Specification, fitted: Floats | None = None) -> pd.Series:
        """The measures of fit, if these are posterior draws."""
        fitted = self.design.size * self.centres()[0] if fitted is None else fitted
        return fit_statistics(spec, fitted, *self._deviance_terms())

    def _deviance_terms(self) -> tuple[Floats, float, float]:
        """What DIC is made from: the mean eta of the observed rows, the median extra, and the mean log likelihood.

        Large data take evenly spaced draws.
        """
        design, total, centres = self.design, 0.0, []
        thinned = self.thinned(self.step)
        for rows in thinned._blocks(np.flatnonzero(design.observed)):
            eta = thinned._eta(rows)
            total += self.family.log_likelihood(design.y[rows], design.size[rows], eta, thinned.extra).mean(0).sum()
            centres.append(eta.mean(0))
        return np.concatenate(centres), float(np.median(thinned.extra)), total

    @property
    def step(self) -> int:
        """One in how many draws a pass over all the areas can afford."""
        return max(len(self.beta) // max(int(_MOST_EVALUATIONS / len(self.design.y)), _FEWEST_DRAWS), 1)

    def thinned(self, step: int) -> "AreaDraws":
        every = self.phi
        phi = None if every is None else lambda rows: every(rows)[::step]
        return replace(self, beta=self.beta[::step], phi=phi, extra=self.extra[::step])

    def _eta(self, rows: Integers) -> Floats:
        eta = self.beta @ self.design.X[rows].T
        return eta if self.phi is None else eta + self.phi(rows)

    def _extra(self, rows: Integers) -> Floats:
        return self.extra

    def _bounded(self, eta: Floats) -> Floats:
        return eta.clip(-_LARGEST_LOG, _LARGEST_LOG) if self.family.ratio else eta

    def _rate(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.family.rate(eta, self.extra)

    def _judged(self, rows: Integers | None = None) -> Iterator[tuple[Floats, Flags]]:
        for some, rates in zip(self._blocks(rows), self.rate_draws(rows), strict=True):
            yield rates, self._tails(rates, some)

    def _tails(self, rates: Floats, rows: Integers) -> Flags:
        """Only a link that exponentiates can make a mean of a few draws."""
        held = ~np.isnan(self.design.y[rows]) if self.held is None else self.held[rows]
        return rests_on_tail(rates, held=held) if self.family.ratio else np.zeros(rates.shape[1], bool)

    def _blocks(self, rows: Integers | None = None) -> Iterator[Integers]:
        rows = np.arange(len(self.design.y)) if rows is None else rows
        width = max(_BLOCK // len(self.beta), 8)
        return (rows[start : start + width] for start in range(0, len(rows), width))
