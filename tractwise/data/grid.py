"""A long table laid out with a row for every period and area, areas running fastest."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Integers
from tractwise.data import limits
from tractwise.data.columns import refuse
from tractwise.data.ids import area_ids, checked_table, id_values, keys, require_column
from tractwise.data.periods import Calendar, read_calendar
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
        return pd.Index([f"{area} in {period}" for period in self.periods for area in keys(self.ids)], dtype=object)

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
    grid = Grid(_spread(data, given, len(calendar) * len(distinct)), distinct, calendar, given)
    repeated = np.bincount(given, minlength=len(grid.table)) > 1
    if repeated.any():
        raise InputError(
            f"The data repeat {counted(int(repeated.sum()), 'pair')} of area and period: "
            f"{first_few(grid.cells[repeated])}. Each needs one row: add up or remove the repeats."
        )
    return grid.with_columns({ids: grid.index.get_level_values(0), time: grid.index.get_level_values(1)})


def long_table(data: Any, argument: str = "data") -> pd.DataFrame:
    """The user's table, with the named levels of its index as columns."""
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"{argument} must be a DataFrame, not a {type(data).__name__}.")
    table = checked_table(data)
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    return table.reset_index(levels) if levels else table


def area_rows(areas: pd.DataFrame, ids: pd.Index) -> Integers:
    """The row of a table of areas for each of the panel's."""
    if ids.name not in areas.columns and areas.index.name != ids.name:
        require_column(areas, ids.name, "For the table of areas, ids")
    rows = keys(area_ids(areas, ids.name)).get_indexer(keys(ids))
    refuse(rows < 0, ids, "The panel has an id that the table of areas lacks", "Add those areas to it.")
    return rows


def extended(grid: Grid, steps: int, new_data: Any, columns: list[str]) -> tuple[Grid, dict[str, Flags]]:
    """The grid with more periods, and for each column the new cells that were stated, if only as blank.

    A column that `new_data` does not give keeps its value if that never changed.
    """
    (periods, areas), time, ids = grid.shape, grid.calendar.name, grid.ids.name
    future, listed = pd.DataFrame(index=range(steps * areas)), np.zeros(steps * areas, bool)
    if new_data is not None:
        new, cell = _located(grid, long_table(new_data, "new_data"))
        new = new[new.columns.intersection(columns).difference([time, ids])]
        _check_past_unchanged(grid, new[cell < 0], cell[cell < 0] + len(grid.table))
        wanted = (cell >= 0) & (cell < steps * areas)
        future, listed[cell[wanted]] = _spread(new[wanted], cell[wanted], steps * areas), True
    longer = replace(grid, table=pd.concat([grid.table[columns], future], ignore_index=True))
    later = (np.arange(periods + steps) >= periods)[:, None]
    kept = [name for name in columns if name not in future.columns and grid.constant_over(name, 0)]
    known = {name: longer.filled_over(name, 0, later) for name in kept}
    if time in columns:
        known[time] = longer.index.get_level_values(1)
    if ids in columns:
        known[ids] = longer.index.get_level_values(0)
    longer = longer.with_columns(known)
    stated = {name: (listed & (name in future) | (name in known)).reshape(steps, areas) for name in columns}
    return longer.with_columns({name: _typed_like(longer.table[name], grid.table[name]) for name in columns}), stated


def _located(grid: Grid, new: pd.DataFrame) -> tuple[pd.DataFrame, Integers]:
    """New rows, and their cells counted from the first one after the grid. A row with no id is for every area."""
    position, areas, ids = future_positions(grid, new), len(grid.ids), grid.ids.name
    way_out = f"Keep one row for each period, or for each period and area with the ids in a column {ids!r}."
    if ids in new.columns:
        area = keys(grid.ids).get_indexer(keys(id_values(new, ids)))
        refuse(area < 0, pd.Index(new[ids]), "new_data has an id that the panel lacks", "Remove those rows.")
    repeats = pd.Index(position * areas + (area if ids in new.columns else 0)).duplicated()
    refuse(repeats, pd.Index(new[grid.calendar.name]), "new_data repeats a period", way_out)
    if ids not in new.columns:
        row, area = np.divmod(np.arange(len(new) * areas), areas)
        new, position = new.iloc[row], position[row]
    return new, position * areas + area


def _check_past_unchanged(grid: Grid, past: pd.DataFrame, cells: Integers) -> None:
    past, cells = past[cells >= 0], cells[cells >= 0]
    for name, values in past.items():
        given, fitted = (own.to_numpy(object, na_value=None) for own in (values, grid.table[name].iloc[cells]))
        way_out = (
            "A forecast takes the fitted periods as they were fitted. Change the data and refit, or drop those rows."
        )
        refuse((given != fitted) & values.notna().to_numpy(), grid.cells[cells], f"new_data changes {name!r}", way_out)


def future_positions(grid: Grid, new: pd.DataFrame) -> Integers:
    """How many periods lie between the panel's last and each new row's."""
    time = grid.calendar.name
    positions = grid.calendar.positions(require_column(new, time, "For new_data, time")) - len(grid.calendar)
    if positions.max() < 0:
        raise InputError(f"new_data has no period after the panel's last. The next is {grid.calendar.following(1)[0]}.")
    return positions


def _spread(table: pd.DataFrame, cells: Integers, size: int) -> pd.DataFrame:
    plain = pd.DataFrame(table.loc[:, table.dtypes.astype(str) != "geometry"])
    spread = plain.set_axis(cells)[~pd.Index(cells).duplicated()].reindex(range(size))
    return pd.DataFrame({name: _typed_like(spread[name], plain[name]) for name in plain}, range(size))


def _typed_like(values: pd.Series, before: pd.Series) -> pd.Series:
    """Blanks turn whole numbers into floats, which would rename their categories."""
    whole = before.dtype.kind in "iu" and values.dtype.kind == "f" and (values.dropna() % 1 == 0).all()
    return values.astype("Int64") if whole else values
