"""The terms of new rows, with the categories, centres, knots and indicators that the fitted rows had."""

import re
from collections.abc import Sequence

import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.coding import finite_values, missing_together, with_indicators
from tractwise.data.columns import refuse
from tractwise.data.formula import Formula, Functions, Matrix
from tractwise.errors import InputError, first_few

_CATEGORY = r"(^|:)(`?{0}`?|C\(`?{0}`?(,.*)?\))\["  # as the name of a term shows it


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


def completed_like(
    matrix: Matrix, table: pd.DataFrame, fitted: pd.DataFrame, covariates: Sequence[str], ids: pd.Index
) -> Floats:
    """The values of a matrix of new rows, with the indicators that the `fitted` rows had."""
    blank, groups = table[list(covariates)].isna(), missing_together(fitted[list(covariates)].isna())
    for name in covariates:
        allowed = blank[next((names for names in groups if name in names), [])]
        unmatched = blank[name] & ~(allowed.all(axis=1) & bool(allowed.shape[1]))
        way_out = "The fit has no indicator for that. Fill them in, or remove those rows."
        refuse(unmatched.to_numpy(), ids, f"Column {name!r} is missing", way_out)
    return finite_values(with_indicators(matrix, blank, groups), ids)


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
