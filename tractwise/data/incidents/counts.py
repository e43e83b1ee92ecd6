"""The table of counts, and the account of the incidents that are not in it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data import limits
from tractwise.data.ids import as_text, require_column
from tractwise.data.incidents.placing import Reason
from tractwise.errors import counted

# The word in `unplaced`, and the words in the warning.
_WORDS = {
    Reason.BLANK: ("blank", "with a blank place"),
    Reason.UNREADABLE: ("unreadable", "with coordinates that cannot be read"),
    Reason.ZERO: ("zero", "at (0, 0)"),
    Reason.SWAPPED: ("swapped", "with latitude and longitude swapped"),
    Reason.OUTSIDE: ("outside", "outside the map"),
    Reason.UNKNOWN_AREA: ("unknown area", "with an id that is not on the map"),
    Reason.BLANK_DATE: ("blank date", "with a blank date"),
    Reason.UNREADABLE_DATE: ("unreadable date", "with a date that cannot be read"),
}
_NO_KIND = "blank"


class Counts(pd.DataFrame):
    """A DataFrame of counts, which also tells of the incidents that it leaves out."""

    _metadata = ["unplaced", "before_start"]  # noqa: RUF012
    unplaced: pd.DataFrame  #: The incidents that could not be counted, each with its `reason`.
    before_start: int  #: How many incidents `start` left out.


def unplaced_rows(table: pd.DataFrame, reasons: Integers) -> pd.DataFrame:
    lost = table.rename(columns={"reason": "reason_input"})
    lost.insert(0, "reason", pd.Series(reasons).map({key: own[0] for key, own in _WORDS.items()}).array)
    return lost.astype({"reason": "str"})


def account(rows: Integers) -> str:
    """Such as '3 at (0, 0) (data rows 4, 9, 12); 1 outside the map (data row 7)'."""
    lost, parts = np.flatnonzero(rows < 0), []
    for reason, (_, words) in _WORDS.items():
        if len(own := lost[rows[lost] == reason] + 1):
            examples = ", ".join(map(str, own[:3])) + ", ..." * (len(own) > 3)
            parts.append(f"{len(own):,} {words} (data row{'s' * (len(own) > 1)} {examples})")
    return "; ".join(parts)


def kinds_of(table: pd.DataFrame, by: Sequence[str], kept: Any) -> tuple[Integers, pd.DataFrame]:
    """Each kept incident's kind, and the kinds in order, as text."""
    codes, levels = np.zeros(np.count_nonzero(kept), int), {}
    for name in by:
        own, distinct = require_column(table, name, "by")[kept].factorize(use_na_sentinel=False)
        text = as_text(pd.Series(distinct)).str.normalize("NFC").str.strip()
        merged, levels[name] = text.mask(text.eq("")).fillna(_NO_KIND).factorize(sort=True)
        codes = codes * len(levels[name]) + merged[own]
    codes, present = pd.factorize(codes, sort=True)
    places = np.unravel_index(present, [len(own) for own in levels.values()])
    return codes, pd.DataFrame({name: own[k] for (name, own), k in zip(levels.items(), places, strict=True)})


def tabulate(
    area: Integers,
    ids: pd.Index,
    period: Any,
    labels: pd.Index | None,
    kinds: tuple[Integers, pd.DataFrame] | None,
    long: bool,
) -> Counts:
    """A row for each period and area, areas running fastest. Kinds are columns, or if `long` are rows."""
    periods, width = 1 if labels is None else len(labels), len(kinds[1]) if kinds else 1
    size = periods * len(ids)
    what = f"Counts of {counted(width, 'kind')} for {counted(len(ids), 'area')} by {counted(periods, 'period')}"
    way_out = "Use longer periods or fewer kinds, and leave out stray dates with start= and end=."
    limits.check_memory(what, size * (100 + width * (100 if long else 16)), way_out)
    cell = (period * len(ids) + area) * width + (kinds[0] if kinds else 0)
    counts = np.bincount(cell, minlength=size * width).reshape(size, width)
    when, where = np.divmod(np.repeat(np.arange(size), width if long else 1), len(ids))
    columns = {ids.name: ids[where]} | ({} if labels is None else {"period": labels[when]})
    if kinds and long:
        own = kinds[1].iloc[np.tile(np.arange(width), size)].reset_index(drop=True)
        own = own.rename(columns={name: f"{name}_input" for name in (*columns, "count")})
        return Counts(pd.concat([pd.DataFrame(columns), own], axis=1).assign(count=counts.ravel()))
    table = pd.DataFrame(columns | {"count": counts.sum(axis=1)})
    if kinds:
        table = pd.concat([table, pd.DataFrame(counts, columns=_column_names(kinds[1], table.columns))], axis=1)
    return Counts(table)


def _column_names(kinds: pd.DataFrame, taken: pd.Index) -> list[str]:
    """The kinds as they are written. One that is a number, or another column's name, follows its own column's."""
    names = ["_".join(kind) for kind in kinds.itertuples(index=False)]
    prefix = "_".join(kinds.columns)
    return [f"{prefix}_{name}" if name in taken or name[0].isdigit() else name for name in names]
