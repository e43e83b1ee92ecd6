"""Several rows for an area: the columns that tell them apart, and the rows' labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data.column_names import folded, with_names
from tractwise.data.columns import holds_numbers, is_numbers, refuse
from tractwise.data.ids import area_ids, id_values, keys, require_column, rounding_fault
from tractwise.errors import InputError, counted, first_few

_USE_STRATA = "If they are an area's age groups or the like, name the columns that tell them apart with strata=."


def checked_strata(strata: Any, ids: Any) -> tuple[str, ...]:
    names = [] if strata is None else [strata] if isinstance(strata, str) else strata
    if not isinstance(names, list | tuple | pd.Index | np.ndarray) or not all(isinstance(own, str) for own in names):
        raise InputError("strata must be the name of a column, or a list of names such as ['age', 'sex'].")
    distinct = [folded(name) for name in names]
    if ids is not None and folded(ids) in distinct:
        raise InputError(f"strata and ids both name {ids!r}. The strata are what tells the rows of one area apart.")
    if len(set(names)) < len(names):
        raise InputError(f"strata names a column twice: {first_few(names, 10)}.")
    return tuple(map(str, names))


def with_columns(table: pd.DataFrame, names: Sequence[Any]) -> pd.DataFrame:
    """With these as columns and spelt so, also where they are levels of the index, as after a groupby."""
    levels = [name for name in table.index.names if name is not None and name in names and name not in table.columns]
    return with_names(table.reset_index(levels) if levels else table, names)


def with_index_column(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """With its index as a column too, if that is among the `names`."""
    name = table.index.name
    return table.assign(**{name: table.index}) if name in names and name not in table.columns else table


def with_named_levels(table: pd.DataFrame, strata: Sequence[str]) -> pd.DataFrame:
    """Strata such as 40.59, 60.69 and Under.40 are categories, and not numbers with a slip among them."""
    texts = (name for name in strata if name in table.columns and not holds_numbers(table[name]))
    return table.assign(**{name: table[name].astype("category") for name in texts if is_numbers(table[name])})


def row_ids(table: pd.DataFrame, column: str | None, strata: Sequence[str], advise: bool = False) -> pd.Index:
    """The rows' labels: the area's id, and then any strata. `advise` is for a caller that takes strata=."""
    if not strata:
        return area_ids(table, column, _USE_STRATA * advise)
    ids = id_values(table, column)
    codes = distinct_codes(ids)
    ids = ids[first_rows(codes)][codes]  # 7 and '7' are one area
    check_filled(table, strata, ids)
    labels = pd.MultiIndex.from_arrays([ids, *(table[name] for name in strata)], names=[ids.name, *strata])
    repeated = pd.DataFrame({"area": codes, "stratum": stratum_codes(table, strata)}).duplicated().to_numpy()
    if repeated.any():
        raise InputError(
            f"The strata ({first_few(strata, 10)}) do not tell an area's rows apart: "
            f"{counted(int(repeated.sum()), 'row')} with the labels of an earlier one, such as "
            f"{first_few(labels[repeated].unique(), 3)}. "
            + (rounding_fault(ids[repeated].unique()) or _way_out(table, codes, strata))
        )
    return labels


def check_filled(table: pd.DataFrame, strata: Sequence[str], ids: pd.Index) -> None:
    for name in strata:
        values = require_column(table, name, "strata")
        blank = values.isna() | values.isin([own for own in values.dropna().unique() if not str(own).strip()])
        way_out = "Give each row a stratum, such as 'unknown', and remove rows that are totals."
        refuse(blank.to_numpy(), ids, f"Column {name!r} of the strata is blank", way_out)


def areas_of(labels: pd.Index) -> pd.Index:
    """Each row's area, from its label."""
    return labels.get_level_values(0)


def distinct_codes(values: pd.Index | pd.Series) -> Integers:
    """0, 1, 2 and so on in the order of first appearance, with the same code for values that have the same text."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return pd.factorize(keys(distinct))[0][codes]


def stratum_codes(table: pd.DataFrame, strata: Sequence[str]) -> Integers:
    """`distinct_codes` of several columns together."""
    codes: Integers = np.zeros(len(table), np.int64)
    for name in strata:
        codes = pd.factorize(codes * len(table) + distinct_codes(table[name]))[0]
    return codes


def first_rows(codes: Integers) -> Integers:
    """The first row with each code, in the codes' order."""
    return np.unique(codes, return_index=True)[1]


def determines(one: Integers, other: Integers) -> bool:
    """Whether rows that share the first code share the second. The first are 0, 1, 2 and so on, with none unused."""
    return bool((other == other[first_rows(one)][one]).all())


def adjusted_for(table: pd.DataFrame, strata: Sequence[str], columns: Sequence[str]) -> list[str]:
    """The strata that are among these columns, or that one of them was made from, as a band's middle age is."""
    joint = stratum_codes(table, strata)
    made = [own for name in columns if determines(joint, own := pd.factorize(table[name])[0])]

    def is_needed(name: str) -> bool:
        others = stratum_codes(table, [other for other in strata if other != name])
        return not all(determines(others, own) for own in made)

    return [name for name in strata if name in columns or is_needed(name)]


def _way_out(table: pd.DataFrame, areas: Integers, strata: Sequence[str]) -> str:
    cells = areas * len(table) + stratum_codes(table, strata)
    for name, column in table.select_dtypes(["str", "category", "integer"]).items():
        if (
            column.nunique() <= min(30, len(table) / 3)
            and not pd.MultiIndex.from_arrays([cells, column]).has_duplicates
        ):
            return f"The column {name!r} would: add it to strata=, or add those rows up."
    return "Add the column that does to strata=, remove rows that are copies, or add up rows that are parts."
