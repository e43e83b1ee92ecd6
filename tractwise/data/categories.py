"""Columns of categories, kept as they were fitted: in new data of another type, and in a file that lost their type."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tractwise.data.columns import holds_numbers
from tractwise.errors import InputError, first_few

_IDLE = re.compile(r"(?<=\d)\.0+(?![\d.])|[ T]00:00:00$")
_TRUTHS = {"true": "1", "false": "0"}


def label(value: Any) -> str:
    """The text by which a category is known whatever its type: 3, 3.0 and '3' are one, as are a date and its text."""
    return _TRUTHS.get(str(value).lower()) or _IDLE.sub("", str(value))


def recoded(new: pd.Series, fitted: pd.Series) -> pd.Series:
    """A new column in the fitted one's type, with the fitted value for each that means the same. Others are kept."""
    if holds_numbers(fitted) and holds_numbers(new) and _is_flags(fitted) == _is_flags(new):
        return new
    is_categorical = isinstance(fitted.dtype, pd.CategoricalDtype)
    known = list(fitted.cat.categories if is_categorical else fitted.dropna().unique())
    exact, by_label, unpadded = {value: value for value in known}, defaultdict(list), defaultdict(list)
    for value in known:
        by_label[label(value)].append(value)
        unpadded[label(value).lstrip("0")].append(value)

    def own(value: Any) -> Any:
        alike = by_label[label(value)]
        if not alike and not isinstance(value, str):  # the code 01, read as a number
            alike = unpadded[label(value).lstrip("0")]
        return exact.get(value, alike[0] if len(alike) == 1 else value)

    codes, distinct = pd.factorize(new)
    values = pd.Series([*map(own, distinct), np.nan], dtype=object)
    if is_categorical:
        others = list(dict.fromkeys(value for value in values[:-1] if value not in exact))
        if others and fitted.cat.ordered:
            raise InputError(
                f"Column {fitted.name!r} has a category that was not fitted ({first_few(others)}). "
                f"The fit knows {first_few(known, 12)}. Recode those rows, or leave them out."
            )
        levels = pd.Index([*known, *others], dtype=object, tupleize_cols=False)
        places, kind = levels.get_indexer(values)[codes], pd.CategoricalDtype(levels) if others else fitted.dtype
        coded = pd.Categorical.from_codes(places, dtype=kind)
        used = np.isin(np.arange(len(levels)), np.append(places, fitted.cat.codes))
        return pd.Series(coded.set_categories(coded.categories[used]), new.index, name=new.name)
    values = values.iloc[codes].set_axis(new.index).rename(new.name)
    return values if fitted.dtype == object else values.infer_objects()


def dummies_of(name: str) -> re.Pattern[str]:
    """Finds a column's categories in the names of terms."""
    column = f"`?{re.escape(name)}`?"
    return re.compile(
        rf"(?:^|:)(?:{column}|(?P<call>C\({column}(?P<options>,.*?)?\)))\[(?P<kind>[TS]\.)?(?P<level>.*?)\](?=$|:)"
    )


def recovered(table: pd.DataFrame, terms: Sequence[str]) -> pd.DataFrame:
    """A saved table with the categories that its fit's terms show, where the file does not list them itself."""
    table, dummies = table.copy(deep=False), [term for term in terms if "[" in term]
    for name, column in table.items():
        found = [match for term in dummies if name in term and (match := dummies_of(name).search(term))]
        if not found or isinstance(column.dtype, pd.CategoricalDtype):
            continue
        options, is_bare = found[0]["options"] or "", any(not match["call"] for match in found)
        usual = {label(value): value for value in column.astype("category").cat.categories}
        named = list(dict.fromkeys(label(match["level"]) for match in found if match["call"] == found[0]["call"]))
        left = [level for level in usual if level not in named]
        if "levels" in options or len(left) > 1 or len(named) + len(left) != column.nunique():
            continue
        order = [*named, *left] if found[0]["kind"] == "S." or "SAS" in options else [*left, *named]
        if re.search(r"\(.+\)", options) and named == [level for level in usual if level in named]:
            order = list(usual)  # the formula chose the reference
        if order != list(usual) or (is_bare and column.dtype not in ("str", object)):
            table[name] = pd.Categorical(column, [usual[level] for level in order])
    return table


def _is_flags(column: pd.Series) -> bool:
    return bool(pd.api.types.infer_dtype(column) == "boolean")
