"""Joining two sources of ids, of which a spreadsheet may have turned one's 01001 into 1001 or 1001.0."""

import re
import unicodedata
from collections import defaultdict
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tractwise.arrays import Integers
from tractwise.data.columns import refuse
from tractwise.data.ids import as_text, keys, rounding_fault
from tractwise.errors import InputError, counted, first_few, warn_of

_NUMBER = re.compile(r"(\d+)(?:[.,](\d*))?")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:,\d{3})+")
_SCIENTIFIC = re.compile(r"\d(?:\.(\d+))?([eE])\+(\d\d?)")
_CENSUS = re.compile(r"\d{3}[0-9A-Z]{2,4}US([0-9A-Z]+)")  # the kind of area, then its short id
_AS_TEXT = "Write the ids alike in both, and keep them as text."


class Match(NamedTuple):
    rows: Integers  # where each name is among the known ids, or -1
    respelt: dict[str, str]  # the names that were matched to an id that is written otherwise

    def notes(self, source: str) -> tuple[str, ...]:
        examples = first_few((f"{name} as {own}" for name, own in self.respelt.items()), 3)
        note = f"{source} writes {counted(len(self.respelt), 'id')} differently. Each had one match: {examples}."
        return (note,) if self.respelt else ()


def match(names: pd.Index | pd.Series, known: pd.Index, source: str) -> Match:
    """Exactly where possible, and else by `bare` form, if that leaves only one match. `known` has no repeats."""
    codes, distinct = pd.factorize(names, use_na_sentinel=False)
    numbered = _are_row_numbers(names) or _are_row_numbers(known)
    distinct, known = keys(distinct), keys(known)
    rows, respelt = known.get_indexer(distinct), dict[str, str]()
    if (rows < 0).any():
        candidates, taken = _by_bare_form(known), dict(zip(rows.tolist(), distinct, strict=True))
        for k, name in zip(np.flatnonzero(rows < 0).tolist(), distinct[rows < 0], strict=True):
            found = candidates.get(bare(name), [])
            if found and numbered:
                raise InputError(
                    f"{source} has the id {name}, which the data lack. Without leading zeros or decimals it would be "
                    f"{known[found[0]]}, but one of the two is a row number. Name the column of ids with ids=."
                )
            if len(found) > 1:
                raise InputError(
                    f"{source} has the id {name}, which could be {' or '.join(known[found])}: they differ only in "
                    f"leading zeros, decimals, spaces or a prefix. {_AS_TEXT}"
                )
            if found and taken.setdefault(found[0], name) != name:
                raise InputError(
                    f"{source} has the ids {taken[found[0]]!r} and {name!r}, which could both be {known[found[0]]}: "
                    f"they differ only in leading zeros, decimals, spaces or a prefix. {_AS_TEXT}"
                )
            if found:
                rows[k], respelt[name] = found[0], known[found[0]]
    if (rows < 0).any() and (fault := rounding_fault([*distinct[rows < 0], *known.delete(rows[rows >= 0])])):
        raise InputError(f"{source} has ids that cannot be matched: {first_few(distinct[rows < 0])}. {fault}")
    return Match(rows[codes], respelt)


def match_all(names: pd.Index | pd.Series, ids: pd.Index, source: str) -> Match:
    """`match`, for names that must all be among the data's ids."""
    found = match(names, ids, source)
    if (found.rows < 0).any():
        unknown = keys(names)[found.rows < 0].unique()
        if unknown.str.lower().isin(keys(ids).str.lower()).any():
            way_out = "They differ from the data's in letter case. Write the ids alike in both."
        elif (found.rows < 0).all():
            way_out = f"The data's ids are {first_few(ids, 3)}: name the right column with ids=."
        else:
            way_out = (
                "Add those areas to the data, with a count of 0 if they had no events and a blank if it is unknown. "
                "If they lie outside the study, remove them from the weights."
            )
        raise InputError(
            f"{source} has {counted(len(unknown), 'id')} that the data lack: {first_few(unknown)}. {way_out}"
        )
    return found


def check_covered(rows: ArrayLike, ids: pd.Index, source: str, way_out: str) -> None:
    """Refuse those of the data's ids whose rows are not among the `rows` that a source was matched to."""
    refuse(~np.isin(np.arange(len(ids)), rows), ids, f"The data have an id that {source} lacks", way_out)


def matched(ids: pd.Index, known: pd.Index, source: str) -> Integers:
    """Where each id is among the known ones, or -1. A prediction has no report, so a loose match is a warning."""
    found = match(ids, known, source)
    warn_of(found.notes(source))
    return found.rows


def respelt(column: pd.Series, known: pd.Index, source: str) -> tuple[pd.Series, tuple[str, ...]]:
    """A column of ids, written as the `known` ones are."""
    found = match(column, known, source)
    if not found.respelt:
        return column, ()
    own = np.where(found.rows < 0, keys(column), keys(known)[found.rows])
    return pd.Series(own, column.index, "str", column.name).mask(column.isna()), found.notes(source)


def unified(
    column: pd.Series, periods: pd.Series, source: str = "In some periods the panel"
) -> tuple[pd.Series, tuple[str, ...]]:
    """A panel's ids, with one spelling for each area. Two that share a period are two areas."""
    names = keys(column.dropna().unique())
    groups = [names[places] for places in _by_bare_form(names).values() if len(places) > 1]
    if not groups:
        return column, ()
    # The spelling that has been through the fewest spreadsheets.
    best = {name: max(group, key=lambda own: (own.isdigit(), len(own.strip()))) for group in groups for name in group}
    written = as_text(column)
    merged = written.map(best).fillna(written)
    cells = pd.DataFrame({"written": written, "merged": merged, "period": periods}).drop_duplicates()
    apart = set(cells["merged"][cells.duplicated(["merged", "period"])])
    changed = {name: own for name, own in best.items() if name != own and own not in apart}
    notes = Match(np.zeros(0, int), changed).notes(source)
    return (merged.mask(merged.isin(apart), written) if changed else column), notes


def bare(name: str) -> str:
    """What is left of an id after a spreadsheet has had it, and of the Census Bureau's 0500000US17001."""
    if name.isdecimal():
        return name.lstrip("0") or "0"
    name = " ".join(unicodedata.normalize("NFC", name).split()).removeprefix("'")
    if long := _CENSUS.fullmatch(name):
        return bare(long[1])
    if _GROUPED.fullmatch(name):
        return name.replace(",", "")
    if number := _NUMBER.fullmatch(name):
        return f"{number[1].lstrip('0') or 0}.{(number[2] or '').rstrip('0')}".rstrip(".")
    if power := _SCIENTIFIC.fullmatch(name):
        decimals = len(power[1] or "")
        # Excel rounds to 1.70318E+10. R writes 100000 as 1e+05, and only where no digit is lost.
        if decimals >= int(power[3]) or (power[2] == "e" and decimals < 2):
            return bare(f"{Decimal(name):f}")
    return name


def _are_row_numbers(ids: pd.Index | pd.Series) -> bool:
    return isinstance(ids, pd.Index) and ids.name is None and ids.dtype.kind in "iu"


def _by_bare_form(ids: pd.Index) -> dict[str, list[int]]:
    places = defaultdict[str, list[int]](list)
    for place, name in enumerate(ids):
        places[bare(name)].append(place)
    return places
