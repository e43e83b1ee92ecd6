"""From a table and a formula to a design, under the rule for missing covariates; and new rows, coded the same way."""

import ast
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats
from tractwise.data.categories import dummies_of
from tractwise.data.columns import numeric, refuse
from tractwise.data.design import Design
from tractwise.data.formulas.effect_values import effect_values
from tractwise.data.formulas.expressions import substituted, with_backticks
from tractwise.data.formulas.formula import Formula, Functions, Matrix, lone_term
from tractwise.data.formulas.term_count import check_width
from tractwise.data.ids import require_column
from tractwise.errors import InputError, first_few

MISSING_RULES = ("raise", "drop", "indicator")
_PARTIAL = re.compile(r" / |\*\*|(log\w*|sqrt|power|arcsin)\(")  # the arithmetic that has no answer for some numbers


def usable_rows(table: pd.DataFrame, ids: pd.Index, covariates: Sequence[str], size: str | None, missing: str) -> Flags:
    """The rows to keep under the rule for missing covariates. No indicator can stand in for a size."""
    needed = [*(covariates if missing != "indicator" else ()), *([size] if size else [])]
    blank = table[list(dict.fromkeys(needed))].isna()
    if missing != "drop":
        for name in blank:
            others = " or missing='indicator'" if name != size else ""
            way_out = f"Fill them in, or pass missing='drop'{others}."
            refuse(blank[name].to_numpy(), ids, f"Column {name!r} is missing", way_out)
    keep = ~blank.any(axis=1).to_numpy()
    if not keep.any():
        raise InputError(f"Every row lacks one of {first_few(blank.columns[blank.any()])}, so none is left to fit.")
    return keep


def build_design(
    formula: Formula,
    table: pd.DataFrame,
    ids: pd.Index,
    size: str | None,
    functions: Functions,
    context: tuple[pd.DataFrame, pd.Index] | None = None,
) -> Design:
    """Evaluate the formula. A covariate that is still missing gets zeros and an indicator.

    A `context` is the table and its ids with further rows below, which only lend their values to a spatial lag.
    """
    check_width(formula, table, ids, functions)
    y = read_outcome(formula, table, ids, functions)
    blank = table[list(formula.covariates)].isna()
    matrix = formula.matrix(*(context or (table, ids)), functions).first(len(table))
    matrix = with_indicators(matrix, blank, missing_together(blank))
    X = finite_values(matrix, ids)
    check_defined(formula, table, ids, functions)
    effects = effect_values(formula, table, X, matrix.terms)
    return Design(ids, formula.outcome, y, read_sizes(table, size, ids), X, matrix.terms, effects)


def read_outcome(formula: Formula, table: pd.DataFrame, ids: pd.Index, functions: Functions) -> Floats:
    """NaN where it is blank."""
    y = formula.response(table, ids, functions)
    given = table[list(formula.outcome_columns)].notna().all(axis=1).to_numpy()
    refuse(given & ~np.isfinite(y), ids, f"The outcome {formula.outcome} is not finite", "Check its arithmetic.")
    return np.where(given, y, np.nan)


def read_sizes(table: pd.DataFrame, size: str | None, ids: pd.Index, allow_blank: bool = False) -> Floats:
    """The exposure or the trials, and ones if there is neither."""
    sizes = np.ones(len(table)) if size is None else numeric(require_column(table, size, "The model"), ids)
    if not allow_blank:
        refuse(np.isnan(sizes), ids, f"Column {size!r} is missing", "Fill them in, or remove those rows.")
    refuse(sizes < 0, ids, f"Column {size!r} is negative", "Give the amount itself, not its logarithm.")
    return sizes


def finite_values(matrix: Matrix, ids: pd.Index) -> Floats:
    for term, column in zip(matrix.terms, matrix.values.T, strict=True):
        way_out = "A log needs positive values (np.log1p takes zeros), and a ratio a denominator that is not zero."
        refuse(~np.isfinite(column), ids, f"The term {term} is not finite", way_out)
    return np.ascontiguousarray(matrix.values)


def check_defined(formula: Formula, table: pd.DataFrame, ids: pd.Index, functions: Functions) -> None:
    """Refuse a result such as log(-1) within a comparison or C(), where it would pass for False or the reference."""
    codes = sorted({own.strip("{}") for factors in formula.terms.values() for own in factors if _PARTIAL.search(own)})
    for node in (node for code in codes for node in ast.walk(ast.parse(substituted(code).strip()))):
        is_category = isinstance(node, ast.Call) and ast.unparse(node.func) == "C"
        for part in ast.iter_child_nodes(node) if is_category or isinstance(node, ast.Compare) else ():
            if isinstance(part, ast.Call | ast.BinOp) and _PARTIAL.search(code := ast.unparse(part)):
                code = with_backticks(code)
                alone = lone_term(f"{{{code}}}", table, functions)
                if alone.covariates:
                    faulty = np.isnan(alone.matrix(table, ids, functions).values).any(axis=1)
                    given = table[list(alone.covariates)].notna().all(axis=1).to_numpy()
                    refuse(faulty & given, ids, f"{code} is not a number", "Check its arithmetic.")


def missing_together(blank: pd.DataFrame) -> list[list[str]]:
    groups = dict[bytes, list[str]]()
    for name in blank.columns[blank.any()]:
        groups.setdefault(blank[name].to_numpy().tobytes(), []).append(name)
    return list(groups.values())


def with_indicators(matrix: Matrix, blank: pd.DataFrame, groups: list[list[str]]) -> Matrix:
    """Liesenfeld, Richard and Vogler (2015), eq. 7. Columns that are missing together share a dummy."""
    values = matrix.values.copy()
    for name in blank.columns[blank.any()]:
        rows = blank[name].to_numpy()
        values[np.ix_(rows, [name in sources for sources in matrix.sources])] = 0
    return Matrix(
        np.column_stack([values, *(blank[names[0]] for names in groups)]),
        matrix.terms + indicator_names(groups),
        matrix.sources + tuple(frozenset(names) for names in groups),
    )


def indicator_names(groups: list[list[str]]) -> tuple[str, ...]:
    return tuple(f"missing({', '.join(names)})" for names in groups)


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
