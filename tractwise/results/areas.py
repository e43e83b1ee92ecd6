"""What a regression's draws say about each area, worked out a block of areas at a time to spare memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tractwise.arrays import Floats, Integers
from tractwise.results.summaries import INTERVAL, summarise

if TYPE_CHECKING:
    from tractwise.models.specification import Specification

_BLOCK = 2**17  # draws times areas


@dataclass(frozen=True)
class AreaDraws:
    """Arrays with one row for each draw."""

    spec: "Specification"
    beta: Floats
    phi: Floats | None
    extra: Floats  # one column: the family's own parameter

    def effects(self) -> pd.DataFrame:
        ids = self.spec.design.ids
        if self.phi is None:
            return summarise(np.zeros((2, 0)), ids[:0])
        return pd.concat([summarise(self.phi[:, rows]) for rows in self._blocks()]).set_axis(ids)

    def rates(self) -> pd.DataFrame:
        blocks = (summarise(self.spec.family.rate(self._eta(rows), self.extra)) for rows in self._blocks())
        return pd.concat(blocks).set_axis(self.spec.design.ids)

    def means(self) -> Floats:
        rates = [self.spec.family.rate(self._eta(rows), self.extra).mean(0) for rows in self._blocks()]
        return self.spec.design.size * np.concatenate(rates)

    def outcome_bounds(self, rng: np.random.Generator) -> Floats:
        """The 95% interval of a new outcome in each area."""
        size, family = self.spec.design.size, self.spec.family
        outcomes = (family.draw(rng, size[rows], self._eta(rows), self.extra) for rows in self._blocks())
        return np.hstack([np.quantile(draws, INTERVAL, axis=0, method="inverted_cdf") for draws in outcomes]).astype(
            float
        )

    def statistics(self) -> pd.Series:
        """Measures of fit, given the area effects. docs/fits.md defines them."""
        design, family = self.spec.design, self.spec.family
        mean_log_likelihood, centres = 0.0, []
        for rows in self._blocks(np.flatnonzero(design.observed)):
            eta = self._eta(rows)
            mean_log_likelihood += (
                family.log_likelihood(design.y[rows], design.size[rows], eta, self.extra).mean(0).sum()
            )
            centres.append(eta.mean(0))
        y, size = design.y[design.observed], design.size[design.observed]
        eta, extra = np.concatenate(centres), float(np.median(self.extra))
        log_likelihood, mean = (
            family.log_likelihood(y, size, eta, extra).sum(),
            size * family.rate(eta, extra),
        )
        counted, effective = (
            len(design.terms) + len(self.spec.unknowns),
            2 * (log_likelihood - mean_log_likelihood),
        )
        variance = family.variance(mean, size, extra)
        statistics = {
            "observations": len(y),
            "log_likelihood": log_likelihood,
            "aic": 2 * counted - 2 * log_likelihood,
            "bic": np.log(len(y)) * counted - 2 * log_likelihood,
            "dic": 2 * effective - 2 * log_likelihood,
            "effective_parameters": effective,
            "deviance": family.deviance(y, size, eta, extra).sum(),
            "pearson_chi2": np.divide((y - mean) ** 2, variance, out=np.zeros(len(y)), where=y != mean).sum(),
        }
        return pd.Series(statistics, dtype=float)

    def _eta(self, rows: Integers) -> Floats:
        eta = self.beta @ self.spec.design.X[rows].T
        return eta if self.phi is None else eta + self.phi[:, rows]

    def _blocks(self, rows: Integers | None = None) -> Iterator[Integers]:
        rows = np.arange(len(self.spec.design.y)) if rows is None else rows
        width = max(_BLOCK // len(self.beta), 8)
        return (rows[start : start + width] for start in range(0, len(rows), width))
