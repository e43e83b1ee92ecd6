"""A forecast as a distribution, with its totals and its scores."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import ndtri

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.columns import refuse
from tractwise.data.ids import keys
from tractwise.errors import InputError, warn_of
from tractwise.models.common.paths import Paths
from tractwise.models.common.tails import marked, tail_notes


class Forecast:
    """The predictive distribution of each area's count in each period to come.

    A count may be one number, a Series by area or by (area, period), or an array in the order of `mean`.
    """

    def __init__(
        self,
        index: pd.Index,
        paths: Paths,
        column: Callable[[str], pd.Series] | None = None,
        uncertain: Callable[[], Paths] | None = None,
    ) -> None:
        self._index, self._paths = index, paths
        self._column = column  # of the areas, by its name; None in a total
        self._uncertain = uncertain  # gives the paths with the parameters' uncertainty, if the fit has it

    @property
    def mean(self) -> pd.Series:
        """Where a few extreme paths would decide it, the median of the expected count stands in, with a warning."""
        return pd.Series(self._centres[0], self._index, name="mean", copy=True)

    def total(self, by: Any = None) -> "Forecast":
        """The forecast of a sum of areas in each period, from joint paths that carry the parameters' uncertainty.

        `by` is None for all the areas, or a list of ids for those. For a total by group, it is the name of a column,
        which may be a stratum, or a dict or Series from ids to groups.
        """
        if self._column is None:
            raise InputError("This forecast is a total already. Call total() on the forecast by area.")
        if self._uncertain is None:
            warn_of(["This saved fit takes the parameters as known, so its totals are too certain. Fit it again."])
        is_column = isinstance(by, str) and by not in self._index.names[2:]
        return summed(self, self._column(by) if is_column else by)

    def quantile(self, share: float) -> pd.Series:
        """The least count whose cdf reaches `share`."""
        if not 0 < share < 1:
            raise InputError(f"A quantile's share must lie between 0 and 1, not {share!r}.")
        return pd.Series(self._paths.quantile(share), self._index, name="quantile")

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The mean, and a central interval that holds at least `level`."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level!r}.")
        lower, upper = self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)
        return marked(pd.DataFrame({"mean": self.mean, "lower": lower, "upper": upper}), self._centres[1])

    def cdf(self, count: Any) -> pd.Series:
        """The probability of at most `count` events."""
        return pd.Series(self._paths.cdf(self._by_cell(count)), self._index, name="cdf")

    def probability(self, lower: Any = 0, upper: Any = np.inf) -> pd.Series:
        """The probability of a count from `lower` to `upper`, both included."""
        inside = self._paths.cdf(self._by_cell(upper)) - self._paths.below(self._by_cell(lower))
        return pd.Series(np.maximum(inside, 0), self._index, name="probability")

    def __repr__(self) -> str:
        return f"Forecast\n{self.table()}"

    @cached_property
    def _centres(self) -> tuple[Floats, Flags]:
        centres, tails = self._paths.centres()
        cells = [" in ".join(map(str, cell)) if isinstance(cell, tuple) else cell for cell in self._index[tails]]
        warn_of(tail_notes(cells, "forecast"))
        return centres, tails

    def _by_cell(self, count: Any) -> Floats:
        if isinstance(count, pd.Series):
            index = self._index.droplevel(list(range(count.index.nlevels, self._index.nlevels)))
            if not index.isin(count.index).all():
                raise InputError("A Series of counts must have every area, or every (area, period), in its index.")
            count = count.reindex(index)
        if np.shape(count) not in ((), (len(self._index),)):
            raise InputError(f"Give one count, or one for each of the forecast's {len(self._index):,} rows.")
        return np.broadcast_to(np.asarray(count, float), len(self._index))


def summed(forecast: Forecast, by: Any, uncertain: bool = True) -> Forecast:
    """`by` names a level of its index, or is as in `_groups`. Unless `uncertain`, the parameters may be known."""
    cells = forecast._index
    if isinstance(by, str):
        groups = pd.Series(cells.get_level_values(by))
    else:
        area, ids = pd.factorize(cells.get_level_values(0))
        groups = _groups(ids if by is None else by, ids).iloc[area]
    (group, names), (period, periods) = pd.factorize(groups, sort=True), pd.factorize(cells.get_level_values(1))
    kept, periods = np.flatnonzero(group >= 0), periods.rename(cells.names[1])
    index = pd.MultiIndex.from_product([periods, names.rename(groups.name)]).swaplevel()
    places = (period * len(names) + group)[kept], kept
    adding = sp.csr_array((np.ones(len(kept)), places), shape=(len(index), len(cells)))
    paths = forecast._uncertain() if uncertain and forecast._uncertain else forecast._paths
    return Forecast(index if isinstance(by, Mapping | pd.Series | str) else periods, paths.changed(adding.dot))


def joined(first: Forecast, later: Forecast) -> Forecast:
    """With the periods of another forecast after its own."""
    own, theirs = first._uncertain, later._uncertain
    if len(later._index.unique(0)) < len(first._index.unique(0)):
        raise InputError("new_data lacks covariates for some areas, which the model would drop. Fill them in.")

    def stacked(top: Paths, bottom: Paths) -> Paths:
        return top.changed(
            lambda *parts: np.vstack([part[:, : min(p.shape[1] for p in parts)] for part in parts]), bottom
        )

    joint = (lambda: stacked(own(), theirs())) if own and theirs else None
    return Forecast(first._index.append(later._index), stacked(first._paths, later._paths), first._column, joint)


def scored(
    forecast: Forecast, observed: Floats, rng: np.random.Generator, by_id: Integers, log_mass: Floats | None = None
) -> pd.DataFrame:
    """The forecast beside what was observed, with minus the log probability, the CRPS, and the randomised PIT.

    Those are NaN where nothing was observed. `log_mass` is for a caller that knows it better than the paths do.
    """
    paths, back = forecast._paths, by_id.argsort()
    outcomes = np.sort(paths.outcomes(rng, by_id))[back]
    count = outcomes.shape[1]
    half_spread = outcomes @ (2 * np.arange(count) - count + 1.0) / (count * (count - 1))
    below = np.where(np.isnan(observed), np.nan, paths.below(observed))
    pit = below + rng.random(len(observed))[back] * (paths.cdf(observed) - below)
    return forecast.table()[["mean", "lower", "upper"]].assign(
        observed=observed,
        log_score=-(paths.log_mass(observed) if log_mass is None else log_mass),
        crps=np.abs(outcomes - observed[:, None]).mean(1) - half_spread,
        pit=pit,
        pit_residual=ndtri(pit.clip(1e-15, 1 - 1e-15)),
    )


def total_beside(forecast: Forecast, observed: Floats) -> pd.Series:
    """The sum of the outcomes that were observed, beside the forecast of that sum. It is blank if none was."""
    known = ~np.isnan(observed)
    total = Forecast(pd.RangeIndex(1), forecast._paths.changed(lambda paths: paths[known].sum(0, keepdims=True)))
    figures = total.table().assign(observed=observed[known].sum()).iloc[0][["observed", "mean", "lower", "upper"]]
    return figures.astype(float) * (1 if known.any() else np.nan)


def _groups(by: Any, ids: pd.Index) -> pd.Series:
    """Each area's group; blank if the user named it in none."""
    if not pd.api.types.is_list_like(by) or isinstance(by, pd.DataFrame) or not len(by):
        raise InputError(f"by must be a column's name, a list of ids, or a dict from ids to groups, not {by!r}.")
    given = pd.Series(by) if isinstance(by, Mapping | pd.Series) else pd.Series("total", pd.Index(list(by)).unique())
    known = keys(given.index)
    refuse(
        ~known.isin(keys(ids)), given.index, "by has an id that the forecast lacks", "Check how the ids are written."
    )
    refuse(known.duplicated(), given.index, "by repeats an id", "Give each area one group.")
    refuse(given.isna().to_numpy(), given.index, "The group is blank", "Fill it in, or pass only the other areas.")
    return given.set_axis(known).astype(object).reindex(keys(ids)).rename(given.name or "group")
