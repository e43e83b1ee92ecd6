"""A file of incidents, with its cells left as they are written: only a few of its columns are ever used."""

import itertools
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
from warnings import catch_warnings

import pandas as pd
import pyarrow
import pyarrow.csv

from tractwise.arrays import Flags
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
_BLOCK = 2**22  # bytes
_SPACES = " \t\r\n\xa0\u200b\u202f\ufeff"
_BLANKS = [
    own for word in (*MISSING, *MISSING_NUMBER, "nat") for own in (word, word.upper(), word.title(), "NaN", "NaT")
]


class Incidents(NamedTuple):
    table: pd.DataFrame  # with at least the columns that are used
    whole: Callable[[Flags], pd.DataFrame]  # gives some of its rows with every column

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Incidents":
        return cls(table, table.__getitem__)


def read_incidents(source: Source, column: str | None, used: Callable[[pd.DataFrame], list[str]]) -> Incidents:
    """`column` is a name that the header is expected to hold, and `used` picks columns from the first rows.

    The index is the data row, from 1.
    """
    if regular := _Regular.of(source, column):
        with suppress(pyarrow.ArrowInvalid):
            table = _numbered(regular.columns(used(regular.sample)))
            warn_of(regular.notes)
            return Incidents(table, lambda chosen: regular.rows(chosen).set_axis(table.index[chosen]))
    return Incidents.of(_numbered(_read_any(source, column)))


def columns_in(source: Source) -> pd.Index:
    """It gives no warning, since the file is yet to be read for what it turns out to be."""
    with catch_warnings(action="ignore"):
        regular = _Regular.of(source, None)
        return (regular.sample if regular else _read_any(source, None)).columns


def as_written(column: pd.Series) -> pd.Series:
    """A column as trimmed text, numbered by row, and blank wherever it says that it has no value."""
    text = written(column).str.strip(_SPACES).reset_index(drop=True)
    return text.mask(text.isin(_BLANKS))


def _read_any(source: Source, column: str | None) -> pd.DataFrame:
    return read_file(source, lambda table: list(table.columns[table.dtypes.eq("str")]), column)


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    table.index += 1
    return table


@dataclass(frozen=True, eq=False)
class _Regular:
    """A large file that Arrow can stream, in a fraction of the time and memory."""

    path: Path
    sample: pd.DataFrame  # its first rows, by line
    separator: str
    notes: list[str]

    @classmethod
    def of(cls, source: Source, column: str | None) -> "_Regular | None":
        is_text = source.exists and source.path.suffix.lower() in (".csv", ".tsv", ".txt")
        if not is_text or source.path.stat().st_size <= LARGE:
            return None
        with source.path.open("rb") as file:
            top = b"".join(itertools.islice(file, _TOP))
            for line in itertools.islice(file, _TOP):  # to the end of any cell that has several lines
                if not top.count(b'"') % 2:
                    break
                top += line
        if len(top) > LARGE or b"\0" in top or not is_utf8(top):
            return None
        with suppress(InputError), tempfile.TemporaryDirectory() as folder:
            start = replace(source, path=Path(folder, source.path.name), notes=[])
            start.path.write_bytes(top)
            rows, separator = read_rows(start)
            sample = text_table(rows, start, column)
            return cls(source.path, sample, separator, start.notes) if len(sample) else None
        return None

    def columns(self, names: list[str]) -> pd.DataFrame:
        return pyarrow.Table.from_batches([block.select(names) for block in self._blocks()]).to_pandas()

    def rows(self, chosen: Flags) -> pd.DataFrame:
        if not chosen.any():
            return self.sample[:0]
        done = 0
        parts = [block.filter(chosen[done : (done := done + len(block))]) for block in self._blocks()]
        return pyarrow.Table.from_batches(parts).to_pandas()

    def _blocks(self) -> Iterator[pyarrow.RecordBatch]:
        """It raises ArrowInvalid at anything that needs the general reader's care."""
        names = list(self.sample.columns)
        for block in pyarrow.csv.open_csv(
            self.path,
            pyarrow.csv.ReadOptions(skip_rows=int(self.sample.index[0]) - 1, column_names=names, block_size=_BLOCK),
            pyarrow.csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pyarrow.large_string()), null_values=[""], strings_can_be_null=True
            ),
        ):
            for column in block.columns:
                if b"\n" in bytes(column.buffers()[2] or b""):
                    self._check_quotes(column.to_pandas())
            if all(column.null_count for column in block.columns):
                block = block.filter(block.to_pandas().notna().any(axis=1).to_numpy())
            yield block

    def _check_quotes(self, cells: pd.Series) -> None:
        broken = cells[cells.str.contains("\n", regex=False)]
        has_a_row = broken.str.count(re.escape(self.separator)) >= self.sample.shape[1] - 1
        if (has_a_row | broken.str.endswith("\n")).any():
            raise pyarrow.ArrowInvalid("A stray quote may have swallowed rows.")
