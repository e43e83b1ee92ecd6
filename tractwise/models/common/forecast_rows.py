"""A forecast's `new_data`: the counts in it, and its rows beside the forecast's."""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data.column_names import is_among, with_names
from tractwise.data.columns import as_floats
from tractwise.data.ids import require_column
from tractwise.data.matching import match
from tractwise.data.periods.grid import long_table
from tractwise.errors import check_whole, warn_of
from tractwise.models.common.forecast import Forecast, joined
from tractwise.models.common.merging import History
from tractwise.models.common.surprises import Updated


class Taken(NamedTuple):
    rows: pd.DataFrame  # to update the fit with
    periods: int  # that they add
    rest: pd.DataFrame | None  # the rows of the periods after those


class Forecasting(Updated):
    """The part of a fit with periods that decides what a forecast starts from."""

    @abstractmethod
    def update(self, new_rows: pd.DataFrame, *, seed: int | None = None, progress: bool = True) -> Self: ...

    @abstractmethod
    def _forecast(self, steps: int, new_data: Any) -> Forecast:
        """From the fitted periods alone."""

    def _forecast_with_counts(self, steps: int, new_data: Any) -> Forecast:
        """The periods after any counts that `new_data` may add are forecast by an update with those."""
        check_whole("steps", steps, 1)
        assert self._history is not None
        if (taken := counts_to_use(self._history, new_data, steps)) is None:
            return self._forecast(steps, new_data)
        rows, covered, rest = taken
        later = self.update(rows, progress=False)._forecast(steps - covered, rest)
        return joined(self._forecast(covered, new_data), later) if covered else later


def counts_to_use(history: History, new_data: Any, steps: int) -> Taken | None:
    """None unless `new_data` has counts that the fit lacks, and the forecast may use them.

    Counts that reach the last period to forecast are the answers to a test, and must not inform the forecast.
    """
    if new_data is None or not is_among(history.outcome, (table := long_table(new_data, "new_data")).columns):
        return None
    table, count = with_names(table, [history.outcome, history.ids, history.calendar.name]), len(history.calendar)
    periods = history.calendar.positions(require_column(table, history.calendar.name, "For new_data, time"))
    if not (given := table[history.outcome].notna().to_numpy() & (periods >= 0)).any():
        return None
    if (last := int(periods[given].max())) >= count + steps - 1:
        reached = history.calendar.following(last + 1 - count)[-1]
        note = (
            f"new_data has values of {history.outcome!r} as far as {reached}, which is not before the last period to "
            "forecast. So they are taken as a test set, and do not update the fit. To forecast from them, ask for "
            "more steps, or call fit.update(new_rows). Without that column there is no warning."
        )
        warn_of([note])
        return None
    rows = table[(given | (periods >= count)) & (periods <= last)]
    if last < count:
        new, fitted = history.located(rows, "new_data"), np.append(as_floats(history.table[history.outcome]), np.nan)
        if np.array_equal(as_floats(new.table[history.outcome]), fitted[new.fitted]):
            return None
    rest = table[periods > max(last, count - 1)]
    return Taken(rows, max(last + 1 - count, 0), rest if len(rest) else None)


def aligned(history: History, new_data: pd.DataFrame, cells: pd.MultiIndex) -> pd.DataFrame:
    """The other columns of a forecast's `new_data`, with a row for each of the forecast's cells."""
    table, time = with_names(new_data, history.key), history.calendar.name
    given, wanted = list[Integers](), list[Integers]()
    for name in (name for name in history.key if name in table):
        own, theirs = table[name], cells.get_level_values(name).to_series()
        if name == time:
            given, wanted = [*given, history.calendar.positions(own)], [*wanted, history.calendar.positions(theirs)]
        else:
            known = pd.Index(theirs.unique())
            given, wanted = [*given, match(own, known, "new_data").rows], [*wanted, known.get_indexer(theirs)]
    others = table.drop(columns=list(history.key), errors="ignore").set_axis(pd.MultiIndex.from_arrays(given))
    return others[~others.index.duplicated()].reindex(pd.MultiIndex.from_arrays(wanted))
