"""Counts that a publisher has hidden for being small: which cells they are, and whether the stated range fits them."""

import numbers
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags
from tractwise.data.column_names import NOTES, folded
from tractwise.data.columns import refuse
from tractwise.data.design import Design, Suppressed
from tractwise.data.marked_numbers import as_numbers, is_hidden, is_real, written
from tractwise.data.written_numbers import DASHES, MISSING, MISSING_NUMBER, UNKNOWN
from tractwise.errors import InputError, counted, first_few, warn_of

_HIGHEST = 1000
_MANY_ZEROS = 5  # to expect, and find none
_BELOW = re.compile(r"(?:(?P<strict><|(?:less|fewer) than|under|below)|<=|=<|≤) ?(?P<top>\d+)\D*")
_BETWEEN = re.compile(r"\W?(\d+) ?(?:-|\u2013|to) ?(\d+)\W?")
_GROUPED = r"[1-9]\d{{0,2}}(?:{}\d{{3}})+"


def checked_range(suppressed: Any) -> tuple[int, int]:
    ends = list(suppressed) if isinstance(suppressed, tuple | list) or np.ndim(suppressed) == 1 else []
    whole = all(isinstance(end, numbers.Real) and not isinstance(end, bool) and float(end).is_integer() for end in ends)
    if isinstance(suppressed, range) or len(ends) != 2 or not whole or not 0 <= ends[0] <= ends[1] <= _HIGHEST:
        raise InputError(
            f"suppressed must be the least and the most that a hidden count can be, such as (1, 9): two whole numbers "
            f"from 0 to {_HIGHEST:,}, in that order. It is {suppressed!r}."
        )
    return int(ends[0]), int(ends[1])


def unmarked(table: pd.DataFrame, name: str, low: int, high: int) -> tuple[pd.Series, Suppressed, list[str]]:
    """The counts as numbers, blank where they are hidden or unknown; which are hidden; and notes."""
    column, notes = table[name], _lost_words(table, name)
    if is_real(column):
        return column, Suppressed(column.isna().to_numpy(), low, high), notes
    codes, distinct = pd.factorize(column)
    cells = written(pd.Series(distinct, name=name)).fillna("?!").str.strip()
    plain = pd.Series([folded(unicodedata.normalize("NFKC", cell)) for cell in cells], dtype="str")
    blank, unknown = plain.isin(MISSING), plain.isin(UNKNOWN)
    marked = plain.map(_is_mark).astype(bool) & ~blank & ~unknown
    notes += _check_marks(dict(zip(cells[marked], plain[marked], strict=True)), name, low, high)
    if plain.isin(DASHES).any() and low > 0 and not (plain.eq("0").any() and plain[marked].isin(DASHES).all()):
        raise InputError(
            f"Column {name!r} has dashes, which can mean zero as well as suppressed. Write 0 for a zero, and "
            f"'<{high + 1}' for a suppressed count."
        )
    if unknown.any():
        notes.append(f"{first_few(map(repr, cells[unknown]))} in column {name!r} was read as missing, not suppressed.")
    if marked.any() and (blanks := int(np.append(blank, True)[codes].sum())):
        also = (
            f"Column {name!r} has {counted(blanks, 'blank')} beside its marks, and those are taken as suppressed too."
        )
        notes += warn_of([f"{also} Write 'Missing' for a count that is unknown, and 0 for a zero."])
    counts, told = as_numbers(_ungrouped(cells.mask(blank | unknown | marked)), stored_as_text=True)
    values = pd.Series(counts.array.take(codes, allow_fill=True), column.index, name=name)
    values = values if values.notna().any() else values.astype(float)
    return values, Suppressed(np.append(blank | marked, True)[codes], low, high), notes + warn_of(told)


def check_suppressed(design: Design, size: str | None, are_trials: bool) -> list[str]:
    """Refuse a range that no cell has, or that some cannot have. The notes say what was read."""
    assert design.suppressed is not None
    (rows, low, high), name = design.suppressed, design.outcome
    if not rows.any():
        raise InputError(
            f"suppressed=({low}, {high}) is given, but no count of {name!r} is suppressed: none is blank, or marked "
            f"as '<{high + 1}', 'Suppressed' or '*' are. Leave it out, or blank any code that stands for such a count."
        )
    if rows.all():
        raise InputError(f"Every count of {name!r} is suppressed. Use larger areas or longer periods.")
    impossible: Flags = rows & (design.size < low if are_trials else (design.size == 0) & (low > 0))
    what = f"its trials are fewer than {low}" if are_trials else f"its exposure {size!r} is zero"
    way_out = "Write 0 for a count that must be zero, or start the range at 0 if zeros are hidden too."
    refuse(impossible, design.ids, f"A suppressed count is at least {low}, but {what},", way_out)
    notes = [f"{counted(int(rows.sum()), 'suppressed count')} of {name}, each taken to lie from {low} to {high}."]
    if (shown := (design.y >= max(low, 1)) & (design.y <= high)).any():
        notes += warn_of([
            f"{name} shows {counted(int(shown.sum()), 'count')} from {max(low, 1)} to {high} "
            f"({first_few(design.ids[shown], 3)}), though such counts are said to be suppressed. Check the range."
        ])  # fmt: skip
    elif low == 0 and (design.y[design.observed] == 0).any():
        notes += warn_of([f"{name} shows zeros, so a suppressed count may be at least 1. If so, start the range at 1."])
    elif low == 1 and not (design.y == 0).any() and _zeros_to_expect(design) > _MANY_ZEROS:
        notes += warn_of([f"{name} is never zero. If zeros are suppressed too, pass suppressed=(0, {high})."])
    return notes


def _zeros_to_expect(design: Design) -> float:
    """Under one Poisson rate, with each suppressed count in the middle of its range."""
    assert design.suppressed is not None
    rows = design.informative
    counts = np.where(design.censored, np.mean(design.suppressed[1:]), design.y)[rows]
    return float(np.exp(-design.size[rows] * counts.sum() / design.size[rows].sum()).sum())


def _is_mark(cell: str) -> bool:
    is_sign = bool(re.fullmatch(r"[^\w\s]{1,3}|\W?(?:n\.?[ps]|ds|lne|sup)\W*", cell)) and cell != "?!"
    is_sign |= cell in MISSING_NUMBER and not cell.startswith("#")
    return is_sign or is_hidden(cell) or _bounds(cell) is not None


def _bounds(cell: str) -> tuple[int | None, int] | None:
    """The least and the most that a mark says a count is."""
    if found := _BELOW.search(cell):
        return None, int(found["top"]) - bool(found["strict"])
    return (int(found[1]), int(found[2])) if (found := _BETWEEN.fullmatch(cell)) else None


def _check_marks(marks: dict[str, str], name: str, low: int, high: int) -> list[str]:
    notes = []
    for mark, plain in marks.items():
        least, most = _bounds(plain) or (low, high)
        least = min(low, most) if least is None else least
        told = f"Column {name!r} has the mark {mark!r}"
        if least < low or most > high or least > most:
            raise InputError(
                f"{told}, which contradicts suppressed=({low}, {high}). Give a range that holds every hidden count, "
                f"such as ({min(low, least)}, {max(high, most)})."
            )
        if (least, most) != (low, high):
            notes.append(
                f"{told}, but its counts are taken to lie anywhere from {low} to {high}. If no hidden count is outside "
                f"the mark's own range, pass suppressed=({least}, {most}): too wide a range biases the risks."
            )
    return warn_of(notes)


def _ungrouped(cells: pd.Series) -> pd.Series:
    """A count is whole, so 1,234 is over a thousand. So is 1.234, unless every number has decimals."""
    for sign in (",", r"\."):
        signed, grouped = cells.str.contains(sign), cells.str.fullmatch(_GROUPED.format(sign))
        if signed.equals(grouped) and not cells.dropna().str.endswith(sign[-1] + "000").all():
            cells = cells.str.replace(sign, "", regex=True)
    return cells


def _lost_words(table: pd.DataFrame, name: str) -> list[str]:
    """A file's column of numbers has its words for an unknown value blanked as it is read."""
    for note in map(folded, table.attrs.get(NOTES, ())):
        if folded(f"column {name!r} was read as missing") in note and (
            words := [repr(word) for word in UNKNOWN if repr(word) in note]
        ):
            return warn_of([
                f"The file has {first_few(words)} in column {name!r}. That was read as a blank, and so is taken as "
                "suppressed. Remove those rows if their counts are unknown."
            ])  # fmt: skip
    return []
