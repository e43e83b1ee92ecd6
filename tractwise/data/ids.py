"""Area ids: where they come from, and the text by which two sources are joined."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.errors import InputError, first_few, suggestion


def require_column(table: pd.DataFrame, name: Any, use: str) -> pd.Series:
    if not isinstance(name, str):
        raise InputError(f"{use} must be the name of a column, not a {type(name).__name__}.")
    if name not in table.columns:
        raise InputError(
            f"{use} names the column {name!r}, which the data do not have.{suggestion(name, table.columns)} "
            f"The columns are {first_few(table.columns, 20)}."
        )
    return table[name]


def keys(ids: Iterable[Any]) -> pd.Index:
    """Ids as text, so that 7, 7.0 and '7' are one area. '007' is another."""
    return pd.Index([str(int(i)) if isinstance(i, float) and i.is_integer() else str(i) for i in ids], dtype=object)


def checked_table(data: Any) -> pd.DataFrame:
    """A copy of the user's table, so that their later edits cannot reach the model."""
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"data must be a DataFrame, not a {type(data).__name__}. Read a file with tw.read_table.")
    if data.empty:
        raise InputError("The data have no rows.")
    if data.columns.has_duplicates:
        repeated = data.columns[data.columns.duplicated()].unique()
        raise InputError(f"Several columns are named {first_few(repeated)}. Give each its own name.")
    return data.copy()


def id_values(table: pd.DataFrame, column: str | None) -> pd.Index:
    """Each row's id, from a column or else from the index."""
    if column is None or (column not in table.columns and column == table.index.name):
        if isinstance(table.index, pd.MultiIndex):
            raise InputError("The data's index has several levels. Name the column of ids with ids=.")
        ids = table.index
    else:
        ids = pd.Index(require_column(table, column, "ids"))
    if isinstance(ids, pd.CategoricalIndex):
        ids = pd.Index(np.asarray(ids), name=ids.name)
    blank = np.flatnonzero(ids.isna() | (keys(ids).str.strip() == ""))
    if len(blank):
        raise InputError(
            f"{_source(column)} has no id in data rows {first_few(blank + 1)}. Fill them in or remove them."
        )
    return ids


def area_ids(table: pd.DataFrame, column: str | None) -> pd.Index:
    """`id_values` for a table with one row for each area."""
    ids = id_values(table, column)
    repeated = keys(ids).duplicated()
    if repeated.any():
        raise InputError(
            f"{_source(column)} repeats the ids {first_few(ids[repeated].unique())}. "
            "Each area needs one row: add up or remove the repeats."
        )
    return ids


def match_ids(ids: pd.Index, known: pd.Index) -> Integers:
    """Where each id is among the known ones, or -1. One that differs only in leading zeros is not taken as new."""
    names, places = keys(ids), keys(known).get_indexer(keys(ids))
    if (near := (places < 0) & names.str.lstrip("0").isin(keys(known).str.lstrip("0"))).any():
        raise InputError(
            f"The ids {first_few(names[near])} differ from fitted ones only in their leading zeros. "
            "Read ids as text, as tw.read_table(..., ids=...) does."
        )
    return places


def _source(column: str | None) -> str:
    return "The data's index" if column is None else f"Column {column!r}"
