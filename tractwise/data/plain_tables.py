"""Any DataFrame, with its names as text and its columns in the types that the rest of the package computes with."""

import sys
from collections.abc import Hashable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from tractwise.errors import InputError, first_few


def plain_table(data: pd.DataFrame) -> pd.DataFrame:
    """A copy, in which every cell says what it said."""
    if data.columns.nlevels > 1:
        raise InputError(
            "The data's columns have several levels of names. Give each column one name, as with "
            "data.columns = ['_'.join(map(str, names)) for names in data.columns]."
        )
    table = data.copy().set_flags(allows_duplicate_labels=True)
    table.columns = pd.Index([str(name) for name in data.columns])
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()].unique()
        raise InputError(f"Several columns are named {first_few(repeated)}. Give each its own name.")
    names = [name if name is None else str(name) for name in table.index.names]
    table.index = table.index.set_names([name if names.count(name) == 1 else None for name in names])
    for name, column in table.items():
        if (values := _plain(column)) is not column:
            table[name] = values.array
    return table


def shape_column(table: pd.DataFrame) -> Any:
    """The name of a map's active column of shapes, or else of any table's first. None if it has no shapes."""
    names, active = table.columns[_holds_shapes(table)], getattr(table, "active_geometry_name", None)
    return active if active in names else next(iter(names), None)


def without_shapes(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(table).loc[:, ~_holds_shapes(table)]


def check_cells(column: pd.Series | pd.Index, name: str) -> None:
    """Refuse a column that a model cannot use for anything."""
    if column.dtype != object or pd.api.types.infer_dtype(column) in ("string", "floating", "boolean"):
        return
    for row, cell in enumerate(column, 1):
        if not _is_single(cell):
            raise InputError(
                f"{name} holds a {type(cell).__name__} in data row {row}. Give each cell one number or one label."
            )
        if isinstance(cell, int | Fraction) and not -sys.float_info.max < cell < sys.float_info.max:
            raise InputError(f"{name} has a number in data row {row} that is too large to compute with. Correct it.")


def _holds_shapes(table: pd.DataFrame) -> pd.Series:
    return table.dtypes.astype(str) == "geometry"


def _is_single(cell: Any) -> bool:
    return all(map(_is_single, cell)) if isinstance(cell, tuple) else isinstance(cell, Hashable)


def _plain(column: pd.Series) -> pd.Series:
    kind = column.dtype
    if isinstance(kind, pd.SparseDtype):
        return _plain(column.sparse.to_dense())
    if isinstance(kind, pd.ArrowDtype):
        whole = pyarrow.types.is_integer(kind.pyarrow_dtype) or pyarrow.types.is_boolean(kind.pyarrow_dtype)
        if whole and column.hasnans:  # which NumPy's types cannot hold
            return column.astype("boolean" if kind.kind == "b" else "UInt64" if kind.kind == "u" else "Int64")
        return _plain(pd.Series(pyarrow.array(column).to_pandas(date_as_object=True)))
    if isinstance(kind, np.dtype) and not kind.isnative:
        return _plain(column.astype(kind.newbyteorder("=")))
    if isinstance(kind, np.dtype) and kind.kind == "f" and kind.itemsize not in (4, 8):
        return column.astype(float)
    if isinstance(kind, np.dtype) and kind.kind in "SV":
        return _plain(pd.Series(column.to_numpy().tolist(), dtype=object))
    return _plain_objects(column) if pd.api.types.is_object_dtype(kind) else column


def _plain_objects(column: pd.Series) -> pd.Series:
    cells = column[column.notna()].tolist()
    if cells and all(
        isinstance(cell, Decimal | Fraction) and -(2**53) < cell < 2**53 for cell in cells
    ):  # not a long id
        return column.where(column.notna(), np.nan).astype(float)
    if any(_legible(cell) is not cell for cell in cells):
        return pd.Series([_legible(cell) for cell in column], dtype=object)
    return column


def _legible(cell: Any) -> Any:
    """Text that is not valid Unicode, which no report or file could hold, with escapes for its faults."""
    try:
        cell.decode() if isinstance(cell, bytes) else isinstance(cell, str) and cell.encode()
    except UnicodeError:
        return (cell if isinstance(cell, bytes) else cell.encode(errors="backslashreplace")).decode(
            errors="backslashreplace"
        )
    return cell
