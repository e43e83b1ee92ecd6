"""A saved fit's tables as the bytes of Parquet files, from which every column comes back with its meaning."""

import io
import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet

from tractwise.data.ids import keys
from tractwise.data.plain_tables import shape_column
from tractwise.storage.safety_checks import check_table

_LEVELS = "_levels_"  # between a table's name and a column's position, in the name of the table of its categories
_UNSTORABLE = (pyarrow.ArrowException, ValueError, TypeError, LookupError, OverflowError, NotImplementedError)


def packed(tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """Parquet keeps only categories of text, so the others are stored as text beside a table of what that means."""
    files = {}
    for name, given in tables.items():
        table = given.rename(columns=str).rename_axis(columns=None)
        table.index, table.attrs = _storable_index(table), _storable_attributes(table.attrs)
        for place, (own, column) in enumerate(table.items()):
            if not isinstance(column.dtype, pd.CategoricalDtype) and _survives(column):
                continue
            table[own], levels = _as_labels(column)
            if levels is not None:
                files[f"{name}{_LEVELS}{place}"] = _to_bytes(levels)
        files[name] = _to_bytes(table)
    return files


def unpacked(files: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    tables = {name: _from_bytes(content) for name, content in files.items()}
    for key in [key for key in tables if _LEVELS in key]:
        (name, _, place), levels = key.rpartition(_LEVELS), tables.pop(key)
        column = tables[name].iloc[:, int(place)].astype("category").cat.set_categories(levels["label"])
        tables[name][column.name] = column.cat.rename_categories(pd.Index(levels.iloc[:, -1]).rename(None))
    return tables


def _as_labels(column: pd.Series) -> tuple[Any, pd.DataFrame | None]:
    """Categories of text in the order that a formula gives the values, and a table of them. Failing that, text."""
    with suppress(*_UNSTORABLE):
        coded = column.astype("category").array
        levels = pd.DataFrame({"label": [str(level) for level in coded.categories]}, dtype="str")
        if _survives(values := pd.Series(coded.categories)):
            levels["value"] = values
        if levels.iloc[:, -1].is_unique:
            return coded.rename_categories(pd.Index(levels["label"]).rename(None)), levels
    return pd.array(column.astype(object).map(str, na_action="ignore"), "str"), None


def _survives(column: pd.Series) -> bool:
    """Whether Parquet gives back equal values."""
    if str(column.dtype) in ("float64", "int64", "bool", "str", "geometry"):
        return True
    with suppress(*_UNSTORABLE), warnings.catch_warnings(action="ignore"):
        back = _from_bytes(_to_bytes(pd.DataFrame({"column": column.array})))["column"]
        return column.dtype == back.dtype != object or bool(back.dropna().tolist() == column.dropna().tolist())
    return False


def _storable_index(table: pd.DataFrame) -> pd.Index:
    index = table.index
    if isinstance(index, pd.RangeIndex):
        return index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    levels = [pd.Index(np.asarray(own), name=own.name) if own.dtype == "category" else own for own in levels]
    levels = [own if _survives(pd.Series(own)) else keys(own).rename(own.name) for own in levels]
    return levels[0] if index.nlevels == 1 else pd.MultiIndex.from_arrays(levels)


def _storable_attributes(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    kept: dict[Any, Any] = {}
    for key, value in attributes.items():
        with suppress(TypeError, ValueError):
            kept |= json.loads(json.dumps({key: value}))
    return kept


def _to_bytes(table: pd.DataFrame) -> Any:
    if (shapes := shape_column(table)) is not None:
        import geopandas

        if getattr(table, "active_geometry_name", None) != shapes:
            table = geopandas.GeoDataFrame(pd.DataFrame(table), geometry=shapes)
    elif type(table) is not pd.DataFrame:
        table = pd.DataFrame(table).__finalize__(table)
    table.to_parquet(buffer := io.BytesIO())
    return np.frombuffer(buffer.getvalue(), np.uint8)


def _from_bytes(content: Any) -> pd.DataFrame:
    check_table(schema := pyarrow.parquet.read_schema(io.BytesIO(content)))
    if b"geo" in (schema.metadata or {}):
        import geopandas

        return geopandas.read_parquet(io.BytesIO(content))
    return pd.read_parquet(io.BytesIO(content))
