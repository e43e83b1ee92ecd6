"""A panel's periods: their order, their spacing, and the labels of those to come."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data.period_labels import Scale, scales_of
from tractwise.errors import InputError, first_few


@dataclass(frozen=True, eq=False)
class Calendar:
    name: str
    labels: pd.Index  # as the user wrote them, in order
    _scale: Scale
    _step: int
    notes: tuple[str, ...] = ()  # what was assumed, for the report

    def __len__(self) -> int:
        return len(self.labels)

    def __reduce__(self) -> tuple[Any, ...]:
        return read_calendar, (self.labels.to_series(),)  # the scale's functions cannot be pickled

    def positions(self, values: pd.Series) -> Integers:
        """How many periods after the first each value lies."""
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        found, first = [], self._scale.number(self.labels[0])
        for label in distinct:
            try:
                position, rest = divmod(self._scale.number(label) - first, self._step)
            except (ValueError, TypeError):
                rest = 1
            if rest:
                raise InputError(
                    f"Column {self.name!r} holds {label!r}, which is no period of this panel. "
                    f"The next ones are {first_few(self.following(2))}."
                )
            found.append(position)
        return np.array(found, int)[codes]

    def following(self, steps: int) -> pd.Index:
        last = self._scale.number(self.labels[-1])
        return pd.Index([self._scale.label(last + k * self._step) for k in range(1, steps + 1)], name=self.name)


def read_calendar(values: pd.Series) -> Calendar:
    name = str(values.name)
    if values.isna().any():
        raise InputError(f"Column {name!r} has no period in data rows {first_few(np.flatnonzero(values.isna()) + 1)}.")
    labels = pd.Index(list(values.unique()), name=name, tupleize_cols=False)
    readings = {tuple(map(scale.number, labels)): scale for scale in reversed(list(scales_of(labels)))}
    if not readings:
        raise InputError(
            f"The periods in column {name!r} ({first_few(labels, 3)}) cannot be put in order. Give whole numbers, "
            "dates, or text such as 2014-03, 2014-03-17, 2014Q1 or 2014-W12, all in one form."
        )
    regular = [numbers for numbers in readings if len(set(np.diff(sorted(set(numbers))))) <= 1]
    if len(regular) > 1:
        raise InputError(
            f"The periods in column {name!r} ({first_few(labels, 3)}) could have the day or the month first. "
            "Say which with --dates or tw.read_table's dates=, as 'day-first' or 'month-first', or write 2014-03-17."
        )
    numbers = regular[0] if regular else min(readings, key=lambda numbers: len(set(np.diff(sorted(numbers)))))
    ordered, first = np.unique(numbers, return_index=True)
    steps, scale = np.diff(ordered), readings[numbers]
    note = f"The periods were read in the one way that spaces them evenly: {first_few(labels[first], 3)}."
    calendar = Calendar(
        name, labels[first], scale, int(steps.min()) if len(steps) else 1, (note,) * (len(readings) > 1)
    )
    if len(gaps := np.flatnonzero(steps != calendar._step)):
        between = first_few(f"{calendar.labels[k]} and {calendar.labels[k + 1]}" for k in gaps)
        raise InputError(
            f"The periods in column {name!r} have a gap between {between}. They must be evenly spaced: add rows for "
            "the missing periods, with blank counts if they are unknown, or number the periods 1, 2, 3."
        )
    return calendar
