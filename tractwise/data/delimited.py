"""Delimited text as a table of strings: its encoding, its separator and its header."""

import codecs
import csv
import io
from collections import Counter
from pathlib import Path

from tractwise.errors import InputError

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_SEPARATORS = "\t;,|"


def decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    chosen = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if chosen is None and raw[:200].count(0) > len(raw[:200]) / 4:
        chosen = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(chosen or "utf-8").removeprefix("\ufeff").rstrip("\x1a")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Windows in Western Europe writes 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path} is not {chosen or 'UTF-8'} text (line {line}). Save it as UTF-8, or name its encoding, "
            "such as encoding='cp1252' for Windows in Western Europe and the Americas."
        ) from None


def read_rows(path: Path, encoding: str | None) -> tuple[list[tuple[int, list[str]]], str]:
    """Each row with its line number, and the separator."""
    text = decode(path, encoding)
    if text[:4].lower() == "sep=" and text[4:5] in _SEPARATORS:  # Excel's hint
        separator, text = text[4], text[5:]
    else:
        separator = max(_SEPARATORS, key=lambda candidate: _regularity(text[:65536], candidate))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    try:
        return [(reader.line_num, row) for row in reader], separator
    except csv.Error as error:
        raise InputError(f"{path} cannot be read at line {reader.line_num}: {error}.") from None


def _regularity(sample: str, separator: str) -> int:
    """How many lines this separator splits into the same number of cells."""
    rows = csv.reader(io.StringIO(sample, newline=""), delimiter=separator, skipinitialspace=True)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.values(), default=0)
