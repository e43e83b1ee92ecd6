"""The law of future outcomes, as a mixture over simulated paths."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaln, logsumexp, ndtri, pdtr, xlogy

from tractwise.arrays import Flags, Floats, Integers
from tractwise.models.common.tails import means_or_medians

PATHS = 2000
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Paths:
    """Counts that are Poisson given a path, as any sum of them then is. The arrays are by cell and path."""

    values: Floats  # the Poisson means
    expected: Floats | None = None  # the same without each cell's own noise, if they have any

    def changed(self, change: Callable[..., Floats], *others: "Paths") -> Self:
        """With each array replaced by a function of it, and of those of the `others`."""
        expected = None if self.expected is None else change(self.expected, *(own.expected for own in others))
        return type(self)(change(self.values, *(own.values for own in others)), expected)

    def centres(self) -> tuple[Floats, Flags]:
        """The means, with a median where a few extreme paths would decide one; and where that is."""
        return means_or_medians((self.values if self.expected is None else self.expected).T)

    def cdf(self, counts: Floats) -> Floats:
        within = pdtr(np.floor(np.clip(counts, 0, 1e18))[:, None], self.values).mean(1)
        return np.where(counts < 0, 0.0, within)

    def below(self, counts: Floats) -> Floats:
        """The probability of less."""
        return self.cdf(np.ceil(counts) - 1)

    def quantile(self, share: float) -> Floats:
        most = self.values.max(1)
        below, enough = np.full(len(most), -1.0), np.ceil(most + 9 * np.sqrt(most) + 20)
        scores = ndtri((np.arange(1, self.values.shape[1] + 1) * _GOLDEN) % 1)  # spread evenly over the paths
        trial = np.floor(np.maximum(np.quantile(self.values + np.sqrt(self.values) * scores, share, axis=1), 0))
        for reach in 2.0 ** np.arange(200):  # search outwards from a guess, and then by halves
            if not (open_ := enough - below > np.maximum(1, enough * 1e-12)).any():
                break
            reached = pdtr(trial[open_, None], self.values[open_]).mean(1) >= share
            enough[open_] = np.where(reached, trial[open_], enough[open_])
            below[open_] = np.where(reached, below[open_], trial[open_])
            trial = np.clip(np.floor((below + enough) / 2), trial - reach, trial + reach)
        return enough

    def log_mass(self, counts: Floats) -> Floats:
        y = counts[:, None]
        return logsumexp(xlogy(y, self.values) - self.values - gammaln(y + 1), axis=1) - np.log(self.values.shape[1])

    def outcomes(self, rng: np.random.Generator, order: Integers) -> Floats:
        """One for each path, of the cells in this order."""
        return rng.poisson(self.values[order]).astype(float)


class Outcomes(Paths):
    """Outcomes of any other law. Its `values` are a draw of them on each path."""

    def centres(self) -> tuple[Floats, Flags]:
        assert self.expected is not None
        return self.expected.mean(1), np.zeros(len(self.values), bool)

    def cdf(self, counts: Floats) -> Floats:
        return np.mean(self.values <= counts[:, None], axis=1)

    def below(self, counts: Floats) -> Floats:
        """It stops short of 1, since so few paths cannot show an outcome to be impossible."""
        return np.sum(self.values < counts[:, None], axis=1).clip(max=self.values.shape[1] - 0.5) / self.values.shape[1]

    def quantile(self, share: float) -> Floats:
        return np.quantile(self.values, share, axis=1, method="inverted_cdf")

    def outcomes(self, rng: np.random.Generator, order: Integers) -> Floats:
        return self.values[order]
