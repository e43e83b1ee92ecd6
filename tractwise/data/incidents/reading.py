"""A file of incidents, with its cells left as they are written: only a few of its columns are ever used."""

import itertools
import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow
import pyarrow.csv

from tractwise.data.files.decoding import is_utf8
from tractwise.data.files.delimited import read_rows
from tractwise.data.files.source import Source
from tractwise.data.files.table_finding import text_table
from tractwise.data.files.tables import read_file
from tractwise.data.marked_numbers import written
from tractwise.data.written_numbers import MISSING, MISSING_NUMBER
from tractwise.errors import InputError, warn_of

LARGE = 10_000_000  # bytes
_TOP = 500  # lines, from which a large file's layout is learnt
_SPACES = " \t\r\n\xa0\u200b\u202f\ufeff"
_BLANKS = [
    own for word in (*MISSING, *MISSING_NUMBER, "nat") for own in (word, word.upper(), word.title(), "NaN", "NaT")
]


def read_incidents(source: Source, column: str | None) -> pd.DataFrame:
    """`column` is a name that the header is expected to hold."""
    is_large = source.exists and source.path.stat().st_size > LARGE
    if is_large and source.path.suffix.lower() in (".csv", ".tsv", ".txt"):
        table = _read_regular(source, column)
        if table is not None:
            return table
    return read_file(source, lambda table: list(table.columns[table.dtypes.eq("str")]), column)


def as_written(column: pd.Series) -> pd.Series:
    """A column as trimmed text, numbered by row, and blank wherever it says that it has no value."""
    text = written(column).str.strip(_SPACES).reset_index(drop=True)
    return text.mask(text.isin(_BLANKS))


def _read_regular(source: Source, column: str | None) -> pd.DataFrame | None:
    """By Arrow, in a fraction of the time and memory. None for any file that needs the general reader's care."""
    with source.path.open("rb") as file:
        top = b"".join(itertools.islice(file, _TOP))
    if len(top) > LARGE or b"\0" in top or not is_utf8(top):
        return None
    try:
        with tempfile.TemporaryDirectory() as folder:
            start = replace(source, path=Path(folder, source.path.name), notes=[])
            start.path.write_bytes(top)
            rows, separator = read_rows(start)
            sample = text_table(rows, start, column)
        names = list(sample.columns)
        cells = pyarrow.csv.read_csv(
            source.path,
            pyarrow.csv.ReadOptions(skip_rows=int(sample.index[0]) - 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pyarrow.large_string()), null_values=[""], strings_can_be_null=True
            ),
        ).to_pandas()
    except (InputError, IndexError, pyarrow.ArrowInvalid):
        return None
    if any(own.str.contains("\n", regex=False).any() for _, own in cells.items()):  # perhaps from a stray quote
        return None
    warn_of(start.notes)
    filled = cells.notna().any(axis=1)
    return cells if filled.all() else cells[filled].reset_index(drop=True)
