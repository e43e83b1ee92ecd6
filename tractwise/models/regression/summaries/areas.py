"""What a regression's draws say about each row, worked out a block of rows at a time to spare memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.design import Design
from tractwise.models.common.summaries import INTERVAL, in_blocks
from tractwise.models.common.tails import means_or_medians, rests_on_tail
from tractwise.models.families import Family
from tractwise.models.families.base import Extra
from tractwise.models.families.rows import as_suppressed, own_rates, row_log_likelihood
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.effects import Summed
from tractwise.models.regression.summaries.statistics import fit_statistics
from tractwise.report.plots.predictive import Replicates

_LARGE, _SCREENED, _SUSPECT = 1e6, 100, 5  # draws times rows; draws; and their largest over their mean
_MOST_EVALUATIONS, _FEWEST_DRAWS = 5e7, 500  # for the mean log likelihood, and for maps
_LARGEST_AHEAD = 300  # in a forecast, whose rates are summed
_LARGEST_LOG = 700  # whose exp is finite; a vague prior goes far beyond it


@dataclass(frozen=True)
class AreaDraws:
    """Arrays with one row for each draw. `rows` are those of the design, and the default is all of them."""

    family: Family
    design: Design
    beta: Floats
    phi: Callable[[Integers], Floats] | None  # the sum of the effects, in these rows of the design
    extra: Floats  # a column for each of the family's own parameters
    held: Flags | None = field(default=None, kw_only=True)  # see `rests_on_tail`; by default, all but the blanks

    def rate_draws(self, rows: Integers | None = None) -> Iterator[Floats]:
        return (self._rate(self._eta(some)) for some in self._blocks(rows))

    def own_rate_draws(self, errors: Floats | None, rng: np.random.Generator, rows: Integers) -> Iterator[Floats]:
        """The rates with each row's own gamma or normal term (CrimeStat, eq. 19.12)."""
        for some in self._blocks(rows):
            eta = self._eta(some) if errors is None else self._eta(some) + errors[:, some]
            yield own_rates(self.family, self.design, some, rng, self._bounded(eta), self.extra)

    def tails(self) -> Flags:
        """The flags of `centres`, without a pass over every draw of every row.

        A few draws, with the extremes of each coefficient and parameter among them, clear most rows.
        """
        scalars, even = [self.beta, self.extra], np.arange(0, len(self.beta), max(len(self.beta) // _SCREENED, 1))
        ends = [end(values, axis=0) for values in scalars for end in (np.argmin, np.argmax)]
        few = self._taken(np.union1d(even, np.concatenate(ends))) if self.is_large else self
        flags = np.concatenate([~(rates.max(0) < _SUSPECT * rates.mean(0)) for rates in few.rate_draws()])
        if flags.any():
            flags[flags] = self.centres(np.flatnonzero(flags))[1]
        return flags

    def mean_eta(self) -> Floats:
        """Of the informative rows."""
        thinned, rows = self.thinned(self.step), np.flatnonzero(self.design.informative)
        return np.concatenate([thinned._eta(some).mean(0) for some in thinned._blocks(rows)])

    def centres(self, rows: Integers | None = None) -> tuple[Floats, Flags]:
        """The mean rates, with a median wherever the mean rests on the tail; and where that is."""
        rates, tails = zip(*(means_or_medians(*block) for block in self._judged(rows)), strict=True)
        return np.concatenate(rates), np.concatenate(tails)

    def predictions(self, rng: np.random.Generator, rows: Integers | None = None) -> pd.DataFrame:
        """The expected outcome in each row, the 95% interval of a new outcome there, and the flags of `centres`."""
        parts = []
        for some in self._blocks(rows):
            eta, size = self._eta(some), self.design.size[some]
            outcomes, rates = self.family.draw(rng, size, eta, self._extra(some)), self._rate(eta)
            centres, tails = means_or_medians(rates, self._tails(rates, some))
            bounds = np.quantile(outcomes, INTERVAL, axis=0, method="inverted_cdf")
            parts.append(np.column_stack([size * centres, *bounds, tails]))
        ids = self.design.ids if rows is None else self.design.ids[rows]
        return pd.DataFrame(np.vstack(parts), ids, ["mean", "lower", "upper", "is_median"])

    def paths(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """By row and draw: Poisson means if the family mixes those, or else outcomes; and the expected outcomes."""
        family, drawn, expected = self.family, [], []
        draw = family.poisson_mean if family.is_poisson_mixture else family.draw
        for rows in self._blocks():
            eta, size = self._eta(rows), self.design.size[rows]
            eta = eta.clip(max=_LARGEST_AHEAD) if family.ratio else eta
            drawn.append(draw(rng, size, eta, self.extra).T)
            expected.append((size * self._rate(eta)).T)
        return np.vstack(drawn, dtype=float), np.vstack(expected)

    def replicates(self, count: int, rng: np.random.Generator) -> Replicates:
        """Simulated outcomes of the informative rows, from about `count` evenly spaced draws.

        They are suppressed as the data were: every count in the range stands at its lower end.
        """
        design, family, thinned = self.design, self.family, self.thinned(max(len(self.beta) // count, 1))
        parts = [
            family.draw(rng, design.size[rows], self._bounded(thinned._eta(rows)), thinned.extra)
            for rows in thinned._blocks(np.flatnonzero(design.informative))
        ]
        whole = np.issubdtype(family.outcome_type, np.integer)
        y, simulated, outcome = design.y[design.informative], np.hstack(parts, dtype=float), design.outcome
        if design.suppressed:
            _, low, high = design.suppressed
            y, simulated = as_suppressed(design, y), as_suppressed(design, simulated)
            outcome += f" ({low} to {high} shown as {low})"
        return Replicates(y, simulated, outcome, whole, "Rows" if design.ids.nlevels > 1 else "Areas")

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

    def _deviance_terms(self) -> tuple[Floats, Extra, float]:
        """What DIC is made from: the informative rows' mean eta, the median extra, and the mean log likelihood.

        Large data take evenly spaced draws.
        """
        design, total, centres = self.design, 0.0, []
        width = design.suppressed.high - design.suppressed.low if design.suppressed else 0
        thinned = self.thinned(self._step(len(design.y) + width * int(design.censored.sum())))
        for rows in thinned._blocks(np.flatnonzero(design.informative)):
            eta = thinned._eta(rows)
            total += row_log_likelihood(self.family, design, rows, eta, thinned.extra).mean(0).sum()
            centres.append(eta.mean(0))
        return np.concatenate(centres), thinned.typical_extra, total

    @property
    def typical_extra(self) -> Extra:
        medians = np.median(self.extra, axis=0)
        return medians if len(medians) > 1 else float(medians[0])

    @property
    def is_large(self) -> bool:
        return len(self.beta) * len(self.design.y) > _LARGE

    @property
    def step(self) -> int:
        """One in how many draws a pass over all the rows can afford."""
        return self._step(len(self.design.y))

    def thinned(self, step: int) -> "AreaDraws":
        return self if step == 1 else self._taken(slice(None, None, step))

    def _step(self, evaluations: int) -> int:
        return max(len(self.beta) // max(int(_MOST_EVALUATIONS / evaluations), _FEWEST_DRAWS), 1)

    def _taken(self, draws: slice | Integers) -> "AreaDraws":
        every, extra = self.phi, self.extra[draws] if len(self.extra) > 1 else self.extra
        phi = every.taken(draws) if isinstance(every, Summed) else every and (lambda rows: every(rows)[draws])
        return replace(self, beta=self.beta[draws], phi=phi, extra=extra)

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
        held = self._held[rows]
        return rests_on_tail(rates, held=held) if self.family.ratio else np.zeros(rates.shape[1], bool)

    @cached_property
    def _held(self) -> Flags:
        return ~np.isnan(self.design.y) | self.design.censored if self.held is None else self.held

    def _blocks(self, rows: Integers | None = None) -> Iterator[Integers]:
        return in_blocks(np.arange(len(self.design.y)) if rows is None else rows, len(self.beta))
