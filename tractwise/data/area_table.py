"""A table of areas beside a table of rows, joined by id."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data.column_names import conformed
from tractwise.data.columns import refuse
from tractwise.data.ids import area_ids, require_column
from tractwise.data.matching import match
from tractwise.data.plain_tables import without_shapes
from tractwise.errors import InputError


def conformed_beside(
    table: pd.DataFrame, other: pd.DataFrame | None, names: Iterable[Any], numbers: Iterable[Any]
) -> tuple[pd.DataFrame, list[str]]:
    """`conformed`, where a name that only the `other` table has exactly means that table's column."""
    theirs = set(getattr(other, "columns", ())) - set(table.columns)
    return conformed(
        table, *([own for own in of if isinstance(own, str) and own not in theirs] for of in (names, numbers))
    )


def area_rows(areas: pd.DataFrame, ids: pd.Index, owner: str = "data set") -> tuple[Integers, tuple[str, ...]]:
    """The row of the table of areas for each of these distinct ids, and notes on those that it writes otherwise."""
    if ids.name is not None and ids.name not in (*areas.columns, areas.index.name):
        require_column(areas, ids.name, "For the table of areas, ids")
    try:
        known = area_ids(areas, ids.name)
    except InputError as error:
        raise InputError(f"In the table of areas: {error}") from None
    found = match(ids.to_series(), known, source := f"Beside the table of areas, the {owner}")
    refuse(found.rows < 0, ids, f"The {owner} has an id that the table of areas lacks", "Add those areas to it.")
    return found.rows, found.notes(source)


def joined(table: pd.DataFrame, areas: pd.DataFrame, rows: Integers, used: Iterable[Any]) -> pd.DataFrame:
    """The table with the columns that only the areas have. `rows` are each row's among the areas."""
    spread = without_shapes(areas).iloc[rows].set_axis(table.index)
    for name in (name for name in used if name in spread.columns and name in table.columns):
        if not np.array_equal(*(pd.factorize(pd.concat([table[name], spread[name]]))[0].reshape(2, -1))):
            raise InputError(f"The data and the table of areas both have {name!r}, and they differ. Drop one of them.")
    return table.assign(**{name: column.array for name, column in spread.items() if name not in table.columns})
