"""Faults of a table by area and stratum: rows that add up others, and rows that are not there."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tractwise.arrays import Floats, Integers
from tractwise.data.columns import as_floats
from tractwise.data.marked_numbers import is_real
from tractwise.data.strata import areas_of, distinct_codes, first_rows, stratum_codes
from tractwise.data.totals import LABEL, check_no_totals
from tractwise.errors import InputError, counted, first_few, warn_of

_WHOLE = re.compile(rf"{LABEL}|^(?:both|persons|people|combined|any|t)$|^both\b")
_SURE = 20  # events in cells that add up exactly, which chance would not give


def check_no_total_strata(
    table: pd.DataFrame, sizes: Sequence[str | None], labels: pd.Index, places: Integers
) -> list[str]:
    """Refuse a stratum such as 'All ages', and an area that adds up others. `sizes` name the outcome and any size."""
    names = [name for name in dict.fromkeys(sizes) if name in table.columns and is_real(table[name])]
    if sizes[0] not in names:
        return []
    amounts = {name: np.where(np.isinf(own := as_floats(table[name])), np.nan, own) for name in names}
    notes, strata = [], labels.names[1:]
    for name in strata:
        cells = pd.factorize(places * len(table) + stratum_codes(table, [own for own in strata if own != name]))[0]
        notes += _check_levels(table[name], cells, list(amounts.values()))
    first = first_rows(places)
    sums = {name: np.bincount(places, np.nan_to_num(values)) for name, values in amounts.items()}
    words = pd.DataFrame(table).drop(columns=strata).iloc[first].select_dtypes(["str", object, "category"])
    return notes + check_no_totals(
        words.assign(**{str(name): own for name, own in sums.items()}), names, areas_of(labels)[first], "area"
    )


def absent_rows(table: pd.DataFrame, outcome: str, labels: pd.Index, places: Integers) -> list[str]:
    """A note if some areas lack strata that others have. It is a warning too if those look like the zeros."""
    strata = stratum_codes(table, labels.names[1:])
    if not (lacking := strata.max() + 1 - np.bincount(places)).any():
        return []
    note = (
        f"{counted(int(lacking.sum()), 'pair')} of area and stratum had no row, in "
        f"{first_few(areas_of(labels)[first_rows(places)][lacking > 0])}. Their counts are taken as unknown, not as "
        "zero: add the rows if they are zeros or suppressed."
    )
    looks_counted = is_real(table[outcome]) and table[outcome].min() in (1, 2)
    return warn_of([f"No count is zero, and {note}"]) if looks_counted else [note]


def _check_levels(column: pd.Series, cells: Integers, amounts: list[Floats]) -> list[str]:
    """`cells` number the rows that differ only in this column. The outcome is the first of the `amounts`."""
    codes, notes = distinct_codes(column), list[str]()
    levels = [str(level) for level in column.iloc[first_rows(codes)]]
    called = [k for k, level in enumerate(levels) if _WHOLE.search(level.strip())]
    largest = int(np.bincount(codes, np.nan_to_num(amounts[0])).argmax())
    for level in dict.fromkeys([*called, largest]):
        own = codes == level
        pairs = [_with_parts(values, own, cells) for values in amounts]
        (whole, parts, several), sure = pairs[0], _SURE if level not in called else 1
        adds_up = np.allclose(whole, parts, rtol=1e-6, atol=0) and whole[several].sum() >= sure
        adds_up &= level in called or several.sum() >= 5
        if level in called:  # rounding, suppression or an unknown age can keep a total from adding up exactly
            adds_up |= any(of.sum() >= 3 and np.allclose(a[of], b[of], rtol=0.02, atol=0) for a, b, of in pairs[1:])
        told = f"{levels[level]!r} in column {column.name!r}"
        if adds_up:
            raise InputError(
                f"{told} is the total of the other strata. Remove those rows, or events would count twice."
            )
        if level in called and any(of.any() and (a >= 0.98 * b).mean() > 0.95 for a, b, of in pairs[-1:]):
            notes.append(f"{told} may be the total of other strata. If so, remove it, or its events count twice.")
    return warn_of(notes)


def _with_parts(values: Floats, own: np.ndarray, cells: Integers) -> tuple[Floats, Floats, np.ndarray]:
    """Where all are known: a level's values, the sums of the rows beside them, and whether several of those count."""
    sums, parts, rows = (np.bincount(cells, np.where(own, 0, of))[cells[own]] for of in (values, values > 0, 1))
    known = ~np.isnan(sums + values[own]) & (rows > 0)
    return values[own][known], sums[known], parts[known] > 1
