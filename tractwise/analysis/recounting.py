"""New incidents, counted as a fit's own rows were: on its map, in its periods, and under its names."""

import re
from typing import Any

import pandas as pd

from tractwise.analysis.counting import count_incidents
from tractwise.data.column_names import folded, is_among
from tractwise.data.incidents.counts import Counts
from tractwise.data.incidents.periods import UNITS, Span
from tractwise.data.periods.calendar import Calendar
from tractwise.errors import InputError, first_few, warn_of
from tractwise.models.common.merging import History

_MANY = 20  # incidents in a period
_DATED = re.compile(r"date|occurred|(?<![a-z])(day|when|timestamp|dt)(?![a-z])")


def counted_like(history: History, columns: pd.Index, options: dict[str, Any]) -> tuple[Counts, pd.DataFrame]:
    """The counts, and those as new rows for the fit. `columns` are the incidents', and `options` are for counting.

    Unless `start` says otherwise, the fitted periods stay as they are: a few late reports are no count of them.
    """
    every, first = _next_period(history.calendar)
    options = {"start": first.start_time, "every": every} | options
    options["time"] = options.get("time") or _date_column(history, columns)
    areas = history.table[[history.ids]].drop_duplicates() if history.areas is None else history.areas
    options |= {"areas": areas, "ids": history.ids}
    counts = count_incidents(**options)
    if counts.before_start and options["start"] == first.start_time:
        note = (
            f"Left out {counts.before_start:,} of the incidents, which are from before {first.start_time.date()}: the "
            "fit has those periods. If the file holds all of a fitted period, revise it with --start."
        )
        warn_of([note])
    _check_covered(history, counts)
    rows = counts.rename(columns={"period": history.calendar.name})
    kinds = [name for name in (history.outcome, *history.needed) if not is_among(name, rows) and history.varies(name)]
    if kinds == [history.outcome] and not options.get("by") and not is_among("count", history.table):
        return counts, rows.rename(columns={"count": history.outcome})  # the only counts that the fit has
    if kinds and not options.get("by"):
        raise InputError(
            f"The model reads {first_few(map(repr, kinds))}, which the incidents do not give. For kinds of incident, "
            "name their column with --by. Otherwise run `tractwise count`, add those columns, and pass that file."
        )
    for name in kinds:
        if not _could_be_a_kind(history, name):
            raise InputError(
                f"The model reads {name!r}, which is no kind of these incidents. Run `tractwise count`, add that "
                "column, and pass that file."
            )
    warn_of([f"No new incident is of the kind {name!r}, so its counts are 0." for name in kinds])
    return counts, rows.assign(**dict.fromkeys(kinds, 0))


def _check_covered(history: History, counts: Counts) -> None:
    """A month that was skipped, or one stray date, would give the fit whole periods of false zeros."""
    fitted = history.table["count" if "count" in history.table else history.outcome]
    totals = counts.groupby("period", sort=False)["count"].sum()
    least = pd.to_numeric(fitted, errors="coerce").groupby(history.table[history.calendar.name]).sum().quantile(0.1)
    if least >= _MANY and not totals.all():
        raise InputError(
            f"There is no incident in {first_few(totals.index[totals == 0])}, and the fitted periods have many. Add "
            "the missing incidents, or leave out later dates with --end. If there were none, pass a file of counts."
        )


def _next_period(calendar: Calendar) -> tuple[str, pd.Period]:
    """The unit whose periods are written as the fit's last ones are, and the first of them that the fit lacks."""
    labels = pd.Index([*calendar.labels[-2:], *calendar.following(1)]).astype("str")
    for every, unit in UNITS.items():
        try:
            periods = pd.period_range(labels[0], periods=len(labels), freq=unit.frequency)
            found = calendar.positions(Span(periods, None, None).labels.to_series())
        except ValueError:
            continue
        if found.tolist() == list(range(len(calendar) + 1))[-len(labels) :]:
            return every, periods[-1]
    raise InputError(
        f"Incidents cannot be counted in the fit's periods ({first_few(labels)}), which are not written as "
        "`tractwise count` writes them. Pass a file of counts with the fit's own columns."
    )


def _date_column(history: History, columns: pd.Index) -> str:
    found = [name for name in columns if folded(name) == "date"] or [n for n in columns if _DATED.search(folded(n))]
    if len(found) != 1:
        raise InputError(
            f"If the file holds incidents, name the column of their dates with --time. If it holds counts, it needs "
            f"the columns {history.calendar.name!r} and {history.outcome!r}. It has {first_few(columns, 20)}."
        )
    return str(found[0])


def _could_be_a_kind(history: History, name: str) -> bool:
    """Whether a fitted column is a part of the count of all incidents."""
    table = history.table
    if "count" not in table or table[name].dtype.kind not in "iuf":
        return False
    return bool(table[name].dropna().between(0, table["count"][table[name].notna()]).all())
