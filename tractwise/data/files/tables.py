"""Reading a table from a file."""

import os
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import pandas as pd

from tractwise.data.column_names import NOTES, STORED_AS_TEXT, find_column, folded, with_names
from tractwise.data.files.column_types import typed, with_iso_dates
from tractwise.data.files.delimited import read_rows
from tractwise.data.files.gis import read_map
from tractwise.data.files.source import Source
from tractwise.data.files.table_finding import text_table
from tractwise.data.files.workbooks import is_workbook, read_sheet
from tractwise.data.ids import as_text, require_column
from tractwise.data.missing_codes import code_note, likely_codes, without_census_codes
from tractwise.data.totals import labelled_totals
from tractwise.errors import InputError, first_few, warn_of

type _TextColumns = Callable[[pd.DataFrame], Sequence[str]]


class _Wanted(NamedTuple):
    text_columns: _TextColumns
    ids: str | None


def read_table(
    path: str | os.PathLike[str],
    ids: str | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    sheet: str | None = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """Read a table of areas. The column `ids` stays a column, and stays text: 01001 keeps its zero.

    Takes delimited text, Excel, Parquet and DBF, and returns a GeoDataFrame for a shapefile, a GeoPackage or
    GeoJSON. Whatever is assumed or skipped is told in a warning, and in the report of a model of the table.

    Parameters
    ----------
    encoding : the code page of text that is neither UTF-8 nor UTF-16, such as "cp1251".
    decimal : "." or ",", for a column whose numbers are all like 1.234 or 1,234.
    dates : "day-first" or "month-first", to turn dates such as 01/02/2024 into the form 2024-02-01.
    sheet, layer : the name of the one to read. The path can give it too, as in "book.xlsx:2014".
    """
    part = layer if sheet is None else sheet
    source = Source.of(path, part=None if part is None else str(part), encoding=encoding, decimal=decimal, dates=dates)

    def id_column(table: pd.DataFrame) -> list[str]:
        return [] if ids is None else [require_column(table, ids, f"For {source}, ids").name]

    return with_names(read_file(source, id_column, ids), [ids])


def read_file(path: str | os.PathLike[str], text_columns: _TextColumns, ids: str | None = None) -> pd.DataFrame:
    """Read any table, keeping as text the columns that `text_columns` picks. `ids` helps to find the table."""
    source = Source.of(path)
    if not source.exists:
        raise InputError(f"There is no file {source}.")
    try:
        table = _read(source, _Wanted(text_columns, ids))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"{source} cannot be read as a {source.path.suffix} table: {error}") from error
    for name in text_columns(table):
        if table[name].dtype != "str":
            table[name] = as_text(table[name])
    for name, values in table.select_dtypes(["integer", "floating"], exclude="timedelta").items():
        if values.lt(-100).any():  # other codes could be real, and are told only of the columns that a model uses
            table[name], told = without_census_codes(values)
            for note in (*told, *(code_note(code, name) for code in likely_codes(table[name]) if code < -100)):
                source.tell(note)
    table.attrs |= {NOTES: source.notes} if source.notes else {}
    warn_of(source.notes)
    return table


def read_with_ids_if_any(path: str | os.PathLike[str], ids: str | None) -> pd.DataFrame:
    """`read_table` for new data, which need not say which areas they are for."""

    def id_column(table: pd.DataFrame) -> list[str]:
        return [own] if ids is not None and (own := find_column(table, ids)) is not None else []

    return with_names(read_file(path, id_column, ids), [ids])


def _read(source: Source, wanted: _Wanted) -> pd.DataFrame:
    return _READERS.get(source.path.suffix.lower(), _read_delimited)(source, wanted)


def _read_delimited(source: Source, wanted: _Wanted) -> pd.DataFrame:
    rows, separator = read_rows(source)
    table = text_table(rows, source, wanted.ids)
    return _typed_without_totals(table, wanted.text_columns(table), source, separator)


def _read_excel(source: Source, wanted: _Wanted) -> pd.DataFrame:
    sheet = read_sheet(source, wanted.ids)
    table = text_table(sheet.values, source, wanted.ids)
    text = wanted.text_columns(table)
    if sheet.shown != sheet.values:
        shown = text_table(sheet.shown, replace(source, notes=[]), wanted.ids).set_axis(table.columns, axis=1)
        table[list(text)] = shown[list(text)]
    for name, cells in table.items():
        if cells.str.fullmatch(r"(\d{4}-\d\d-\d\d 00:00:00)?").all():  # Excel gives every date a time
            table[name] = cells.str[:10]
    return _typed_without_totals(table, text, source, None)


def _typed_without_totals(
    cells: pd.DataFrame, text: Sequence[str], source: Source, separator: str | None
) -> pd.DataFrame:
    """A row of totals has blanks that its columns otherwise lack, so the rest are typed again without it."""
    table = typed(cells, text, trial := replace(source, notes=[]), separator)
    totals = labelled_totals(table)
    if folded(cells.columns[0]) == "notes":  # CDC WONDER's totals include what it suppresses
        totals |= cells.iloc[:, 0].eq("Total").to_numpy()
    if not totals.any():
        source.notes.extend(trial.notes)
        return table
    source.tell(f"skipped the totals on line{'s' * int(totals.sum() > 1)} {first_few(cells.index[totals])}.")
    return typed(cells[~totals], text, source, separator)


def _read_old_excel(source: Source, wanted: _Wanted) -> pd.DataFrame:
    """Many programs give the ending .xls to plain text."""
    return (_read_excel if is_workbook(source) else _read_delimited)(source, wanted)


def _read_parquet(source: Source, wanted: _Wanted) -> pd.DataFrame:
    import geopandas
    import pyarrow.parquet

    has_shapes = b"geo" in (pyarrow.parquet.read_schema(source.path).metadata or {})
    table = geopandas.read_parquet(source.path) if has_shapes else pd.read_parquet(source.path)
    table = table.reset_index(drop=all(name is None or name in table.columns for name in table.index.names))
    for name in table.columns[table.dtypes.eq(object)].difference(wanted.text_columns(table)):
        if isinstance(next(iter(table[name].dropna()), None), Decimal):  # as databases export
            table[name] = table[name].astype(float)
    return _with_stored_text(table, source, wanted)


def _read_map(source: Source, wanted: _Wanted) -> pd.DataFrame:
    return _with_stored_text(read_map(source, wanted.ids), source, wanted)


def _with_stored_text(table: pd.DataFrame, source: Source, wanted: _Wanted) -> pd.DataFrame:
    """For the formats that have types of their own, which are kept."""
    names = [name for name in table.columns[table.dtypes.eq("str")] if name not in wanted.text_columns(table)]
    for name in names:
        table[name] = with_iso_dates(table[name], source)
    table.attrs |= {STORED_AS_TEXT: names} if names else {}
    return table


def _read_archive(source: Source, wanted: _Wanted) -> pd.DataFrame:
    with zipfile.ZipFile(source.path) as archive, tempfile.TemporaryDirectory() as folder:
        members = [path for path in map(PurePosixPath, archive.namelist()) if not path.name.startswith("._")]
        tables = next(filter(None, ([m for m in members if m.suffix.lower() in kind] for kind in _IN_ARCHIVES)), [])
        if not tables:  # such as a file geodatabase
            return _read_map(source, wanted)
        stems = {path.stem: path for path in tables}
        layers = stems if len(stems) == len(tables) else {str(path): path for path in tables}
        chosen = layers[source.choose("layer", layers, _holds_data)] if len(layers) > 1 else tables[0]
        for path in members:
            if path.with_suffix("") == chosen.with_suffix("") and path.suffix:
                Path(folder, path.name).write_bytes(archive.read(str(path)))
        inner = replace(source, path=Path(folder, chosen.name), part=source.part if len(layers) == 1 else None)
        try:
            return _read(inner, wanted)
        except InputError as error:
            raise InputError(str(error).replace(f"{inner}:", f"{source}:").replace(folder, str(source))) from None


def _holds_data(name: str) -> bool:
    """Downloads come with a table that describes their columns."""
    return "metadata" not in name.lower()


_IN_ARCHIVES = ((".shp", ".gpkg", ".geojson"), (".csv", ".tsv", ".xlsx", ".parquet", ".dbf"))
_READERS: dict[str, Callable[[Source, _Wanted], pd.DataFrame]] = {
    **dict.fromkeys((".xlsx", ".xlsm"), _read_excel),
    **dict.fromkeys((".shp", ".dbf", ".gpkg", ".geojson", ".json"), _read_map),
    **dict.fromkeys((".parquet", ".geoparquet", ".pq"), _read_parquet),
    ".xls": _read_old_excel,
    ".zip": _read_archive,
}
