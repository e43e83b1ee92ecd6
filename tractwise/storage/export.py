"""Tables written as CSV and as DBF, and reports as HTML."""

import csv
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from tractwise.data.files.csv_escaping import inert
from tractwise.data.plain_tables import without_shapes
from tractwise.data.written_shapes import holds_outlines
from tractwise.report.document import Picture, Report
from tractwise.report.page.atlas import Atlas
from tractwise.report.page.page import as_page
from tractwise.report.plots.pictures import Plate, pictures
from tractwise.storage import dbf
from tractwise.storage.atomic_writing import replacing


def beside(data: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Every column of the data but its shapes, and then the results, which keep their names and their index."""
    columns = without_shapes(data).set_axis(results.index)
    columns = columns.loc[:, [not holds_outlines(column) for _, column in columns.items()]]
    columns = columns.drop(columns=list(results.index.names), errors="ignore")
    renamed = {name: f"{name}_input" for name in columns.columns.intersection(results.columns)}
    return pd.concat([columns.rename(columns=renamed), results], axis=1)


def as_csv(table: pd.DataFrame) -> str:
    table = _labelled(table).reset_index(allow_duplicates=True).rename(columns=inert)
    for place, kind in enumerate(table.dtypes):
        if kind.kind not in "biufmM":
            table.isetitem(place, pd.Series(map(inert, table.iloc[:, place]), dtype=object))
    text = str(table.to_csv(index=False))
    # Python 3.12 leaves a lone carriage return unquoted, and it would start a row.
    return str(table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)) if re.search(r"\r(?!\n)", text) else text


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Excel reads UTF-8 only after a byte-order mark. Plain ASCII gets none, since some programs trip on it."""
    with replacing(path) as temporary:
        text = as_csv(table)
        temporary.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")


def write_page(report: Report, path: Path, plates: Iterable[Plate] = (), map: Atlas | Plate | str = "") -> None:
    """Text in place of a map says why there is none."""
    with replacing(path) as temporary:  # first, so that a bad path is refused before the plots are drawn
        drawn = map if isinstance(map, Atlas) else Picture(map) if isinstance(map, str) else pictures([map])[0]
        temporary.write_text(as_page(report, pictures(plates) if plates else (), drawn), encoding="utf-8")


def write_dbf(table: pd.DataFrame, path: Path) -> None:
    dbf.write(_labelled(table), path)


WRITERS = {"csv": write_csv, "dbf": write_dbf}


def write_tables(tables: Mapping[str, pd.DataFrame], folder: Path, format: str = "csv") -> None:
    """Each to a file of its name."""
    for name, table in tables.items():
        WRITERS[format](table, folder / f"{name}.{format}")


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename_axis([name or "row" for name in table.index.names])
