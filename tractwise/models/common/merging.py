"""A fit's rows with new ones: later periods, and revisions of those that it has."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Floats, Integers
from tractwise.data.categories import recoded
from tractwise.data.column_names import conformed
from tractwise.data.columns import as_floats, check_numbers, holds_numbers, refuse
from tractwise.data.ids import id_values, keys, require_column
from tractwise.data.matching import match, unified
from tractwise.data.periods.calendar import Calendar
from tractwise.data.periods.grid import long_table, typed_like
from tractwise.data.plain_tables import without_shapes
from tractwise.data.strata import stratum_codes
from tractwise.errors import InputError, counted, first_few, warn_of

_MANY = 20  # events in a period, of which a revision should not take away half


class Merged(NamedTuple):
    table: pd.DataFrame  # the fitted rows in their order, as revised, and then the others
    later: pd.DataFrame  # those of its rows that come after the fitted periods
    steps: int  # how many periods they add
    notes: list[str]  # on what was added and revised


class Located(NamedTuple):
    """New rows, written as the fitted ones are."""

    table: pd.DataFrame
    periods: Integers  # counted from the first that was fitted
    fitted: Integers  # the fitted row that each one revises, or -1
    notes: list[str]


@dataclass(frozen=True, eq=False)
class History:
    """The rows that a fit has, one for each area, period and stratum."""

    table: pd.DataFrame
    ids: str
    calendar: Calendar
    outcome: str
    needed: Sequence[str]  # the other columns that the model reads
    strata: Sequence[str] = ()
    left_out: Sequence[str] = ()  # the ids of areas that the model dropped
    areas: pd.DataFrame | None = None  # the table of areas, with any outlines

    def merged(self, new_rows: Any) -> Merged:
        """A new row takes the place of a fitted one's values in the columns that it has."""
        new, old = self.located(new_rows), self.table
        self._check_follows(new.periods)
        if (added := new.fitted < 0).any():
            require_column(new.table, self.outcome, "For new_rows, the formula")
        source = np.concatenate([np.arange(len(old)), len(old) + np.flatnonzero(added)])
        source[new.fitted[~added]] = len(old) + np.flatnonzero(~added)
        columns = {}
        for name in new.table:
            stacked = pd.concat([old[name], new.table[name]], ignore_index=True).iloc[source].reset_index(drop=True)
            columns[name] = typed_like(recoded(stacked, old[name]), old[name])
        columns |= self._carried(pd.DataFrame(columns), [name for name in old if name not in columns])
        table = pd.DataFrame(columns)[list(old)]
        later = table[len(old) :][new.periods[added] >= len(self.calendar)]
        steps = max(int(new.periods.max()) + 1 - len(self.calendar), 0)
        return Merged(table, later, steps, [*self._account(table, later), *new.notes])

    def located(self, new_rows: Any, argument: str = "new_rows") -> Located:
        old, time = self.table, self.calendar.name
        numbers = [name for name in (self.outcome, *self.needed) if holds_numbers(old[name])]
        given = long_table(new_rows, argument)
        table, notes = conformed(given, [self.ids, time, *self.strata, self.outcome, *self.needed], numbers)
        for name in (self.ids, time, *self.strata):
            require_column(table, name, f"For {argument}, the fit")
        table, told = self._of_fitted_areas(without_shapes(table[[name for name in old if name in table]]), argument)
        periods, count = self.calendar.positions(table[time]), len(self.calendar)
        way_out = f"The fit starts in {self.calendar.labels[0]}. Remove them, or build the model again."
        refuse(periods < 0, pd.Index(table[time]), f"{argument} has an earlier period", way_out)
        table[time] = self.calendar.labels.append(self.calendar.following(max(periods.max() + 1 - count, 1)))[periods]
        labels = self._labels(table)
        for name in table:
            if name in numbers and name != time:
                check_numbers(table[name], labels)
            table[name] = recoded(table[name], old[name])
        both = pd.concat([old[list(self.key)], table[list(self.key)]], ignore_index=True)
        both[time] = np.concatenate([self.calendar.positions(old[time]), periods])
        fitted, codes = map(pd.Index, np.split(stratum_codes(both, self.key), [len(old)]))
        way_out = f"Give one row for each {' and '.join(self.key)}. To count incidents, use tw.count_incidents."
        refuse(codes.duplicated(), labels, f"{argument} repeats an area and period", way_out)
        return Located(table, periods, fitted.get_indexer(codes), [*notes, *told])

    def varies(self, name: str) -> bool:
        """Whether new rows must give this column, because it changes within an area."""
        return bool(self.table[name].groupby(stratum_codes(self.table, [self.ids, *self.strata])).nunique().max() > 1)

    @property
    def key(self) -> tuple[str, ...]:
        return (self.ids, self.calendar.name, *self.strata)

    def _labels(self, table: pd.DataFrame) -> pd.Index:
        return keys(table[self.ids]) + " in " + keys(table[self.calendar.name])

    def _of_fitted_areas(self, table: pd.DataFrame, argument: str) -> tuple[pd.DataFrame, list[str]]:
        id_values(table, self.ids)
        known, names = pd.Index(self.table[self.ids].unique()), unified(table[self.ids], table[self.calendar.name])[0]
        found = match(names, keys(known).append(keys(self.left_out)), argument)
        way_out = "An update keeps the fit's map. Remove those rows, or build the model again on the new map."
        refuse(found.rows < 0, pd.Index(names), f"{argument} has an id that the fit lacks", way_out)
        if not (kept := found.rows < len(known)).any():
            raise InputError(f"{argument} has only areas that the model dropped for their missing values.")
        table = table[kept].assign(**{self.ids: known[found.rows[kept]]}).reset_index(drop=True)
        return table, list(found.notes(argument))

    def _check_follows(self, periods: Integers) -> None:
        count = len(self.calendar)
        if len(skipped := np.setdiff1d(np.arange(count, periods.max() + 1), periods)):
            lacking = self.calendar.following(int(skipped.max()) + 1 - count)[skipped - count]
            raise InputError(
                f"The fit ends in {self.calendar.labels[-1]}, and new_rows has nothing for {first_few(lacking)}. Add "
                "those rows, with counts of 0 if there were no events and blanks if they are unknown."
            )

    def _carried(self, merged: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
        """Columns that the new rows lack. They take any value that belongs to their area, stratum or period."""
        size, columns = len(self.table), {}
        groupings = [self.ids], [self.ids, *self.strata], [self.calendar.name]
        groups = [stratum_codes(merged, key) for key in groupings] if names else []
        for name in names:
            codes, source = pd.factorize(self.table[name])[0], np.arange(len(merged))
            for group in groups:
                donors = np.argsort(codes < 0, kind="stable")[::-1]  # the last to be written is one with a value
                donor = np.full(group.max() + 1, size)
                donor[group[donors]] = donors
                if ((codes == codes[donor[group[:size]]]) | (codes < 0)).all():
                    source[size:] = np.minimum(donor[group[size:]], size)
                    break
            if name in self.needed and (source >= size).any():
                raise InputError(
                    f"The model reads the column {name!r}, which changes over time. Give its values in new_rows."
                )
            values = self.table[name].reset_index(drop=True).reindex(source).reset_index(drop=True)
            columns[name] = typed_like(values, self.table[name])
        return columns

    def _account(self, table: pd.DataFrame, later: pd.DataFrame) -> list[str]:
        old, time = self.table.reset_index(drop=True), self.calendar.name
        past, notes = table.drop(later.index), []
        if len(periods := later[time].iloc[np.argsort(self.calendar.positions(later[time]))].unique()):
            span = f"{periods[0]} to {periods[-1]}" if len(periods) > 1 else periods[0]
            notes.append(f"Added {counted(len(periods), 'period')}, {span}, with {counted(len(later), 'row')}.")
        for name in dict.fromkeys([self.outcome, *self.needed]):
            before, now = (own[name].reindex(past.index).to_numpy(object, na_value=None) for own in (old, past))
            changed = (before != now) & ((past.index < len(old)) | (name == self.outcome))
            if changed.any():
                where = first_few(self._labels(past[changed]), 3)
                notes.append(f"Revised {name!r} in {counted(int(changed.sum()), 'row')}: {where}.")
        if not notes:
            return warn_of(["new_rows holds nothing that the fit did not have."])
        return notes + warn_of(self._losses(as_floats(old[self.outcome]), as_floats(table[self.outcome][: len(old)])))

    def _losses(self, before: Floats, now: Floats) -> list[str]:
        """A month's file often has a few late reports, and their counts would stand for all of the earlier months."""
        periods = self.calendar.positions(self.table[self.calendar.name])
        before, now = (np.bincount(periods, np.nan_to_num(own), len(self.calendar)) for own in (before, now))
        fallen = np.flatnonzero((before >= _MANY) & (now < before / 2))
        falls = first_few((f"{self.calendar.labels[k]} from {before[k]:,.0f} to {now[k]:,.0f}" for k in fallen), 3)
        note = (
            f"The revision cuts the total of {falls}. A new row replaces the fitted one, and is not added to it. If "
            "these are only late reports, leave those periods out of new_rows, or count them again in full."
        )
        return [note] if len(fallen) else []
