"""Predictive distributions (eq. 21 and 22): Poisson counts, mixed over simulated paths of the state."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import gammaln, logsumexp, ndtri, pdtr, xlogy

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.columns import refuse
from tractwise.data.ids import keys
from tractwise.errors import InputError, check_whole, warn_of
from tractwise.models.common.tails import marked, means_or_medians, tail_notes
from tractwise.models.panel.fits.smoothing import Origins, evenly
from tractwise.models.panel.spec.specification import PanelInputs

PATHS = 2000
_GOLDEN = (5**0.5 - 1) / 2


class Forecast:
    """The predictive distribution of each area's count in each period to come.

    A count may be one number, a Series by area or by (area, period), or an array in the order of `mean`.
    """

    def __init__(
        self,
        index: pd.Index,
        expected: Floats,
        column: Callable[[str], pd.Series] | None = None,
        uncertain: Callable[[], Floats] | None = None,
    ) -> None:
        self._index, self._expected = index, expected  # by cell and path
        self._column = column  # of the areas, by its name; None in a total
        self._uncertain = uncertain  # gives the paths with the parameters' uncertainty, if the fit has it

    @property
    def mean(self) -> pd.Series:
        """Where a few extreme paths would decide it, the median of the expected count stands in, with a warning."""
        return pd.Series(self._centres[0], self._index, name="mean", copy=True)

    def total(self, by: Any = None) -> "Forecast":
        """The forecast of a sum of areas in each period, from joint paths that carry the parameters' uncertainty.

        `by` is None for all the areas, or a list of ids for those. For a total by group, it is the name of a column,
        or a dict or Series from ids to groups.
        """
        if self._column is None:
            raise InputError("This forecast is a total already. Call total() on the forecast by area.")
        if self._uncertain is None:
            warn_of(["This saved fit takes the parameters as known, so its totals are too certain. Fit it again."])
        return self._sum(self._column(by) if isinstance(by, str) else by)

    def _sum(self, by: Any, uncertain: bool = True) -> "Forecast":
        ids, periods = self._index.unique(0), self._index.unique(1)
        groups = _groups(ids if by is None else by, ids)
        codes, names = pd.factorize(groups, sort=True)
        expected = self._uncertain() if uncertain and self._uncertain else self._expected
        paths = expected.reshape(len(periods), len(ids), -1)  # given a path, a sum of Poisson counts is Poisson
        sums = np.stack([paths[:, codes == code].sum(1) for code in range(len(names))], axis=1)
        index = pd.MultiIndex.from_product([periods, names.rename(groups.name)]).swaplevel()
        return Forecast(index if isinstance(by, Mapping | pd.Series) else periods, sums.reshape(len(index), -1))

    def _then(self, later: "Forecast") -> "Forecast":
        """With the periods of another forecast after its own."""
        own, theirs = self._uncertain, later._uncertain
        if len(later._index.unique(0)) < len(self._index.unique(0)):
            raise InputError("new_data lacks covariates for some areas, which the model would drop. Fill them in.")
        joint = (lambda: np.vstack([own(), theirs()])) if own and theirs else None
        return Forecast(
            self._index.append(later._index), np.vstack([self._expected, later._expected]), self._column, joint
        )

    def quantile(self, share: float) -> pd.Series:
        """The least count whose cdf reaches `share`."""
        if not 0 < share < 1:
            raise InputError(f"A quantile's share must lie between 0 and 1, not {share!r}.")
        most = self._expected.max(1)
        below, enough = np.full(len(most), -1.0), np.ceil(most + 9 * np.sqrt(most) + 20)
        scores = ndtri((np.arange(1, self._expected.shape[1] + 1) * _GOLDEN) % 1)  # spread evenly over the paths
        trial = np.floor(np.maximum(np.quantile(self._expected + np.sqrt(self._expected) * scores, share, axis=1), 0))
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
        return marked(pd.DataFrame({"mean": self.mean, "lower": lower, "upper": upper}), self._centres[1])

    def cdf(self, count: Any) -> pd.Series:
        """The probability of at most `count` events."""
        return pd.Series(self._cdf(self._by_cell(count)), self._index, name="cdf")

    def probability(self, lower: Any = 0, upper: Any = np.inf) -> pd.Series:
        """The probability of a count from `lower` to `upper`, both included."""
        inside = self._cdf(self._by_cell(upper)) - self._cdf(np.ceil(self._by_cell(lower)) - 1)
        return pd.Series(np.maximum(inside, 0), self._index, name="probability")

    def __repr__(self) -> str:
        return f"Forecast\n{self.table()}"

    @cached_property
    def _centres(self) -> tuple[Floats, Flags]:
        centres, tails = means_or_medians(self._expected.T)
        cells = [" in ".join(map(str, cell)) if isinstance(cell, tuple) else cell for cell in self._index[tails]]
        warn_of(tail_notes(cells, "forecast"))
        return centres, tails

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


def forecast_from(
    inputs: PanelInputs, origins: Origins, uncertain: Origins | None, seed: int, steps: int, new_data: Any
) -> Forecast:
    check_whole("steps", steps, 1)
    X, size, grid = inputs.covariates.future(steps, new_data)
    paths = partial(simulate, W=inputs.W, X=X, size=size, rank=inputs.counts.rank, seed=seed)
    index = grid.index[-size.size :].remove_unused_levels()
    return Forecast(index, paths(origins), inputs.area_column, partial(paths, uncertain) if uncertain else None)


def _groups(by: Any, ids: pd.Index) -> pd.Series:
    """Each area's group; blank if the user named it in none."""
    if not pd.api.types.is_list_like(by) or isinstance(by, pd.DataFrame) or not len(by):
        raise InputError(f"by must be a column's name, a list of ids, or a dict from ids to groups, not {by!r}.")
    given = pd.Series(by) if isinstance(by, Mapping | pd.Series) else pd.Series("total", pd.Index(list(by)).unique())
    known = keys(given.index)
    refuse(~known.isin(keys(ids)), given.index, "by has an id that the panel lacks", "Check how the ids are written.")
    refuse(known.duplicated(), given.index, "by repeats an id", "Give each area one group.")
    refuse(given.isna().to_numpy(), given.index, "The group is blank", "Fill it in, or pass only the other areas.")
    return given.set_axis(known).astype(object).reindex(keys(ids)).rename(given.name or "group")


def simulate(origins: Origins, W: sp.csr_array, X: Floats, size: Floats, rank: Integers, seed: int) -> Floats:
    """Expected counts by cell and path, from eq. 2. Each origin has a pair of paths with opposite shocks."""
    chosen, paths, rng = np.repeat(evenly(origins.weights, PATHS // 2), 2), [], np.random.default_rng([seed, 5])
    (kappa, rho, _, sigma_e, *sigma_period), beta = origins.theta[:, chosen], origins.beta[:, chosen]
    state, tau = origins.last[:, chosen], origins.tau[:, chosen]
    terms = int(np.log(1e-7) / np.log(np.abs(rho).max() + 1e-9)) + 1  # of the series for (I - rho W)^-1
    for design, exposure in zip(X, size, strict=True):
        shocks = np.kron(rng.standard_normal((len(rank), PATHS // 2))[rank], [1, -1])
        common = sum(sigma * np.kron(rng.standard_normal(PATHS // 2), [1, -1]) for sigma in sigma_period)
        state = own = kappa * state + design @ beta + tau + common + sigma_e * shocks
        for _ in range(terms):
            state = own + rho * (W @ state)
        paths.append(np.minimum(exposure[:, None] * np.exp(np.minimum(state, 300)), 1e17))
    return np.concatenate(paths)
