"""A formula's categories: how many terms they will make, and those of new rows that a fit does not know."""

import itertools
import math
import re
from typing import Any

import pandas as pd

from tractwise.data import limits
from tractwise.data.columns import check_not_numbers_as_text, holds_numbers, refuse
from tractwise.data.formula import Formula, Functions, Matrix
from tractwise.errors import InputError, counted, first_few

_CATEGORY = r"(^|:)(`?{0}`?|C\(`?{0}`?(,.*)?\))\["  # as the name of a term shows it
_SLOW_TO_BUILD = 1000  # terms


def check_width(formula: Formula, table: pd.DataFrame, ids: pd.Index, functions: Functions) -> None:
    """Refuse too many terms before their columns are made. A spline counts as one."""
    written = formula.terms
    levels = {factor: _levels(factor, table, ids, functions) for factor in frozenset().union(*written.values())}
    widths = {} if formula.with_terms([]).endswith("~ 0") else {frozenset[str](): 1}
    for factors in written.values():
        # Each subset of a term's categories adds its contrasts, unless an earlier term has them.
        categories = {factor for factor in factors if levels[factor]}
        for size in range(len(categories) + 1):
            for some in itertools.combinations(categories, size):
                widths[factors - categories | set(some)] = math.prod(levels[factor] - 1 for factor in some)
    terms = sum(widths.values())
    widest = max(written, key=lambda term: math.prod(levels[factor] or 1 for factor in written[term]), default="")
    limits.check_terms(len(table), terms, widest)
    if terms > _SLOW_TO_BUILD:
        check_rows(len(table), terms)


def check_rows(rows: int, terms: int) -> None:
    if rows < terms:
        raise InputError(
            f"The formula has {counted(terms, 'term')} but only {counted(rows, 'row')} to fit them. "
            "Remove terms, or merge categories."
        )


def matrix_like(
    fitted: Matrix, before: pd.DataFrame, formula: Formula, table: pd.DataFrame, ids: pd.Index, functions: Functions
) -> Matrix:
    """The terms of new rows, coded as the `fitted` matrix of the rows `before` was."""
    try:
        return formula.matrix(_filled(table, fitted, before), ids, functions, fitted)
    except InputError:
        for name in _categorical(fitted, table):
            new = (table[name].notna() & ~table[name].isin(before[name])).to_numpy()
            fault = f"Column {name!r} has a category that was not fitted ({first_few(table[name][new].unique())})"
            known = first_few(before[name].dropna().unique(), 12)
            refuse(new, ids, fault, f"The fit knows {known}. Recode those rows, or leave them out.")
        raise


def _levels(factor: str, table: pd.DataFrame, ids: pd.Index, functions: Functions) -> int:
    """Zero for a quantity."""
    if (name := factor.strip("`")) in table.columns:
        if holds_numbers(table[name]) or pd.api.types.is_datetime64_any_dtype(table[name]):
            return 0
        if (levels := int(table[name].dropna().astype(str).nunique())) > _SLOW_TO_BUILD:
            check_not_numbers_as_text(table[name], ids)  # the likelier cause
        return levels
    if not factor.startswith("C("):
        return 0

    def codes(values: Any, *_: Any, **__: Any) -> Any:
        return pd.factorize(pd.Series(values))[0]

    alone = Formula(f"{factor} ~ 0 + {factor}", table, tuple(functions))
    return int(alone.matrix(table, ids, {**functions, "C": codes}).values.max()) + 1


def _filled(table: pd.DataFrame, fitted: Matrix, before: pd.DataFrame) -> pd.DataFrame:
    """A blank would pass for a new category. Any known value will do, as its terms are then set to zero."""
    lagged = [sources for term, sources in zip(fitted.terms, fitted.sources, strict=True) if "spatial_lag(" in term]
    names = set(_categorical(fitted, table)).difference(*lagged)
    known = {name: before[name].dropna().iloc[0] for name in names if table[name].isna().any()}
    return table.astype(dict.fromkeys(known, object)).fillna(known)


def _categorical(matrix: Matrix, table: pd.DataFrame) -> list[str]:
    """The table's columns that are coded as categories, bare or inside C()."""
    named = zip(matrix.terms, matrix.sources, strict=True)
    found = {name for term, names in named for name in names if re.search(_CATEGORY.format(re.escape(name)), term)}
    return sorted(found.intersection(table.columns))
