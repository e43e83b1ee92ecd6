"""A long table laid out with a row for every period and area, areas running fastest."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Integers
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
    given = calendar.positions(data[time]) * len(distinct) + area
    grid = Grid(_spread(data, given, len(calendar) * len(distinct)), distinct, calendar, given)
    repeated = np.bincount(given, minlength=len(grid.table)) > 1
    if repeated.any():
        raise InputError(
            f"The data repeat {counted(int(repeated.sum()), 'pair')} of area and period: "
            f"{first_few(grid.cells[repeated])}. Each needs one row: add up or remove the repeats."
        )
    return grid.with_columns({ids: grid.index.get_level_values(0), time: grid.index.get_level_values(1)})


def long_table(data: Any) -> pd.DataFrame:
    """The user's table, with the named levels of its index as columns."""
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


def extended(grid: Grid, steps: int, new_data: Any, columns: list[str]) -> Grid:
    """The grid with more periods. A column that `new_data` does not give keeps its value if that never changed."""
    (periods, areas), time, ids = grid.shape, grid.calendar.name, grid.ids.name
    future = pd.DataFrame(index=range(steps * areas))
    if new_data is not None:
        new = long_table(new_data)
        position = future_positions(grid, new)
        if ids in new.columns:
            area = keys(grid.ids).get_indexer(keys(id_values(new, ids)))
            refuse(area < 0, pd.Index(new[ids]), "new_data has an id that the panel lacks", "Remove those rows.")
        else:  # each row is for every area
            row, area = np.divmod(np.arange(len(new) * areas), areas)
            new, position = new.iloc[row], position[row]
        cell = position * areas + area
        way_out = "Keep one row for each."
        refuse(pd.Index(cell).duplicated(), pd.Index(new[time]), "new_data repeats an area and period", way_out)
        wanted = (position >= 0) & (position < steps)
        future = _spread(new.loc[wanted, new.columns.intersection(columns)], cell[wanted], steps * areas)
    longer = replace(grid, table=pd.concat([grid.table[columns], future], ignore_index=True))
    later = (np.arange(periods + steps) >= periods)[:, None]
    kept = [name for name in columns if name not in future.columns and grid.constant_over(name, 0)]
    known = {name: longer.filled_over(name, 0, later) for name in kept}
    if time in columns:
        known[time] = longer.index.get_level_values(1)
    if ids in columns:
        known[ids] = longer.index.get_level_values(0)
    longer = longer.with_columns(known)
    return longer.with_columns({name: _typed_like(longer.table[name], grid.table[name]) for name in columns})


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
