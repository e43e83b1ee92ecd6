"""The areas' names, which reports and maps show in place of their ids."""

from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data.ids import as_text, key, keys, require_column
from tractwise.errors import InputError, counted, first_few


def names_column(table: pd.DataFrame, names: Any, ids: pd.Index, places: Integers) -> tuple[str | None, list[str]]:
    """The column that `names=` means, and notes on it. `places` are the rows' places among the `ids`."""
    if names is None or (isinstance(names, str) and names == ids.name):
        return None, []
    column = require_column(table, names, "The option `names`")
    if str(column.dtype) == "geometry":
        raise InputError(f"names must be a column of text, and {names!r} holds the outlines.")
    kinds = _written(column).groupby(places).nunique()
    renamed = ids[kinds.index[kinds > 1]]
    if 2 * len(renamed) > len(kinds):
        raise InputError(
            f"names must give each area one name, and column {names!r} has several for {first_few(renamed)}. "
            "Choose a column that is the same in all of an area's rows."
        )
    note = f"Column {names!r} has several names for {counted(len(renamed), 'area')} ({first_few(renamed)})."
    return str(column.name), [f"{note} The last is used."] * bool(len(renamed))


def area_names(column: pd.Series, ids: pd.Index, places: Integers) -> pd.Series:
    """By id, the last name among each area's rows. It is blank if they have none."""
    return _written(column).groupby(places).last().reindex(np.arange(len(ids))).set_axis(ids).rename("name")


def area_labels(ids: pd.Index, names: pd.Series | None) -> list[str]:
    """What to call each area: its name, with its id if another has that name too, or else its id alone."""
    if names is None:
        return list(keys(ids))
    return [
        own if pd.isna(name) else f"{name} ({own})" if shared else name
        for own, name, shared in zip(keys(ids), names, names.duplicated(keep=False), strict=True)
    ]


def row_labels(rows: pd.Index, names: pd.Series | None) -> list[tuple[Any, ...]]:
    """Each row's label, with its area called as in `area_labels`. `names` are by id."""
    called = {} if names is None else dict(zip(keys(names.index), area_labels(names.index, names), strict=True))
    parts = (row if rows.nlevels > 1 else (row,) for row in rows)
    return [(called.get(key(area), area), *others) for area, *others in parts]


def _written(column: pd.Series) -> pd.Series:
    text = as_text(column).str.strip()
    return text.mask(text == "").reset_index(drop=True)
