"""The terms of new rows, with the categories, centres, knots and indicators that the fitted rows had."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.categories import dummies_of
from tractwise.data.coding import finite_values, missing_together, with_indicators
from tractwise.data.columns import refuse
from tractwise.data.formula import Formula, Functions, Matrix
from tractwise.errors import InputError, first_few


def check_reproduced(X: Floats, fitted: Floats) -> None:
    """The formula must give, on the fitted rows, the very terms that were fitted."""
    if X.shape != fitted.shape or (np.abs(X - fitted) > 1e-7 * np.abs(fitted).max(0)).any():
        raise InputError(
            "This fit cannot be applied to other data, because its file does not keep how a column's categories "
            "were coded. Its estimates are sound. Fit the model again from the data, and save that fit."
        )


def matrix_like(
    fitted: Matrix, before: pd.DataFrame, formula: Formula, table: pd.DataFrame, ids: pd.Index, functions: Functions
) -> Matrix:
    """The terms of new rows, coded as the `fitted` matrix of the rows `before` was."""
    try:
        return formula.matrix(table, ids, functions, fitted)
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


def _categorical(matrix: Matrix, table: pd.DataFrame) -> list[str]:
    """The table's columns that are coded as categories, bare or inside C()."""
    named = zip(matrix.terms, matrix.sources, strict=True)
    found = {name for term, names in named for name in names if dummies_of(name).search(term)}
    return sorted(found.intersection(table.columns))
