"""Predictive distributions (eq. 21 and 22): Poisson counts, mixed over simulated paths of the state."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import gammaln, logsumexp, pdtr, xlogy

from tractwise.arrays import Floats, Integers
from tractwise.errors import InputError
from tractwise.results.panel.smoothing import Origins, evenly

PATHS = 2000


class Forecast:
    """The predictive distribution of each area's count in each period to come.

    A count may be one number, a Series by area or by (area, period), or an array in the order of `mean`.
    """

    def __init__(self, index: pd.Index, expected: Floats) -> None:
        self._index, self._expected = index, expected  # by cell and path

    @property
    def mean(self) -> pd.Series:
        return pd.Series(self._expected.mean(1), self._index, name="mean")

    def quantile(self, share: float) -> pd.Series:
        """The least count whose cdf reaches `share`."""
        if not 0 < share < 1:
            raise InputError(f"A quantile's share must lie between 0 and 1, not {share!r}.")
        most = self._expected.max(1)
        below, enough = np.full(len(most), -1.0), np.ceil(most + 9 * np.sqrt(most) + 20)
        trial = np.floor(np.quantile(self._expected, share, axis=1))
        for reach in 2.0 ** np.arange(200):  # search outwards from a guess, and then by halves
            if not (open_ := enough - below > np.maximum(1, enough * 1e-12)).any():
                break
            reached = pdtr(trial[open_, None], self._expected[open_]).mean(1) >= share
            enough[open_] = np.where(reached, trial[open_], enough[open_])
            below[open_] = np.where(reached, below[open_], trial[open_])
            trial = np.clip(np.floor((below + enough) / 2), trial - reach, trial + reach)
        return pd.Series(enough, self._index, name="quantile")

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The mean, and a central interval that holds at least `level`."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level!r}.")
        lower, upper = self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)
        return pd.DataFrame({"mean": self.mean, "lower": lower, "upper": upper})

    def cdf(self, count: Any) -> pd.Series:
        """The probability of at most `count` events."""
        return pd.Series(self._cdf(self._by_cell(count)), self._index, name="cdf")

    def probability(self, lower: Any = 0, upper: Any = np.inf) -> pd.Series:
        """The probability of a count from `lower` to `upper`, both included."""
        inside = self._cdf(self._by_cell(upper)) - self._cdf(np.ceil(self._by_cell(lower)) - 1)
        return pd.Series(np.maximum(inside, 0), self._index, name="probability")

    def __repr__(self) -> str:
        return f"Forecast\n{self.table()}"

    def _cdf(self, counts: Floats) -> Floats:
        within = pdtr(np.floor(np.clip(counts, 0, 1e18))[:, None], self._expected).mean(1)
        return np.where(counts < 0, 0.0, within)

    def _by_cell(self, count: Any) -> Floats:
        if isinstance(count, pd.Series):
            index = self._index if count.index.nlevels == 2 else self._index.get_level_values(0)
            if not index.isin(count.index).all():
                raise InputError("A Series of counts must have every area, or every (area, period), in its index.")
            count = count.reindex(index)
        if np.shape(count) not in ((), (len(self._index),)):
            raise InputError(f"Give one count, or one for each of the forecast's {len(self._index):,} rows.")
        return np.broadcast_to(np.asarray(count, float), len(self._index))

    def _scores(self, observed: Floats, rng: np.random.Generator, by_id: Integers) -> dict[str, Floats]:
        """For each cell, NaN where it was not observed: minus the log probability, the CRPS and the PIT (eq. 24)."""
        y, back = observed[:, None], by_id.argsort()
        log_mass = logsumexp(xlogy(y, self._expected) - self._expected - gammaln(y + 1), axis=1) - np.log(PATHS)
        counts = np.sort(rng.poisson(self._expected[by_id]))[back]
        half_spread = counts @ (2 * np.arange(PATHS) - PATHS + 1.0) / (PATHS * (PATHS - 1))
        pit = self._cdf(observed - 1) + rng.random(len(y))[back] * np.exp(log_mass)
        return {"log_score": -log_mass, "crps": np.abs(counts - y).mean(1) - half_spread, "pit": pit}


def simulate(
    origins: Origins, W: sp.csr_array, X: Floats, size: Floats, rank: Integers, rng: np.random.Generator
) -> Floats:
    """Expected counts by cell and path, from eq. 2. Each origin has a pair of paths with opposite shocks."""
    chosen, paths = np.repeat(evenly(origins.weights, PATHS // 2), 2), []
    (kappa, rho, _, sigma_e), beta = origins.theta[:, chosen], origins.beta[:, chosen]
    state, tau = origins.last[:, chosen], origins.tau[:, chosen]
    terms = int(np.log(1e-7) / np.log(np.abs(rho).max() + 1e-9)) + 1  # of the series for (I - rho W)^-1
    for design, exposure in zip(X, size, strict=True):
        shocks = np.kron(rng.standard_normal((len(rank), PATHS // 2))[rank], [1, -1])
        state = own = kappa * state + design @ beta + tau + sigma_e * shocks
        for _ in range(terms):
            state = own + rho * (W @ state)
        paths.append(np.minimum(exposure[:, None] * np.exp(np.minimum(state, 300)), 1e17))
    return np.concatenate(paths)
