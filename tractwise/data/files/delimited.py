"""Delimited text as rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from tractwise.data.files.csv_escaping import original
from tractwise.data.files.decoding import read_text
from tractwise.data.files.source import Source
from tractwise.data.files.table_finding import Row
from tractwise.errors import InputError

_SEPARATORS = "\t;,|"
_EXCELS_HINT = re.compile(r'(?i)"?sep=([^\w\r\n"])"?[^\r\n]*')


def read_rows(source: Source) -> tuple[Iterator[Row], str]:
    """Each row with its line number, and the separator."""
    text = read_text(source)
    if hint := _EXCELS_HINT.match(text):
        separator, text = hint[1], text[hint.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda candidate: _regularity(text[:65536], candidate))
    csv.field_size_limit(max(csv.field_size_limit(), len(text) + 1))
    return _rows(io.StringIO(text, newline="").readlines(), separator, source), separator


def _rows(lines: list[str], separator: str, source: Source) -> Iterator[Row]:
    reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for row in reader:
            if reader.line_num > start + 1:  # a stray quote would swallow the rows below it
                list(csv.reader(lines[start : reader.line_num], reader.dialect, strict=True))
            yield start + 1, [*map(original, row)] if "'" in lines[start] else row
            start = reader.line_num
    except csv.Error:
        raise InputError(f"{source} has a quote on line {start + 1} that is not closed. Close or remove it.") from None


def _regularity(sample: str, separator: str) -> int:
    """How many lines this separator splits into the same number of cells."""
    rows = csv.reader(io.StringIO(sample, newline=""), delimiter=separator, skipinitialspace=True)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.values(), default=0)
