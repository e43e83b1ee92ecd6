"""Where the table lies among rows of text: under any title, above any footnotes, and without empty rows."""

import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from tractwise.arrays import Flags
from tractwise.data.column_names import is_among
from tractwise.data.files.source import Source
from tractwise.data.marked_numbers import advice_on
from tractwise.data.written_numbers import MISSING, MISSING_NUMBER
from tractwise.errors import InputError, first_few

type Row = tuple[int, list[str]]  # with its line number

_SPACES = " \t\r\n\v\f\0\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
TOP_ROWS = 60  # in which to look for the header
_BATCH = 50_000  # cells that are held as Python strings at once
_FIGURE = re.compile(r"[-+]?[\d.,]*\d[\d.,/: -]*")
_FOOTNOTE = re.compile(r"(?i)(sources?|notes?|quelle|fuente|fonte)\s*:|[#*]+\s|©|```|-{3,}$|\(\d+ rows?\b")


def text_table(rows: Iterable[Row], source: Source, ids: str | None = None) -> pd.DataFrame:
    """The cells under their names, by line number. `ids` is a name that the header is expected to hold."""
    cells = _cells(rows)
    filled = cells.fillna("").ne("").to_numpy(bool)
    cells, filled = cells[filled.any(axis=1)], filled[filled.any(axis=1)]
    if cells.empty:
        raise InputError(f"{source} is empty.")
    start = _header_row(cells.iloc[:TOP_ROWS].fillna("").to_numpy().tolist(), cells.index, ids)
    end = _end_of_data(cells, filled, start)
    first = start + 1 + _has_second_header(cells.iloc[start + 1 : min(end, start + TOP_ROWS)].fillna(""))
    around = {"above the header": (0, start), "under the header": (start + 1, first), "below the data": (end, None)}
    for place, skipped in ((place, cells.iloc[slice(*bounds)]) for place, bounds in around.items()):
        if len(skipped):
            text = " ".join(filter(None, skipped.iloc[0].dropna()))[:60]
            source.tell(f"skipped line{'s' * (len(skipped) > 1)} {first_few(skipped.index)} {place} ({text!r}).")
    header, body, filled = cells.iloc[start].dropna().tolist(), cells.iloc[first:end], filled[first:end]
    _check_widths(header, body, filled, source)
    used = [k for k, name in enumerate(header) if name or filled[:, k].any()]
    table = body[used].fillna("").set_axis([header[k] or f"column_{k + 1}" for k in used], axis=1)
    if table.columns.has_duplicates:
        repeated = first_few(table.columns[table.columns.duplicated()].unique())
        raise InputError(
            f"{source} has several columns named {repeated} on line {cells.index[start]}. Give each its own name."
        )
    return table


def _cells(rows: Iterable[Row]) -> pd.DataFrame:
    """Trimmed, and NaN past the end of a short row."""
    lines, widths = list[int](), list[int]()

    def counting() -> Iterator[list[str]]:
        for line, row in rows:
            lines.append(line)
            widths.append(len(row))
            yield row

    batches = itertools.batched(itertools.chain.from_iterable(counting()), _BATCH)
    parts = [pd.Series(batch, dtype="str").str.strip(_SPACES) for batch in batches]
    if not parts:
        return pd.DataFrame()
    cells, sizes = pd.concat(parts, ignore_index=True).array, np.array(widths)
    starts = sizes.cumsum() - sizes
    columns = {k: cells.take(np.where(k < sizes, starts + k, -1), allow_fill=True) for k in range(sizes.max())}
    return pd.DataFrame(columns, lines)


def _header_row(rows: list[list[str]], lines: Sequence[int], ids: str | None) -> int:
    """The first row with two cells, unless it is a title with a comma, a detail of the export, or groups of names."""
    sizes = [sum(map(bool, row)) for row in rows]
    start = next((k for k, size in enumerate(sizes) if size > 1), 0)
    usual = statistics.median_high(sizes[(start + len(sizes)) // 2 :])
    for k in range(start + 1, len(rows) - 1):
        above, row, names = rows[start], rows[k], _only_names(rows[k])
        only_here = is_among(ids, row) and not is_among(ids, above)
        too_narrow = sizes[start] + (not above[0]) < usual  # the header of an index is often blank
        apart = k == start + 1 and lines[k] > lines[start] + 1 and not is_among(ids, above)
        labelled = all(earlier[0].startswith("#") or earlier[0].endswith(":") for earlier in rows[start:k])
        heads_figures = names and not _only_names(rows[k + 1])
        of_matrix = row[1:2] == rows[k + 1][:1] and 2 * sizes[start] < usual  # whose header is ids
        wider = too_narrow and sizes[k] > sizes[start] and (names or only_here or of_matrix)
        as_wide = sizes[k] >= sizes[start] and ((only_here and names) or ((apart or labelled) and heads_figures))
        start = k if wider or as_wide else start
    return start


def _only_names(row: list[str]) -> bool:
    return not any(_FIGURE.fullmatch(cell) or cell.lower() in MISSING for cell in row if cell)


def _has_second_header(body: pd.DataFrame) -> bool:
    """Whether the first row has labels, as data.census.gov writes, or units, above every column of figures."""
    if len(body) < 2 or any(map(_FIGURE.fullmatch, row := body.iloc[0].tolist())):
        return False
    below = [[cell for cell in column if cell] for column in body.iloc[1:].to_numpy().T]
    tops = [
        top
        for top, cells in zip(row, below, strict=True)
        if sum(bool(_FIGURE.fullmatch(cell)) for cell in cells) > len(cells) / 2 and top.lower() not in MISSING
    ]
    if any("!!" in top for top in tops):
        return True
    if not tops or any(re.match(r"\W*\d", top) for top in tops):
        return False
    # A row of data may have words for all its figures, such as Suppressed, but seldom several that no other row has.
    known = any(top.lower() in MISSING_NUMBER or advice_on(top) or any(top in own for own in below) for top in tops)
    return (not row[0] and len(below[0]) == len(body) - 1) or (len(set(tops)) > 1 and not known)


def _end_of_data(cells: pd.DataFrame, filled: Flags, start: int) -> int:
    """Footnotes are lone cells at the end, which start as a footnote does or are a sentence after an empty row."""
    if cells.iat[start, 0] == "Notes" and len(rules := np.flatnonzero(cells[0].iloc[start:].eq("---"))):
        return start + int(rules[0])  # CDC WONDER's, which a spreadsheet may have split at its commas
    wide = np.flatnonzero(filled.sum(axis=1) > 1)
    for k in range(max(wide[-1], start) + 1, len(cells)) if len(wide) else ():
        text = cells.iat[k, int(filled[k].argmax())]
        if _FOOTNOTE.match(text) or (cells.index[k] > cells.index[k - 1] + 1 and len(text.split()) > 3):
            return k
    return len(cells)


def _check_widths(header: list[str], body: pd.DataFrame, filled: Flags, source: Source) -> None:
    named, widths = max(k for k, name in enumerate(header) if name) + 1, body.notna().to_numpy().sum(axis=1)
    for k in np.flatnonzero((widths < named) | filled[:, len(header) :].any(axis=1))[:1]:
        raise InputError(
            f"{source} has {widths[k]} cells on line {body.index[k]} but {len(header)} in its header. "
            "Look there for a stray separator or quote, or a line that is not data."
        )
