"""The periods that incidents are counted in, and whether the incidents cover them."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.errors import InputError, counted, first_few


class Unit(NamedTuple):
    frequency: str  # pandas'
    precisions: tuple[str, ...]  # of the dates that can be counted in it


UNITS = {
    "day": Unit("D", ("day",)),
    "week": Unit("W-SUN", ("day",)),
    "epiweek": Unit("W-SAT", ("day",)),
    "month": Unit("M", ("day", "month")),
    "quarter": Unit("Q", ("day", "month")),
    "year": Unit("Y", ("day", "month", "year")),
}
_SURPRISE = 7  # incidents expected in a stretch that has none: chance does that once in a thousand times
_NEAR = 60  # days or months with incidents, beside an end, that show what is usual there
_MANY, _TRICKLE = 20, 0.02  # incidents in a period; a share of the usual period's


class Span(NamedTuple):
    """Whole periods, and the first and last days that the user asked for, if any."""

    periods: pd.PeriodIndex
    start: Any
    end: Any

    @property
    def labels(self) -> pd.Index:
        """A week goes by its first day, which no spreadsheet and no numbering of weeks can mistake."""
        is_week = self.periods.freqstr.startswith("W")
        return (self.periods.asfreq("D", "start") if is_week else self.periods).astype("str")

    def edges(self) -> Any:
        """Each period's first day, and the day after the last period."""
        return self.periods.append(self.periods[-1:] + 1).asfreq("D", "start").asi8.astype("datetime64[D]")

    def positions(self, days: Any) -> Integers:
        edges = self.edges()
        by_day = np.repeat(np.arange(len(self.periods)), np.diff(edges).astype(int))
        return by_day[(days - edges[0]).astype(int)]


def limit(value: Any, name: str) -> Any:
    """`start` or `end` as a day. A month, a quarter or a year is taken whole."""
    if value is None:
        return None
    text = str(value)[:10] if isinstance(value, datetime.date | np.datetime64) else str(value)
    try:
        if re.fullmatch(r"\d{4}(-?Q[1-4]|(-\d\d){0,2})", text):
            return np.datetime64(str(pd.Period(text).asfreq("D", name)), "D")
    except ValueError:
        pass
    raise InputError(f"{name} must be a date such as 2024-03-17, or a period such as 2024-03, not {value!r}.")


def span_of(days: Any, every: str, start: Any, end: Any) -> Span:
    first, last = days.min() if start is None else start, days.max() if end is None else end
    return Span(pd.period_range(str(first), str(last), freq=UNITS[every].frequency), start, end)


def coverage_notes(span: Span, days: Any, every: str) -> list[str]:
    """Of periods whose counts are low because the file does not cover them."""
    totals, labels = np.bincount(span.positions(days), minlength=len(span.periods)), span.labels
    usual = np.sort(totals)[np.searchsorted(np.sort(totals).cumsum(), totals.sum() / 2)]
    full = np.flatnonzero(totals >= _TRICKLE * usual)
    edges, notes = span.edges(), []
    by_day = np.bincount((days - edges[0]).astype(int))
    seen, weights = edges[0] + np.flatnonzero(by_day), by_day[by_day > 0]
    for which, name, stated, way in (("first", "start", span.start, 1), ("last", "end", span.end, -1)):
        own, ordered = labels[::way], totals[::way]
        bound = edges[0] if way > 0 else edges[-1] - np.timedelta64(1, "D")
        thin = full[0] if way > 0 else len(totals) - 1 - full[-1]
        advice = f" To leave it out, pass {name}={_bound(span, 1, way)!r} (--{name})." if len(own) > 1 else ""
        is_cut = stated is not None and stated != bound
        reached, empty = stated if is_cut else seen[::way][0], int(np.argmax(ordered > 0))
        if stated is None and thin > 1 and usual >= _MANY:
            notes.append(
                f"The {which} {thin:,} periods, as far as {own[thin - 1]}, have only "
                f"{counted(int(ordered[:thin].sum()), 'incident')} in all, where one period usually has {usual:,}. "
                f"If those dates are strays, pass {name}={_bound(span, thin, way)!r} (--{name})."
            )
        elif empty and _stops_short(seen[::way], weights[::way], bound, every):
            notes.append(
                f"The incidents {name} on {seen[::way][0]}, so {name} adds {counted(empty, 'period')} of zeros, which "
                f"a model would take for real. If the records are missing, pass {name}={_bound(span, empty, way)!r}."
            )
        elif is_cut or (reached != bound and _stops_short(seen[::way], weights[::way], bound, every)):
            notes.append(
                f"The {which} period, {own[0]}, is only partly covered: the incidents {name} on {reached}. "
                f"A model would take its low counts for real.{advice}"
            )
        elif len(own) > 3 and max(_MANY, 2 * ordered[0]) < (least := ordered[1:15].min()):
            notes.append(
                f"The {which} period, {own[0]}, may be only partly covered: it has "
                f"{counted(int(ordered[0]), 'incident')}, and those near it have {least:,} or more.{advice}"
            )
    return notes + _holes(totals, labels)


def _bound(span: Span, dropped: int, way: int) -> str:
    """The value of start or end that drops so many periods."""
    period = span.periods[::way][dropped]
    return str(period.asfreq("D", "start" if way > 0 else "end") if period.freqstr.startswith("W") else period)


def _stops_short(seen: Any, weights: Integers, bound: Any, every: str) -> bool:
    """Whether the empty stretch between a period's bound and the nearest incident is more than chance or a weekend.

    `seen` are the days with incidents, from that end on. Dates that are all one day of a month or year stand for it.
    """
    for unit, whole in (("Y", ("year",)), ("M", ("month", "quarter", "year"))):
        if every in whole and (seen.astype(f"datetime64[{unit}]") == seen).all():
            seen, bound = seen.astype(f"datetime64[{unit}]"), bound.astype(f"datetime64[{unit}]")
            break
    away = np.abs((seen[:_NEAR] - bound).astype(int))
    rate = weights[:_NEAR].sum() / (away[-1] - away[0] + 1)
    usual_gap = np.quantile(np.diff(away) - 1, 0.9, method="higher") if len(away) > 1 else 0
    return bool(away[0] > usual_gap and away[0] * rate > _SURPRISE)


def _holes(totals: Integers, labels: pd.Index) -> list[str]:
    """Empty periods between busy ones."""
    filled = np.flatnonzero(totals)
    before, after = filled[:-1], filled[1:]
    holes = (after - before > 1) & (np.minimum(totals[before], totals[after]) >= _MANY)
    empty = [label for low, high in zip(before[holes], after[holes], strict=True) for label in labels[low + 1 : high]]
    note = (
        f"There is no incident at all in {first_few(empty)}, though there are many before and after. Those counts "
        "are 0. If the records are missing, blank them: a model predicts a blank count."
    )
    return [note] if empty else []
