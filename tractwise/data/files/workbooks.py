"""Excel workbooks as rows of text."""

import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from tractwise.data.column_names import is_among
from tractwise.data.files.decoding import OLD_EXCEL
from tractwise.data.files.source import Source
from tractwise.data.files.table_finding import TOP_ROWS, Row
from tractwise.errors import InputError

_ZEROS = re.compile(r"(0+)(?:\.(0+))?(?:;@)?")


class Sheet(NamedTuple):
    values: list[Row]
    shown: list[Row]  # for ids: with the zeros that a format such as 00000 adds


def read_sheet(source: Source, ids: str | None) -> Sheet:
    if not is_workbook(source):
        raise InputError(f"{source} cannot be read: it is damaged, or no workbook. If it is text, name it .csv.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions, which hold no data
        return _read_xlsx(source, ids) if zipfile.is_zipfile(source.path) else _read_xls(source, ids)


def is_workbook(source: Source) -> bool:
    with source.path.open("rb") as file:
        return file.read(4) == OLD_EXCEL or zipfile.is_zipfile(file)


def _read_xlsx(source: Source, ids: str | None) -> Sheet:
    sheets = _sheets(source, computed=True)
    tops = {name: [_texts(row) for row in itertools.islice(sheet.values, TOP_ROWS)] for name, sheet in sheets.items()}
    name = _choose(source, tops, ids, {name for name, sheet in sheets.items() if sheet.sheet_state != "visible"})
    values, shown, valueless = [], [], set()
    for line, row in enumerate(sheets[name].iter_rows(), start=1):
        texts = _texts(cell.value for cell in row)
        values.append((line, [_unmistakable(cell.value) for cell in row]))
        shown.append((line, [_padded(cell, text) for cell, text in zip(row, texts, strict=True)]))
        valueless |= {cell.coordinate for cell in row if _may_be_uncomputed(cell)}
    for row in _sheets(source, computed=False)[name].iter_rows() if valueless else ():
        for cell in row:
            if cell.data_type == "f" and cell.coordinate in valueless:
                raise InputError(
                    f"{source} has a formula with no result in cell {cell.coordinate}. Open it in Excel and save it."
                )
    return Sheet(_squared(values), _squared(shown))


def _read_xls(source: Source, ids: str | None) -> Sheet:
    frames = pd.read_excel(source.path, sheet_name=None, header=None, dtype=object, na_filter=False, engine="calamine")
    sheets = {name: frame.to_numpy().tolist() for name, frame in frames.items()}
    name = _choose(source, {name: [*map(_texts, rows[:TOP_ROWS])] for name, rows in sheets.items()}, ids, set())
    rows = list(enumerate(sheets[name], start=1))
    return Sheet(*(_squared([(line, [*map(write, row)]) for line, row in rows]) for write in (_unmistakable, _text)))


def _sheets(source: Source, computed: bool) -> dict[str, Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(source.path.read_bytes()), read_only=True, data_only=computed)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
    return {sheet.title: sheet for sheet in book.worksheets}


def _choose(source: Source, tops: dict[str, list[list[str]]], ids: str | None, hidden: set[str]) -> str:
    def is_table(name: str) -> bool:
        return sum(sum(map(bool, row)) > 1 for row in tops[name]) > 1

    def has_ids(name: str) -> bool:
        return any(is_among(ids, row) for row in tops[name])

    filled = [name for name, rows in tops.items() if any(map(any, rows))]
    return source.choose("sheet", filled or tops, is_table, has_ids, lambda name: name not in hidden)


def _texts(values: Iterable[Any]) -> list[str]:
    return [_text(value) for value in values]


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return "" if value is None else unicodedata.normalize("NFC", str(value))


def _unmistakable(value: Any) -> str:
    """The number 1.234 as 1.2340, since only text can have a point between its thousands."""
    text = _text(value)
    return f"{text}0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text


def _padded(cell: Any, text: str) -> str:
    zeros = cell.data_type == "n" and text and _ZEROS.fullmatch(cell.number_format or "")
    if not zeros or len(zeros[1]) < 2 or not re.fullmatch(r"\d+(\.\d+)?", text):
        return text
    whole, _, fraction = text.partition(".")
    return f"{whole.zfill(len(zeros[1]))}.{fraction.ljust(len(zeros[2] or ''), '0')}".rstrip(".")


def _may_be_uncomputed(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _squared(rows: list[Row]) -> list[Row]:
    """As wide as the last column in use."""
    width = max((k + 1 for _, row in rows for k, text in enumerate(row) if text), default=0)
    return [(line, (row + [""] * width)[:width]) for line, row in rows if any(row)]
