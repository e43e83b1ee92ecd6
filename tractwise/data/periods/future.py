"""A panel's grid run on into the periods to come, with what `new_data` says of them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Integers
from tractwise.data.categories import recoded
from tractwise.data.column_names import conformed
from tractwise.data.columns import holds_numbers, in_another_unit, refuse
from tractwise.data.ids import id_values, keys, require_column
from tractwise.data.matching import respelt
from tractwise.data.periods.grid import Grid, long_table, spread, typed_like
from tractwise.errors import InputError, warn_of


def extended(grid: Grid, steps: int, new_data: Any, columns: list[str]) -> tuple[Grid, dict[str, Flags]]:
    """The grid with more periods, and for each column the new cells that were stated, if only as blank.

    A column that `new_data` does not give keeps its value if that never changed.
    """
    (periods, areas), time, ids = grid.shape, grid.calendar.name, grid.ids.name
    future, listed = pd.DataFrame(index=range(steps * areas)), np.zeros(steps * areas, bool)
    if new_data is not None:
        new, cell = _located(grid, _named_like(grid, new_data, columns))
        new = new[new.columns.intersection(columns).difference([time, ids])]
        new = new.assign(**{name: recoded(values, grid.table[name]) for name, values in new.items()})
        warn_of(in_another_unit(new, grid.table, new.columns))
        _check_past_unchanged(grid, new[cell < 0], cell[cell < 0] + len(grid.table))
        wanted = (cell >= 0) & (cell < steps * areas)
        future, listed[cell[wanted]] = spread(new[wanted], cell[wanted], steps * areas), True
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
    typed = {name: typed_like(recoded(longer.table[name], grid.table[name]), grid.table[name]) for name in columns}
    return longer.with_columns(typed), stated


def future_positions(grid: Grid, new: pd.DataFrame) -> Integers:
    """How many periods lie between the panel's last and each new row's."""
    time = grid.calendar.name
    positions = grid.calendar.positions(require_column(new, time, "For new_data, time")) - len(grid.calendar)
    if positions.max() < 0:
        raise InputError(f"new_data has no period after the panel's last. The next is {grid.calendar.following(1)[0]}.")
    return positions


def _named_like(grid: Grid, new_data: Any, columns: list[str]) -> pd.DataFrame:
    """With its columns and ids spelt as the panel's are."""
    ids, numbers = grid.ids.name, [name for name in columns if holds_numbers(grid.table[name])]
    table = conformed(long_table(new_data, "new_data"), [ids, grid.calendar.name, *columns], numbers)[0]
    if ids in table.columns:
        table[ids], notes = respelt(table[ids], grid.ids, "new_data")
        warn_of(notes)
    return table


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
