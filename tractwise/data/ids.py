"""Area ids: where they come from, and the text by which two sources are joined."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from tractwise.data.column_names import find_column
from tractwise.data.plain_tables import check_cells, plain_table
from tractwise.errors import InputError, first_few, suggestion

REPEATS = (
    "Remove rows that are copies or totals. Add up rows that are parts, such as age groups, but not an exposure that "
    "they share."
)
_ROUNDED = re.compile(r"\d(?:[.,]\d+)?[eE]\+\d+")


def require_column(table: pd.DataFrame, name: Any, use: str) -> pd.Series:
    """The column, whose own name may differ in letter case or spaces."""
    if not isinstance(name, str):
        raise InputError(f"{use} must be the name of a column, not a {type(name).__name__}.")
    if (own := find_column(table, name)) is None:
        raise InputError(
            f"{use} names the column {name!r}, which the data do not have.{suggestion(name, table.columns)} "
            f"The columns are {first_few(table.columns, 20)}."
        )
    check_cells(table[own], f"Column {name!r}")
    return table[own]


def keys(ids: Iterable[Any]) -> pd.Index:
    """Ids as text, so that 7, 7.0 and '7' are one area. '007' is another."""
    if isinstance(ids, pd.Index | pd.Series):
        values = ids.to_numpy(object)  # far quicker than taking them one by one
        if pd.api.types.infer_dtype(values, skipna=False) == "string":
            return pd.Index(values, dtype=object)
        ids = values
    return pd.Index([key(value) for value in ids], dtype=object)


def key(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def storable(ids: pd.Index) -> pd.Index:
    """As whole numbers or as text, the two types that netCDF keeps."""
    return ids if ids.dtype.kind in "iu" else keys(ids)


def as_text(column: pd.Series) -> pd.Series:
    """A column of ids as their `keys`, with its blanks kept."""
    return pd.Series(keys(column), column.index, "str", column.name).mask(column.isna())


def rounding_fault(ids: Iterable[Any]) -> str:
    """The cause, if some of these ids have lost digits; else nothing."""
    for name in filter(_ROUNDED.fullmatch, map(str, ids)):
        return (
            f"A spreadsheet has rounded ids to the form {name}, and their last digits are lost. "
            "Go back to the source, and import the column as text."
        )
    return ""


def checked_table(data: Any) -> pd.DataFrame:
    """A copy of the user's table, so that their later edits cannot reach the model."""
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"data must be a DataFrame, not a {type(data).__name__}. Read a file with tw.read_table.")
    if data.empty:
        raise InputError("The data have no rows.")
    return plain_table(data)


def id_values(table: pd.DataFrame, column: str | None) -> pd.Index:
    """Each row's id, from a column or else from the index."""
    if column is None or (column not in table.columns and column == table.index.name):
        if isinstance(table.index, pd.MultiIndex):
            raise InputError("The data's index has several levels. Name the column of ids with ids=.")
        check_cells(ids := table.index, _source(None))
    else:
        ids = pd.Index(require_column(table, column, "ids"))
    if isinstance(ids, pd.CategoricalIndex):
        ids = pd.Index(np.asarray(ids), name=ids.name)
    texts = ids[:0] if ids.dtype.kind in "iuf" else ids.unique()
    blank = np.flatnonzero(ids.isna() | ids.isin(texts[keys(texts).str.strip() == ""]))
    if len(blank):
        raise InputError(
            f"{_source(column)} has no id in data rows {first_few(blank + 1)}. "
            "Fill them in, or remove rows that are no area, such as totals."
        )
    return ids


def area_ids(table: pd.DataFrame, column: str | None, advice: str = "") -> pd.Index:
    """`id_values` for a table with one row for each area."""
    ids = id_values(table, column)
    repeated = (ids if ids.dtype.kind in "iu" else keys(ids)).duplicated()
    if repeated.any():
        way_out = rounding_fault(ids[repeated]) or f"Each area needs one row. {REPEATS} {advice}".strip()
        raise InputError(f"{_source(column)} repeats the ids {first_few(ids[repeated].unique())}. {way_out}")
    return ids


def _source(column: str | None) -> str:
    return "The data's index" if column is None else f"Column {column!r}"
