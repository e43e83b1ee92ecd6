"""Rows that have a period, in whatever order they come."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from tractwise.data.column_names import folded
from tractwise.data.ids import REPEATS, id_values, key, require_column
from tractwise.data.periods.calendar import Calendar, read_calendar
from tractwise.data.strata import distinct_codes
from tractwise.errors import InputError, counted, first_few


def with_time(time: Any, ids: Any, strata: Sequence[str]) -> tuple[str, ...]:
    """The columns that tell an area's rows apart, with the period's first."""
    time = time.name if isinstance(time, Calendar) else time
    if time is None:
        return tuple(strata)
    if not isinstance(time, str):
        raise InputError(f"time must be the name of a column, not a {type(time).__name__}.")
    for option, names in {"ids": [] if ids is None else [ids], "strata": strata}.items():
        if folded(time) in map(folded, names):
            raise InputError(f"time and {option} both name the column {time!r}. The periods need one of their own.")
    return time, *strata


def dated(table: pd.DataFrame, time: str | Calendar) -> tuple[pd.DataFrame, Calendar]:
    """The table, with each period written in one way, and its calendar."""
    if isinstance(time, Calendar):
        return table, time
    calendar = read_calendar(values := require_column(table, time, "time"))
    if values.nunique() > len(calendar):
        table = table.assign(**{time: calendar.labels[calendar.positions(values)]})
    return table, calendar


def check_cells(table: pd.DataFrame, ids: str | None, calendar: Calendar) -> None:
    """Refuse a second row for an area and period."""
    areas, periods = distinct_codes(labels := id_values(table, ids)), table[calendar.name]
    repeated = pd.MultiIndex.from_arrays([areas, periods]).duplicated()
    if repeated.any():
        cells = dict.fromkeys(f"{key(a)} in {b}" for a, b in zip(labels[repeated], periods[repeated], strict=True))
        raise InputError(
            f"The data repeat {counted(len(cells), 'pair')} of area and period: {first_few(cells)}. Each needs one "
            f"row. {REPEATS} Or name the columns that tell them apart with strata=."
        )
