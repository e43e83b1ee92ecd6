"""The day of each incident, from dates as portals, databases and spreadsheets write them."""

import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Flags
from tractwise.data.columns import as_floats
from tractwise.data.files.source import DATE_ORDERS
from tractwise.data.incidents.reading import as_written
from tractwise.errors import InputError, first_few, suggestion

_TIME = r"(?i)(?:T|:|,? +(?:at +|- +)?|^)(?:\d\d?:\d\d|\d\d? ?[ap]m\b).*?(?: (\d{4}))?$"  # a year may follow it
_TEN_LONG = r"(?:\d{4}[-/.]\d\d[-/.]\d\d|\d\d[-/.]\d\d[-/.]\d{4})[ T]?"
_OFFSET = r"(?i):\d\d(?:\.\d+)? ?(?:[ap]m ?)?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_UTC = r"(?i):\d\d(?:\.\d+)? ?(?:[ap]m ?)?(?:Z|UTC|GMT|\+00(?::?00)?)$"
_TIDYING = {
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|\bof\b": "",
    r"(\d)(?:st|nd|rd|th)\b": r"\1",
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*": r" \1 ",
    r"^(\d{4})(\d\d)(\d\d)(?:[t ]?\d{4}(?:\d\d)?z?|\.0)?$": r"\1 \2 \3",
    r"^((?:19|20)\d\d)m?(\d\d)(?:\.0)?$": r"\1 \2",
    r"^(\d{4})\.0$": r"\1",
    r"[-/.,'\s年月日]+": " ",
}
_FORMS = {
    "day": ("%Y %m %d", "%b %d %Y", "%d %b %Y", "%Y %b %d", "%d %b %y", "%b %d %y"),
    "month": ("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y"),
    "year": ("%Y",),
}
_SERIAL, _SERIAL_ZERO = r"[2-5]\d{4}(?:[.,]\d+)?", pd.Timestamp("1899-12-30")  # a spreadsheet's days, 1954 to 2064
_SINCE_1970 = {"s": (3e8, 4e9), "ms": (3e11, 4e12)}  # map servers' times
_SAMPLE = 2000
_SAY_WHICH = "Say which with dates='day-first' or dates='month-first' (--dates)."


class Days(NamedTuple):
    days: Any  # datetime64[D], NaT where there is none
    blank: Flags
    precision: str = "day"  # or "month" or "year", if some dates say no more
    in_utc: bool = False  # the times are marked as UTC, and were left so


def read_days(column: pd.Series, order: str | None, timezone: str | None) -> Days:
    """A time counts on the day that is written, unless it states its offset and `timezone` names another."""
    _check_zone(timezone)
    stamps = column if column.dtype.kind == "M" else _since_1970(column)
    if stamps is not None:
        zone = stamps.dt.tz
        local = (stamps.dt.tz_convert(timezone) if zone and timezone else stamps).dt.tz_localize(None)
        days = local.to_numpy().astype("datetime64[D]")
        in_utc = str(zone) == "UTC" and not timezone and (days != local.to_numpy())[~np.isnat(days)].any()
        return Days(days, column.isna().to_numpy(), in_utc=bool(in_utc))
    text = as_written(column.astype("str"))
    codes, distinct = _without_times(text).factorize()
    found, precision = _parsed(pd.Series(distinct, dtype="str", name=column.name), order)
    days = np.append(found.to_numpy().astype("datetime64[D]"), np.datetime64("NaT", "D"))[codes]
    if timezone:
        days = _moved(text, days, timezone)
    some = _sample(text)
    in_utc = not timezone and (some.str.contains(_UTC) & ~some.str.contains("[ T]00:00")).any()
    return Days(days, text.isna().to_numpy(), precision, bool(in_utc))


def _check_zone(timezone: Any) -> None:
    if timezone is not None and timezone not in (zones := zoneinfo.available_timezones()):
        raise InputError(f"Unknown timezone {timezone!r}.{suggestion(timezone, zones)} Write it as 'America/Chicago'.")


def _sample(column: pd.Series) -> pd.Series:
    return column.iloc[:: len(column) // _SAMPLE + 1].dropna()


def _since_1970(column: pd.Series) -> pd.Series | None:
    some = pd.to_numeric(_sample(column).astype("str"), errors="coerce")
    for unit, (low, high) in _SINCE_1970.items():
        # 2024013113 and 202401311305 are dates with their hours.
        if some.between(low, high).mean() > 0.5 and not some.astype("str").str.match(r"(19|20)\d\d[01]\d[0-3]").all():
            values = pd.Series(as_floats(pd.to_numeric(column, errors="coerce")))
            return pd.to_datetime(values.where(values.between(low, high)), unit=unit, utc=True)
    return None


def _without_times(text: pd.Series) -> pd.Series:
    """Which leaves few distinct values. The usual forms are cut by length, since a pattern is slow on millions."""
    starts = text.str.slice(0, 11)
    distinct = starts.drop_duplicates()
    others = starts.isin(distinct[~distinct.str.fullmatch(_TEN_LONG)].dropna())
    if others.any():
        starts = starts.mask(others, text.where(others).str.replace(_TIME, r" \1", regex=True))
    return starts


def _parsed(written: pd.Series, order: str | None) -> tuple[pd.Series, str]:
    written = written.str.normalize("NFKC").str.lstrip("' ").str.rstrip("T ")
    text = written.str.lower()
    for pattern, replacement in _TIDYING.items():
        text = text.str.replace(pattern, replacement, regex=True)
    text = text.str.strip()
    serials = written.where(written.str.fullmatch(_SERIAL)).str.slice(0, 5).astype(float)
    plain = _read_as(text, _FORMS["day"]).fillna(_SERIAL_ZERO + pd.to_timedelta(serials, "D"))
    open_ones = text.str.fullmatch(r"\d\d? \d\d? (?:\d\d){1,2}")
    ordered = _in_order(text[open_ones], written[open_ones], order)
    if min(plain.nunique(), ordered.nunique()) > 5 and plain.dt.day.max() <= 12 < ordered.dt.day.min():
        raise InputError(
            f"Column {written.name!r} has one form for days up to the 12th ({written[plain.notna()].iloc[0]}) and "
            f"another for the rest ({written[open_ones].iloc[0]}). A spreadsheet does that when it takes days for "
            "months. Go back to the source, and import the column as text."
        )
    days = plain.fillna(ordered)
    for precision in ("month", "year"):  # among full dates, a bare month or year is no date
        if (coarse := _read_as(text, _FORMS[precision])).count() > days.count():
            return days.fillna(coarse), precision
    return days, "day"


def _read_as(text: pd.Series, forms: tuple[str, ...]) -> pd.Series:
    days = pd.Series(pd.NaT, text.index, "datetime64[us]")
    for form in forms:
        read = pd.to_datetime(text[days.isna()], format=form, errors="coerce")
        days = days.fillna(read[read.dt.year.between(1700, 2200)])
    return days


def _in_order(text: pd.Series, written: pd.Series, order: str | None) -> pd.Series:
    """Dates such as 01/02/2024. Only the user's word, or dates that fit one order alone, can settle which it is."""
    forms = zip(DATE_ORDERS, ("%d %m", "%m %d"), strict=True)
    readings = {name: _read_as(text, (f"{form} %Y", f"{form} %y")) for name, form in forms}
    either = readings["day-first"].fillna(readings["month-first"])
    both = readings["day-first"].notna() & readings["month-first"].notna()
    only = {name: written[days.notna() & ~both] for name, days in readings.items()}
    shown, column = [name for name in DATE_ORDERS if len(only[name])], f"Column {written.name!r}"
    if order:
        if shown and order not in shown:
            raise InputError(f"{column} has {only[shown[0]].iloc[0]}, which is no {order} date. Correct dates=.")
        return readings[order]
    if len(shown) > 1:
        raise InputError(
            f"{column} has dates with the day first ({only[shown[0]].iloc[0]}) and with the month first "
            f"({only[shown[1]].iloc[0]}). Write them alike. If one kind is a few slips, they can be left out: "
            + _SAY_WHICH.lower()
        )
    if not shown and not readings["day-first"].equals(readings["month-first"]):
        raise InputError(
            f"The dates in column {written.name!r} ({first_few(written, 3)}) could have the day or the month first. "
            + _SAY_WHICH
        )
    year_first = _read_as(text, ("%y %m %d",))
    if 0 < either.count() <= year_first.count() and _span(year_first) < _span(either):
        raise InputError(
            f"The dates in column {written.name!r} ({first_few(written, 3)}) could have the year first. If so, write "
            f"it with four digits. If not, the day or the month is first. {_SAY_WHICH}"
        )
    return readings[shown[0]] if shown else either


def _span(days: pd.Series) -> Any:
    return days.max() - days.min()


def _moved(text: pd.Series, days: Any, timezone: str) -> Any:
    """The days in this zone, for the times that state their offset from UTC."""
    marked = text.str.contains(_OFFSET).to_numpy(bool) & ~np.isnat(days)
    clock = text[marked].str.replace(r"^.*?[T ](\d\d?:\d\d)", r"\1", regex=True)
    codes, distinct = clock.str.replace(r"(:\d\d):[\d.]+", r"\1", regex=True).factorize()
    day = pd.Timestamp("2000-01-02", tz="UTC")
    since = pd.to_datetime(f"{day.date()} " + distinct, format="mixed", utc=True, errors="coerce") - day
    stamps = pd.DatetimeIndex(days[marked], tz="UTC") + since.take(codes)
    days[marked] = stamps.tz_convert(timezone).tz_localize(None).to_numpy().astype("datetime64[D]")
    return days
