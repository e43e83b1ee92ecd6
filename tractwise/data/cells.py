"""From rows of text to a typed table, without changing what any cell says."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from tractwise.errors import InputError, first_few

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "<na>", ".")
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[iI]nf)"
_CODE = r"0\d+|\d{16,}"  # a number would lose its leading zeros, or its last digits


def as_text_table(rows: list[tuple[int, list[str]]], path: Path) -> pd.DataFrame:
    """Find the header, under any title, and skip empty rows and columns."""
    rows = [(line, [cell.strip() for cell in row]) for line, row in rows]
    rows = [(line, row) for line, row in rows if any(row)]
    if not rows:
        raise InputError(f"{path} is empty.")
    start = next((k for k, (_, row) in enumerate(rows) if sum(map(bool, row)) > 1), 0)
    (_, header), body = rows[start], rows[start + 1 :]
    named = max(k for k, name in enumerate(header) if name) + 1
    for line, row in body:
        if len(row) < named or any(row[len(header) :]):
            raise InputError(
                f"{path} has {len(row)} cells on line {line} but {len(header)} in its header. "
                "Look there for a stray separator or quote, or a line that is not data."
            )
    width = len(header)
    table = pd.DataFrame([(row + [""] * width)[:width] for _, row in body], columns=range(width), dtype="str")
    used = [k for k, name in enumerate(header) if name or (table[k] != "").any()]
    table = table[used].set_axis([header[k] or f"column_{k + 1}" for k in used], axis=1)
    if table.columns.has_duplicates:
        repeated = first_few(table.columns[table.columns.duplicated()].unique())
        raise InputError(f"{path} has several columns named {repeated}. Give each its own name.")
    return table


def typed(table: pd.DataFrame, text: Collection[str], decimal_comma: bool) -> pd.DataFrame:
    """Numbers where a whole column holds them. The columns in `text` stay as they are written."""
    columns = {}
    for name, cells in table.items():
        columns[name] = cells.mask(cells == "") if name in text else _typed_column(cells, decimal_comma)
    return pd.DataFrame(columns)


def _typed_column(cells: pd.Series, decimal_comma: bool) -> pd.Series:
    cells = cells.mask(cells.str.lower().isin(_MISSING))
    figures = cells.str.replace("\N{MINUS SIGN}", "-")
    if decimal_comma:
        # Beside decimal commas a point can only group thousands, which is left for the user to confirm.
        figures = figures.str.replace(".", "_").str.replace(",", ".")
    given = figures.dropna()
    if given.str.fullmatch(_NUMBER).all() and not given.str.fullmatch(_CODE).any():
        return figures.astype("int64" if figures.str.fullmatch(r"[-+]?\d{1,15}").all() else float)
    if cells.str.lower().isin(["true", "false"]).all():
        return cells.str.lower() == "true"
    return cells


def uses_decimal_comma(table: pd.DataFrame) -> bool:
    """Whether some cell, such as 0,25 or 12,5, can only be a number with a decimal comma."""
    certain = r"-?(?:0,\d+|\d+,(?:\d{1,2}|\d{4,})|\d{4,},\d+)(?:[eE][-+]?\d+)?"
    numeric = r"-?\d+(?:,\d+)?(?:[eE][-+]?\d+)?|"
    return any(
        cells.str.fullmatch(certain).any() and (cells.str.fullmatch(numeric) | cells.str.lower().isin(_MISSING)).all()
        for _, cells in table.items()
    )
