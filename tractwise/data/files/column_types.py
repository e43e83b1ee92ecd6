"""From a table of text to a typed one, without changing what any cell says."""

from collections.abc import Collection

import pandas as pd

from tractwise.data.files.source import DATE_ORDERS, Source
from tractwise.data.written_numbers import Figures, blanked, figures
from tractwise.errors import InputError

_DAY_AND_MONTH = r"\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2}(?: 0?0:00(?::00)?| 12:00:00 AM)?"


def typed(table: pd.DataFrame, text: Collection[str], source: Source, separator: str | None) -> pd.DataFrame:
    """Numbers where a whole column holds them. The columns in `text` stay as they are written.

    `table` is indexed by line. A workbook has no `separator`.
    """
    # Each distinct cell is looked at once, and keeps the first line that has it.
    distinct = {name: blanked(cells.drop_duplicates()) for name, cells in table.items() if name not in text}
    numeric = {name: found for name, cells in distinct.items() if (found := figures(cells))}
    certain, columns = {found.marks for found in numeric.values() if len(found.marks) == 1}, {}
    for name, cells in table.items():
        if name in text:
            columns[name] = cells.mask(cells == "").array
            continue
        if found := numeric.get(name):
            values = found.numbers(_decimal_mark(found, certain, source, separator))
            for note in found.notes:
                source.tell(note)
        else:
            values = _flags_or_text(distinct[name], source)
        columns[name] = values.array.take(cells.factorize()[0])
    return pd.DataFrame(columns)


def _flags_or_text(cells: pd.Series, source: Source) -> pd.Series:
    lower = cells.str.lower()
    return lower == "true" if lower.isin(["true", "false"]).all() else with_iso_dates(cells, source)


def with_iso_dates(cells: pd.Series, source: Source) -> pd.Series:
    """Dates such as 01/02/2024 as 2024-02-01 or 2024-01-02, if the user has said which."""
    if source.dates is None or not cells.dropna().str.fullmatch(_DAY_AND_MONTH).all():
        return cells
    days = cells.str.replace(" .*", "", regex=True).str.replace("[-.]", "/", regex=True)
    year = "%Y" if days.str.contains(r"\d{4}").any() else "%y"
    order = "%d/%m" if source.dates == DATE_ORDERS[0] else "%m/%d"
    dates = pd.to_datetime(days, format=f"{order}/{year}", errors="coerce")
    for value in cells[dates.isna()].dropna()[:1]:
        source.tell(f"column {cells.name!r} was left as it is written, because {value} is no {source.dates} date.")
        return cells
    return dates.dt.strftime("%Y-%m-%d").astype("str")


def _decimal_mark(found: Figures, certain: set[str], source: Source, separator: str | None) -> str:
    """A column's own numbers decide, unless they are all like 1.234 or 1,234. `certain` are the others' marks."""
    name, marked = found.text.name, found.text[found.text.str.contains("[.,]")]
    if len(found.marks) < 2:
        if found.marks == separator == ",":
            source.tell(f"column {name!r} was read with decimal commas, as in {marked.iloc[0]}.")
        return found.marks or "."
    value, has_point = marked.iloc[0], marked.str.contains(".", regex=False).any()
    mark = source.decimal or _likely_mark(certain, separator, has_point)
    readings = {own: f"{found._replace(text=marked[:1]).numbers(own).iloc[0]:g}" for own in ".,"}
    if mark is None:
        raise InputError(
            f"{source} has {value} in column {name!r} (line {marked.index[0]}), which could be {readings['.']} or "
            f"{readings[',']}. Name the decimal mark: decimal='.' or decimal=',' (--decimal)."
        )
    doubtful = mark not in value or separator is None or not (certain or separator == ",")
    if doubtful and (not source.decimal or mark == separator):
        source.tell(f"{value} in column {name!r} was read as {readings[mark]}. If that is wrong, set decimal=.")
    return mark


def _likely_mark(certain: set[str], separator: str | None, has_point: bool) -> str | None:
    if separator == ",":
        return None if certain == {","} else "."
    if len(certain) == 1:
        return next(iter(certain))
    # Semicolons separate where commas are the decimal mark, and there a point groups thousands.
    return "." if has_point and not certain and separator != ";" else None
