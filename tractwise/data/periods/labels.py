"""The ways in which periods are written: numbers, dates, weeks, months, quarters and financial years."""

import contextlib
import datetime
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.data.columns import holds_numbers
from tractwise.data.ids import key
from tractwise.data.periods.weeks import Weeks, systems_of

_MONTHS = ["%Y-%m", "%Y/%m", "%m/%Y", "%m-%Y", "%YM%m", "%b %Y", "%B %Y", "%b-%Y", "%B-%Y", "%Y %b", "%Y %B", "%Y-%b"]
_MONTHS += ["%b-%y", "%b %y", "%y-%b", "%b%Y"]
_DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y", "%d %B %Y", "%d%b%Y"]
_DAYS += [
    f"{start}{year}"
    for start in ("%m/%d/", "%d/%m/", "%d.%m.", "%m-%d-", "%d-%m-", "%d %b ", "%d-%b-")
    for year in ("%Y", "%y")
]
_TIMES = ["", " %H:%M:%S", " %H:%M", " %I:%M:%S %p", "T%H:%M:%S", "T%H:%M:%SZ", "T%H:%M:%S.000", " %H:%M:%S.000"]
_FORMATS = [*_MONTHS, *(day + time for time in _TIMES for day in _DAYS)]
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_QUARTER = re.compile(r"(?P<year>\d{4})[- ]?[Qq](?P<quarter>[1-4])|[Qq](?P<first>[1-4])[-/ ]?(?P<last>\d{4})")
_SERIALS, _SERIAL_ZERO = range(20_000, 60_000), pd.Timestamp("1899-12-30")  # a spreadsheet's days, 1954 to 2064
_YEAR, _EPOCH = 365.2425, datetime.date(1970, 1, 1).toordinal()  # in days
_PER_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": _YEAR / 7, "D": _YEAR, "h": _YEAR * 24}  # of pandas' periods
_COMPACT = {r"(18|19|20)\d\d(0[1-9]|1[0-2])": "%Y%m", r"(18|19|20)\d\d(0[1-9]|1[0-2])[0-3]\d": "%Y%m%d"}


class Scale(NamedTuple):
    """One way to read labels as evenly spaced numbers. `number` raises ValueError for a label that it cannot read."""

    number: Callable[[Any], int]
    label: Callable[[int], Any]
    note: str = ""  # of what was assumed
    doubt: Callable[[int, int], str] = lambda known, later: ""  # of the label of a later period
    year: float | None = None  # its length in these numbers, if the labels tell the time of year
    new_year: float = 0.0  # the number of a first of January


def scales_of(labels: pd.Index) -> Iterator[Scale]:
    """Every way in which all these labels can be read."""
    if isinstance(labels, pd.PeriodIndex):
        freq, year = labels.freq, _PER_YEAR.get(labels.freqstr.partition("-")[0])
        yield Scale(lambda x: pd.Period(x, freq).ordinal, lambda k: pd.Period(ordinal=k, freq=freq), year=year)
    elif all(isinstance(label, datetime.date) for label in labels):
        zone, timed = getattr(labels, "tz", None), isinstance(labels[0], datetime.datetime)
        yield _of_dates(labels, _wall_time, lambda stamp: stamp.tz_localize(zone) if timed else stamp.date())
    elif weeks := _of_weeks(labels):
        yield weeks
    elif all(re.fullmatch(r"-?\d+", _text(label)) for label in labels):
        yield _of_whole_numbers(labels)
        days = sorted(int(_text(label)) for label in labels)
        if days[0] in _SERIALS and days[-1] in _SERIALS and len(set(np.diff(days))) > 1:
            yield _of_serials(labels)
    elif all(_QUARTER.fullmatch(_text(label)) for label in labels):
        yield _of_quarters(_text(labels[0]))
    elif len(labels) > 1 and all(_spans_two_years(_text(label)) for label in labels):
        between, digits = _text(labels[0])[4], len(_text(labels[0])) - 5
        yield Scale(lambda x: int(_text(x)[:4]), lambda k: f"{k}{between}{str(k + 1)[-digits:]}", year=1)
    else:
        for form in _FORMATS:
            try:
                yield _of_text(labels, form, str)
            except ValueError:
                continue


def as_dates(labels: pd.Index) -> Iterator[list[str]]:
    """Every way in which all these labels are dates, in the form that any scale of dates reads."""
    texts = [_text(label) for label in labels]
    if all(text.isdecimal() and int(text) in _SERIALS for text in texts):
        yield [str(_SERIAL_ZERO + pd.Timedelta(days=int(text))) for text in texts]
    for form in _FORMATS:
        with contextlib.suppress(ValueError):
            yield [str(datetime.datetime.strptime(text, form)) for text in texts]


def _of_weeks(labels: pd.Index) -> Scale | None:
    texts, kind = [_text(label) for label in labels], _kind(labels)
    systems = systems_of(texts, str(labels.name))
    even = [system for system in systems if is_even(map(system.number, texts))]
    if not systems or (len(texts) > 1 and all(map(_spans_two_years, texts))):
        return None
    are_months = all(re.fullmatch(r"\d{4}[-/]?(0?[1-9]|1[0-2])", text) for text in texts)
    if not even and (are_months or (all(map(str.isdecimal, texts)) and is_even(map(int, texts)))):
        return None
    own, *others = even or systems

    def doubt(known: int, later: int) -> str:
        def following(system: Weeks) -> str:
            return system.label(system.number(own.label(known)) + later - known)

        for other in (other for other in others if not own.named and following(other) != following(own)):
            return (
                f"The weeks could be ISO's or the CDC's (MMWR). They were taken as {own.system}, which has "
                f"{following(own)} where {other.system} has {following(other)}. To say which, put 'iso' or 'mmwr' in "
                f"the name of the column {labels.name!r}."
            )
        return ""

    note = "" if others else f"The periods were read as {own.system} weeks."
    return Scale(lambda x: own.number(_text(x)), lambda k: kind(own.label(k)), note, doubt, _YEAR / 7, _EPOCH / 7)


def is_even(numbers: Iterable[int]) -> bool:
    """Whether they are evenly spaced."""
    return len(set(np.diff(sorted(set(numbers))))) <= 1


def _of_whole_numbers(labels: pd.Index) -> Scale:
    kind = _kind(labels)
    for pattern, form in _COMPACT.items():
        if all(re.fullmatch(pattern, _text(label)) for label in labels):
            try:
                return _of_text(labels, form, kind)
            except ValueError:
                break
    width = min(len(_text(label)) for label in labels)

    def number(label: Any) -> int:
        is_day = int(_text(labels[0])) in _SERIALS and _ISO.match(_text(label))
        return int((_wall_time(label) - _SERIAL_ZERO).days if is_day else _text(label))

    return Scale(number, lambda k: kind(str(k).zfill(width)))


def _of_serials(labels: pd.Index) -> Scale:
    kind = _kind(labels)

    def read(label: Any) -> pd.Timestamp:
        return _wall_time(label) if _ISO.match(_text(label)) else _SERIAL_ZERO + pd.Timedelta(days=int(_text(label)))

    return _of_dates(labels, read, lambda stamp: kind((stamp - _SERIAL_ZERO).days))


def _of_quarters(example: str) -> Scale:
    form = re.sub(r"(?<=[Qq])\d", "{1}", re.sub(r"\d{4}$|^\d{4}", "{0}", example))

    def number(label: Any) -> int:
        if not (found := _QUARTER.fullmatch(_text(label))):
            raise ValueError(label)
        return 4 * int(found["year"] or found["last"]) + int(found["quarter"] or found["first"]) - 1

    return Scale(number, lambda k: form.format(k // 4, k % 4 + 1), year=4)


def _spans_two_years(text: str) -> bool:
    """A financial or school year, such as 2014/15."""
    return bool(re.fullmatch(r"\d{4}[-/](\d\d){1,2}", text)) and str(int(text[:4]) + 1).endswith(text[5:])


def _of_text(labels: pd.Index, form: str, kind: Callable[[str], Any]) -> Scale:
    def strictly(label: Any) -> pd.Timestamp:
        return pd.Timestamp(datetime.datetime.strptime(_text(label), form))

    stamps = {label: strictly(label) for label in labels}

    def read(label: Any) -> pd.Timestamp:
        """New data may come from a workbook, which has made full dates of the periods."""
        is_iso = _ISO.match(_text(label))
        return stamps[label] if label in stamps else _wall_time(label) if is_iso else strictly(label)

    return _of_dates(labels, read, lambda stamp: kind(stamp.strftime(form)))


def _of_dates(labels: pd.Index, read: Callable[[Any], pd.Timestamp], write: Callable[[pd.Timestamp], Any]) -> Scale:
    """In months where all fall on one day of the month, or on its last; else in seconds."""
    stamps = pd.DatetimeIndex([read(label) for label in labels])
    origin, day = stamps[0], 31 if stamps.is_month_end.all() else stamps[0].day
    if not stamps.normalize().is_unique or not (stamps.is_month_end.all() or (stamps.day == day).all()):
        second = pd.Timedelta(seconds=1)
        return Scale(
            lambda x: (read(x) - pd.Timestamp(0)) // second,
            lambda k: write(pd.Timestamp(0) + k * second),
            year=_YEAR * 86_400,
        )

    def months(label: Any) -> int:
        return 12 * read(label).year + read(label).month

    return Scale(
        months, lambda k: write(origin + pd.DateOffset(months=k - months(labels[0]), day=day)), year=12, new_year=1
    )


def _kind(labels: pd.Index) -> Callable[[Any], Any]:
    """The type in which to write the labels of later periods."""
    return int if holds_numbers(pd.Series(labels)) else str


def _wall_time(label: Any) -> pd.Timestamp:
    return pd.Timestamp(label).tz_localize(None)


def _text(label: Any) -> str:
    return key(label).strip()
