"""A long table laid out with a row for every period and area, areas running fastest."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Integers
from tractwise.data import limits
from tractwise.data.ids import REPEATS, checked_table, id_values, keys, require_column
from tractwise.data.periods.calendar import Calendar, read_calendar
from tractwise.data.plain_tables import without_shapes
from tractwise.errors import InputError, counted, first_few


@dataclass(frozen=True, eq=False)
class Grid:
    table: pd.DataFrame
    ids: pd.Index
    calendar: Calendar
    given: Integers  # where each of the user's rows lies, in their order

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.table) // len(self.ids), len(self.ids)

    @cached_property
    def periods(self) -> pd.Index:
        """The calendar's, and any that were added after them."""
        labels, more = self.calendar.labels, self.shape[0] - len(self.calendar)
        return labels.append(self.calendar.following(more)) if more else labels

    @cached_property
    def index(self) -> pd.MultiIndex:
        period, area = np.divmod(np.arange(len(self.table)), len(self.ids))
        return pd.MultiIndex.from_arrays([self.ids[area], self.periods[period]])

    @cached_property
    def cells(self) -> pd.Index:
        """Labels for messages."""
        return self.cells_of(keys(self.ids).tolist())

    def cells_of(self, areas: list[str]) -> pd.Index:
        """Those labels, with the areas called so."""
        return pd.Index([f"{area} in {period}" for period in self.periods for area in areas], dtype=object)

    def blank(self, column: str) -> Flags:
        return self.table[column].isna().to_numpy().reshape(self.shape)

    def constant_over(self, column: str, axis: int) -> bool:
        """Whether a column never changes over the periods (axis 0) or the areas (axis 1), blanks aside."""
        codes = pd.factorize(self.table[column])[0].reshape(self.shape)
        return bool(((codes == codes.max(axis, keepdims=True)) | (codes < 0)).all())

    def filled_over(self, column: str, axis: int, cells: Flags) -> pd.Series:
        """A column that is constant over `axis`, copied into these cells."""
        values, rows = self.table[column], np.arange(len(self.table)).reshape(self.shape)
        donors = np.take_along_axis(rows, self.blank(column).argmin(axis, keepdims=True), axis)
        return values.iloc[np.where(cells, donors, rows).ravel()].set_axis(values.index)

    @property
    def absent(self) -> Flags:
        return np.bincount(self.given, minlength=len(self.table)).reshape(self.shape) == 0

    def with_absent_filled(self, columns: Iterable[str]) -> "Grid":
        """A row that was absent takes the values that belong to its area or to its period."""
        if not (absent := self.absent).any():
            return self
        axes = {name: axis for name in columns for axis in (1, 0) if self.constant_over(name, axis)}
        return self.with_columns({name: self.filled_over(name, axis, absent) for name, axis in axes.items()})

    def with_columns(self, columns: dict[str, Any]) -> "Grid":
        table = self.table.copy()
        for name, values in columns.items():
            table[name] = values
        return replace(self, table=table)

    def subset(self, periods: int, areas: Flags) -> "Grid":
        """The first so many periods of these areas."""
        keep = np.outer(np.arange(self.shape[0]) < periods, areas).ravel()
        calendar = replace(self.calendar, labels=self.calendar.labels[:periods])
        given = (np.cumsum(keep) - 1)[self.given[keep[self.given]]]
        return Grid(self.table[keep].reset_index(drop=True), self.ids[areas], calendar, given)


def lay_out(data: pd.DataFrame, ids: str, time: str) -> Grid:
    labels, calendar = id_values(data, ids), read_calendar(require_column(data, time, "time"))
    area, _ = pd.factorize(keys(labels))
    distinct = labels[np.unique(area, return_index=True)[1]]
    limits.check_grid(len(calendar), len(distinct), len(data))
    given = calendar.positions(data[time]) * len(distinct) + area
    grid = Grid(spread(data, given, len(calendar) * len(distinct)), distinct, calendar, given)
    repeated = np.bincount(given, minlength=len(grid.table)) > 1
    if repeated.any():
        raise InputError(
            f"The data repeat {counted(int(repeated.sum()), 'pair')} of area and period: "
            f"{first_few(grid.cells[repeated])}. Each needs one row. {REPEATS}"
        )
    return grid.with_columns({ids: grid.index.get_level_values(0), time: grid.index.get_level_values(1)})


def long_table(data: Any, argument: str = "data") -> pd.DataFrame:
    """The user's table, with the named levels of its index as columns."""
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"{argument} must be a DataFrame, not a {type(data).__name__}.")
    table = checked_table(data)
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    return table.reset_index(levels) if levels else table


def spread(table: pd.DataFrame, cells: Integers, size: int) -> pd.DataFrame:
    """A table of `size` rows, with these in their cells and the rest blank."""
    plain = without_shapes(table)
    placed = plain.set_axis(cells)[~pd.Index(cells).duplicated()].reindex(range(size))
    return pd.DataFrame({name: typed_like(placed[name], plain[name]) for name in plain}, range(size))


def typed_like(values: pd.Series, before: pd.Series) -> pd.Series:
    """Blanks turn whole numbers into floats, which would rename their categories."""
    whole = before.dtype.kind in "iu" and values.dtype.kind == "f" and (values.dropna() % 1 == 0).all()
    return values.astype("Int64") if whole else values
