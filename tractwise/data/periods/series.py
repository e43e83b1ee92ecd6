"""Rows as series over time, one for each area and stratum; and the rows that such series lack."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data import limits
from tractwise.data.periods.calendar import Calendar
from tractwise.data.periods.grid import typed_like
from tractwise.data.strata import first_rows, stratum_codes
from tractwise.errors import counted, first_few, warn_of


@dataclass(frozen=True, eq=False)
class Series:
    table: pd.DataFrame
    ids: str
    calendar: Calendar
    strata: Sequence[str]

    @cached_property
    def codes(self) -> Integers:
        """Each row's series."""
        return stratum_codes(self.table, [self.ids, *self.strata])

    @cached_property
    def periods(self) -> Integers:
        return self.calendar.positions(self.table[self.calendar.name])

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def rows_at(self, series: Integers, periods: Integers, names: Iterable[str]) -> pd.DataFrame:
        """Further rows, with their labels. A column has a value where that belongs to the series, or to the period,
        or to the period and the area or the stratum. Otherwise it is blank."""
        time, labels = self.calendar.name, self.calendar.through(int(periods.max()) + 1).labels
        rows = self.table[[self.ids, *self.strata]].iloc[first_rows(self.codes)[series]].reset_index(drop=True)
        both = pd.concat([self.table[list(rows)], rows]).assign(**{time: np.append(self.periods, periods)})
        keys = [list(rows), [time], *([[self.ids, time], [*self.strata, time]] if self.strata else [])]
        groupings = [stratum_codes(both, key) for key in keys]
        columns = {name: _lent(self.table[name], groupings) for name in names if name not in both}
        return rows.assign(**{time: labels[periods]}, **columns)

    def is_fixed(self, name: str) -> bool:
        """Whether a column never changes within a series."""
        return _donors(self.table[name], self.codes) is not None

    def absent(self, outcome: str, needed: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
        """Those of the absent rows that have every `needed` value, with a blank outcome; and notes on them all."""
        limits.check_grid(len(self.calendar), self.count, len(self.table))
        given = np.bincount(self.periods * self.count + self.codes, minlength=len(self.calendar) * self.count)
        periods, series = np.divmod(np.flatnonzero(given == 0), self.count)
        if not len(series):
            return self.table[:0], []
        rows = self.rows_at(series, periods, self.table.columns.drop(outcome))
        blank, cells = rows[list(needed)].isna(), zip(rows[self.ids], rows[self.calendar.name], strict=True)
        note = (
            f"{counted(len(rows), 'row')} of the areas and periods {'is' if len(rows) == 1 else 'are'} absent "
            f"({first_few(dict.fromkeys(f'{area} in {period}' for area, period in cells))}). Their outcomes are taken "
            "as unknown, not as zero: add the rows if they are zeros."
        )
        looks_counted = pd.to_numeric(self.table[outcome], errors="coerce").min() in (1, 2)
        notes = warn_of([f"No count is zero, and {note}"]) if looks_counted else [note]
        if lacking := int(blank.any(axis=1).sum()):
            notes.append(
                f"For want of {first_few(blank.columns[blank.any()])}, the fit's tables leave out {lacking:,} of the "
                "absent rows. To predict those, give them to fit.predict with their values."
            )
        return rows[~blank.any(axis=1)], notes


def with_rows(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """With these below its own, and its columns' types as near as blanks allow."""
    stacked = pd.concat([table, rows.astype(table.dtypes[rows.columns[rows.notna().all()]])], ignore_index=True)
    return stacked.assign(**{name: typed_like(stacked[name], table[name]) for name in table if isinstance(name, str)})


def _lent(column: pd.Series, groupings: Sequence[Integers]) -> pd.Series:
    """For the rows that follow the column's own in `groupings`, by the first in whose groups it is constant."""
    source = np.full(len(groupings[0]) - len(column), -1)
    for groups in groupings:
        if (donors := _donors(column, groups)) is not None:
            source = np.where(source < 0, donors[groups[len(column) :]], source)
    return typed_like(column.reset_index(drop=True).reindex(source).reset_index(drop=True), column)


def _donors(column: pd.Series, groups: Integers) -> Integers | None:
    """For each group a row that has a value, or -1. None if the column varies within a group."""
    try:
        codes = pd.factorize(column)[0]
    except TypeError:  # cells such as lists, which no model uses
        return None
    rows, donors = np.flatnonzero(codes >= 0), np.full(groups.max() + 1, -1)
    donors[groups[rows]] = rows
    return donors if (codes[rows] == codes[donors[groups[rows]]]).all() else None
