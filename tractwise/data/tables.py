"""Reading a table from a file."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from tractwise.data.cells import as_text_table, typed, uses_decimal_comma
from tractwise.data.delimited import read_rows
from tractwise.data.ids import keys, require_column
from tractwise.errors import InputError

type _TextColumns = Callable[[pd.DataFrame], Sequence[str]]


def read_table(path: str | os.PathLike[str], ids: str | None = None, *, encoding: str | None = None) -> pd.DataFrame:
    """Read a table of areas. The column `ids` stays a column, and stays text: 01001 keeps its zero.

    Takes delimited text, Excel, Parquet and DBF, and returns a GeoDataFrame for a shapefile, a
    GeoPackage or GeoJSON. `encoding` is needed for text that is neither UTF-8 nor UTF-16.
    """

    def id_column(table: pd.DataFrame) -> list[str]:
        if ids is None:
            return []
        require_column(table, ids, f"For {path}, ids")
        return [ids]

    return read_file(Path(path), id_column, encoding)


def read_file(path: Path, text_columns: _TextColumns, encoding: str | None = None) -> pd.DataFrame:
    """Read any table, keeping as text the columns that `text_columns` picks from it."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    reader = _READERS.get(path.suffix.lower(), _read_delimited)
    try:
        table = reader(path, text_columns, encoding)
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"{path} cannot be read as a {path.suffix} table: {error}") from error
    for name in text_columns(table):
        table[name] = pd.Series(keys(table[name]), index=table.index, dtype="str").mask(table[name].isna())
    return table


def _read_delimited(path: Path, text_columns: _TextColumns, encoding: str | None) -> pd.DataFrame:
    rows, separator = read_rows(path, encoding)
    table = as_text_table(rows, path)
    return typed(table, text_columns(table), decimal_comma=separator != "," and uses_decimal_comma(table))


def _read_excel(path: Path, text_columns: _TextColumns, _: str | None) -> pd.DataFrame:
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=str, na_filter=False)
    filled = {name: sheet for name, sheet in sheets.items() if not sheet.empty}
    if len(filled) > 1:
        raise InputError(f"{path} has several sheets ({', '.join(filled)}). Save the one that you want by itself.")
    rows = [row for sheet in filled.values() for row in sheet.to_numpy().tolist()]
    table = as_text_table(list(enumerate(rows, start=1)), path)
    return typed(table, text_columns(table), decimal_comma=False)


def _read_parquet(path: Path, *_: object) -> pd.DataFrame:
    import geopandas
    import pyarrow.parquet

    has_shapes = b"geo" in (pyarrow.parquet.read_schema(path).metadata or {})
    table = geopandas.read_parquet(path) if has_shapes else pd.read_parquet(path)
    return table.reset_index(drop=all(name is None or name in table.columns for name in table.index.names))


def _read_map(path: Path, _: _TextColumns, encoding: str | None) -> pd.DataFrame:
    import geopandas

    layers = geopandas.list_layers(path)["name"]
    if len(layers) > 1:
        raise InputError(f"{path} has several layers ({', '.join(layers)}). Save the one that you want by itself.")
    return geopandas.read_file(path, encoding=encoding)


_READERS: dict[str, Callable[[Path, _TextColumns, str | None], pd.DataFrame]] = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), _read_excel),
    **dict.fromkeys((".shp", ".zip", ".dbf", ".gpkg", ".geojson", ".json"), _read_map),
    ".parquet": _read_parquet,
}
