"""A panel's periods: their order, their spacing, and the labels of those to come."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats, Integers
from tractwise.data.periods.labels import Scale, as_dates, is_even, scales_of
from tractwise.data.totals import LABEL
from tractwise.errors import InputError, first_few, warn_of


@dataclass(frozen=True, eq=False)
class Calendar:
    name: str
    labels: pd.Index  # as the user wrote them, in order
    _scale: Scale
    _step: int
    _read_from: pd.Index  # a calendar that is cut short keeps the reading that all its labels gave
    notes: tuple[str, ...] = ()  # what was assumed, for the report

    def __len__(self) -> int:
        return len(self.labels)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._read_from, len(self))  # the scale's functions cannot be pickled

    def positions(self, values: pd.Series) -> Integers:
        """How many periods after the first each value lies."""
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        found = [self._position(label) for label in distinct]
        if None in found:  # new data may have been saved by another program, which writes dates its own way
            readings = {tuple(map(self._position, dates)) for dates in as_dates(pd.Index(distinct))}
            readings = {positions for positions in readings if None not in positions}
            if len(readings) > 1:
                raise _day_or_month(self.name, distinct)
            if not readings:
                raise InputError(
                    f"Column {self.name!r} holds {distinct.tolist()[found.index(None)]!r}, which is no period of this "
                    f"panel. The next ones are {first_few(self.following(2))}."
                )
            found = list(readings.pop())
        return np.array(found, int)[codes]

    def following(self, steps: int) -> pd.Index:
        last = self._scale.number(self.labels[-1])
        later = [last + k * self._step for k in range(1, steps + 1)]
        unseen = later[len(self._read_from) - len(self) :]
        warn_of(itertools.islice(filter(None, (self._scale.doubt(last, number) for number in unseen)), 1))
        return pd.Index([self._scale.label(number) for number in later], name=self.name)

    def through(self, periods: int) -> "Calendar":
        """With at least so many periods."""
        if periods <= len(self):
            return self
        labels = self.labels.append(self.following(periods - len(self)))
        return replace(self, labels=labels, _read_from=max(labels, self._read_from, key=len))

    @property
    def per_year(self) -> float | None:
        """How many periods a year has, if their labels tell the time of year."""
        return self._scale.year and self._scale.year / self._step

    def elapsed(self, positions: Integers) -> Floats:
        """In periods, from a first of January, or from the period that plain numbers would call 0."""
        return positions.astype(float) + (self._scale.number(self.labels[0]) - self._scale.new_year) / self._step

    def _position(self, label: Any) -> int | None:
        try:
            position, rest = divmod(self._scale.number(label) - self._scale.number(self.labels[0]), self._step)
        except (ValueError, TypeError):
            return None
        return None if rest else position


def read_calendar(values: pd.Series) -> Calendar:
    name = str(values.name)
    if values.isna().any():
        raise InputError(
            f"Column {name!r} has no period in data rows {first_few(np.flatnonzero(values.isna()) + 1)}. "
            "Fill them in, or remove rows that have none, such as totals."
        )
    labels = pd.Index(list(values.unique()), name=name, tupleize_cols=False)
    readings = {tuple(map(scale.number, labels)): scale for scale in reversed(list(scales_of(labels)))}
    if not readings:
        for total in labels[labels.astype("str").str.contains(LABEL)][:1]:
            raise InputError(f"Column {name!r} has {total!r} among its periods. Remove the rows of totals.")
        raise InputError(
            f"The periods in column {name!r} ({first_few(labels, 3)}) cannot be put in order. Give whole numbers, "
            "dates, or text such as 2014-03, 2014-03-17, 2014Q1 or 2014-W12, all in one form. "
            "A week 53 must be in a year that has one, among ISO's weeks or the CDC's."
        )
    regular = [numbers for numbers in readings if is_even(numbers)]
    if len(regular) > 1:
        raise _day_or_month(name, labels)
    numbers = regular[0] if regular else min(readings, key=lambda numbers: len(set(np.diff(sorted(numbers)))))
    ordered, first = np.unique(numbers, return_index=True)
    steps, scale = np.diff(ordered), readings[numbers]
    note = f"The periods were read in the one way that spaces them evenly: {first_few(labels[first], 3)}."
    notes = tuple(filter(None, (note * (len(readings) > 1), scale.note)))
    calendar = Calendar(name, labels[first], scale, int(steps.min()) if len(steps) else 1, labels[first], notes)
    if len(gaps := np.flatnonzero(steps != calendar._step)):
        between = first_few(f"{calendar.labels[k]} and {calendar.labels[k + 1]}" for k in gaps)
        lacking = scale.label(int(ordered[gaps[0]]) + calendar._step)
        raise InputError(
            f"The periods in column {name!r} have a gap between {between}. They must be evenly spaced. Add "
            f"rows for the missing periods, such as {lacking}, with counts of 0 if there were no events and blanks if "
            "they are unknown. Number the periods 1, 2, 3 only if none is missing, as when every year has 52 weeks."
        )
    return calendar


def _restored(labels: pd.Index, periods: int) -> Calendar:
    return replace(read_calendar(labels.to_series()), labels=labels[:periods])


def _day_or_month(name: str, labels: Any) -> InputError:
    return InputError(
        f"The periods in column {name!r} ({first_few(labels, 3)}) could have the day or the month first. "
        "Say which with --dates or tw.read_table's dates=, as 'day-first' or 'month-first', or write 2014-03-17."
    )
