"""One small checker for each kind of column. Each names the column and the ids at fault."""

import numbers
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from tractwise.arrays import Flags, Floats
from tractwise.data.column_names import folded
from tractwise.data.marked_numbers import HIDDEN_COUNTS, advice_on, is_numbers, written
from tractwise.data.written_numbers import MISSING, blanked, figures
from tractwise.errors import InputError, counted, first_few

_OTHER_UNIT = 20  # times as large or as small


def refuse(faulty: Flags, ids: pd.Index, fault: str, way_out: str) -> None:
    if faulty.any():
        raise InputError(f"{fault} in {counted(int(faulty.sum()), 'row')}: {first_few(ids[faulty])}. {way_out}")


def holds_numbers(column: pd.Series) -> bool:
    if types.is_object_dtype(column):
        return all(isinstance(value, numbers.Real | np.bool_) for value in column.dropna())
    return types.is_numeric_dtype(column) and not types.is_complex_dtype(column)


def as_floats(column: pd.Series) -> Floats:
    return column.to_numpy(float, na_value=np.nan)


def check_numbers(column: pd.Series, ids: pd.Index) -> None:
    if not holds_numbers(column):
        _refuse_stray_text(column, ids, "Correct those cells.")
        raise InputError(
            f"Column {column.name!r} holds {column.dtype} values, not numbers, for {first_few(ids)}. "
            "Convert it with pd.to_numeric."
        )


def numeric(column: pd.Series, ids: pd.Index) -> Floats:
    """A column of finite numbers, with NaN where it is blank."""
    check_numbers(column, ids)
    values = as_floats(column)
    refuse(np.isinf(values), ids, f"Column {column.name!r} is infinite", "Correct those values.")
    return values


def check_not_numbers_as_text(column: pd.Series, ids: pd.Index) -> None:
    """A covariate of numbers that was read as text would quietly become one dummy for each value."""
    if holds_numbers(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return
    if is_numbers(column):
        as_categories = f"write C({column.name}) if it holds categories."
        _refuse_stray_text(column, ids, f"Correct those cells, or {as_categories}")
        raise InputError(
            f"Column {column.name!r} holds numbers as text. Convert it with pd.to_numeric, or {as_categories}"
        )


def lookalike_categories(table: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Notes of categories such as north and North, which are more often slips than two things, and of N/A."""
    notes = []
    for name in (name for name in names if not holds_numbers(table[name])):
        spellings = defaultdict[str, list[str]](list)
        for value in table[name].dropna().unique():
            spellings[folded(value).rstrip(".")].append(repr(str(value)))
        if alike := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
            notes.append(f"Column {name!r} has {first_few(alike, 3)}, which count as different categories.")
        if blanks := [own for key, group in spellings.items() if key in MISSING for own in group]:
            notes.append(
                f"Column {name!r} has {first_few(blanks)}, which counts as a category. Blank it if it is none."
            )
    return notes


def in_another_unit(new: pd.DataFrame, fitted: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Notes on the columns whose typical new value is out of the fitted range, and of another size altogether."""
    notes = []
    for name in (name for name in names if name in new and holds_numbers(new[name]) and holds_numbers(fitted[name])):
        before, now = (pd.Series(as_floats(table[name])) for table in (fitted, new))
        usual, typical = before.median(), now.median()
        is_outside = not before.min() <= typical <= before.max()
        if usual * typical > 0 and is_outside and not 1 / _OTHER_UNIT < typical / usual < _OTHER_UNIT:
            notes.append(
                f"{name} is about {typical:.3g} in new_data, and ran from {before.min():.3g} to {before.max():.3g} in "
                "the fit. Check that its unit is the same."
            )
    return notes


def check_counts(values: Floats, name: str, ids: pd.Index) -> None:
    way_out = f"Counts cannot be. If that is a code for an unknown count, blank it. {HIDDEN_COUNTS}"
    refuse(values < 0, ids, f"Column {name!r} is negative", way_out)
    way_out = "Give whole counts. Do not round a rate: give its count, and its denominator as exposure or trials."
    refuse(values % 1 > 0, ids, f"Column {name!r} is not a whole number", way_out)


def check_exact(counts: Floats, name: str, ids: pd.Index) -> None:
    way_out = "Check for a code that stands for a missing value, or for an id in the wrong column."
    refuse(counts > 2**53, ids, f"{name} is above 9e15, the largest count that is held exactly,", way_out)


def check_sampled(y: Floats, largest: float, ids: pd.Index, way_out: str) -> None:
    refuse(y > largest, ids, f"The count is above {largest:.0e}, where rounding swamps its likelihood,", way_out)


def _refuse_stray_text(column: pd.Series, ids: pd.Index, way_out: str) -> None:
    cells = written(column).fillna(column.map(ascii))
    stray = (pd.to_numeric(cells, errors="coerce").isna() & column.notna()).to_numpy()
    if stray.any():
        # Those that could be read, such as 1,200 or N/A, are not the cause.
        unread = (cell for cell in cells[stray].unique()[:100] if advice_on(cell) or _is_unreadable(cell))
        example = next(unread, cells[stray].iloc[0])
        refuse(
            stray, ids, f"Column {column.name!r} is not a number (such as {example!r})", advice_on(example) or way_out
        )


def _is_unreadable(cell: str) -> bool:
    return figures(blanked(pd.Series([cell, "0"], dtype="str"))) is None
