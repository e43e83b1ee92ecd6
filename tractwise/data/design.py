"""From a table and a formula to checked arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats
from tractwise.data import limits
from tractwise.data.categories import check_rows, check_width
from tractwise.data.columns import check_no_total, numeric, refuse
from tractwise.data.formula import Formula, Functions, Matrix
from tractwise.data.ids import require_column
from tractwise.errors import InputError, first_few

MISSING_RULES = ("raise", "drop", "indicator")
INTERCEPT = "Intercept"
_EXTREME = 1e100  # beyond this size, or its reciprocal, squares and their sums leave the range of a float


@dataclass(frozen=True)
class Design:
    ids: pd.Index
    outcome: str
    y: Floats  # NaN where it is missing
    size: Floats  # exposure or trials; ones if there is neither
    X: Floats
    terms: tuple[str, ...]

    @property
    def observed(self) -> Flags:
        """The rows that enter the likelihood."""
        return ~np.isnan(self.y) & (self.size > 0)

    def subset(self, keep: Flags) -> "Design":
        return replace(self, ids=self.ids[keep], y=self.y[keep], size=self.size[keep], X=self.X[keep])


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
    formula: Formula, table: pd.DataFrame, ids: pd.Index, size: str | None, functions: Functions
) -> Design:
    """Evaluate the formula. A covariate that is still missing gets zeros and an indicator."""
    limits.check_areas(len(table))
    check_width(formula, table, ids, functions)
    y = formula.response(table, ids, functions)
    given = table[list(formula.outcome_columns)].notna().all(axis=1).to_numpy()
    refuse(given & ~np.isfinite(y), ids, f"The outcome {formula.outcome} is not finite", "Check its arithmetic.")
    check_no_total(y, ids)
    matrix = _with_indicators(formula.matrix(table, ids, functions), table[list(formula.covariates)].isna())
    X = finite_values(matrix, ids)
    return Design(ids, formula.outcome, np.where(given, y, np.nan), read_sizes(table, size, ids), X, matrix.terms)


def read_sizes(table: pd.DataFrame, size: str | None, ids: pd.Index) -> Floats:
    sizes = np.ones(len(table)) if size is None else numeric(require_column(table, size, "The model"), ids)
    refuse(np.isnan(sizes), ids, f"Column {size!r} is missing", "Fill them in, or remove those rows.")
    refuse(sizes < 0, ids, f"Column {size!r} is negative", "Give the amount itself, not its logarithm.")
    return sizes


def coded_like(
    matrix: Matrix, table: pd.DataFrame, fitted: pd.DataFrame, covariates: Sequence[str], ids: pd.Index
) -> Floats:
    """The terms of new rows, with the indicators that the `fitted` rows had."""
    blank, groups = table[list(covariates)].isna(), _missing_together(fitted[list(covariates)].isna())
    for name in covariates:
        allowed = blank[next((names for names in groups if name in names), [])]
        unmatched = blank[name] & ~(allowed.all(axis=1) & bool(allowed.shape[1]))
        way_out = "The fit has no indicator for that. Fill them in, or remove those rows."
        refuse(unmatched.to_numpy(), ids, f"Column {name!r} is missing", way_out)
    return finite_values(_with_indicators(matrix, blank, groups), ids)


def finite_values(matrix: Matrix, ids: pd.Index) -> Floats:
    for term, column in zip(matrix.terms, matrix.values.T, strict=True):
        way_out = "A log needs positive values (np.log1p takes zeros), and a ratio a denominator that is not zero."
        refuse(~np.isfinite(column), ids, f"The term {term} is not finite", way_out)
    return np.ascontiguousarray(matrix.values)


def check_identified(design: Design) -> None:
    """Refuse terms that the observed rows cannot tell apart."""
    X, terms = design.X[design.observed], np.array(design.terms)
    if len(X) == 0:
        raise InputError(f"No row has an observed {design.outcome!r}, so there is nothing to fit.")
    check_rows(len(X), len(terms))
    largest = np.abs(X).max(0)
    sizes = np.append(largest, np.abs(design.y[design.observed]).max())
    for j in np.flatnonzero((sizes > _EXTREME) | ((sizes > 0) & (sizes < 1 / _EXTREME)))[:1]:
        raise InputError(
            f"{(*terms, design.outcome)[j]} has values of about {sizes[j]:.0e}, which is too extreme to compute with. "
            "Change its unit, and check for a code that stands for a missing value."
        )
    covariate = terms != INTERCEPT
    constant = covariate & (np.ptp(X, axis=0) <= 1e-13 * largest)
    if constant.any():
        raise InputError(
            f"The term {first_few(terms[constant])} is constant over the rows with an observed outcome. "
            "Remove it from the formula: the intercept plays that part."
            + " If its last digits matter, subtract its mean first."
            * bool(np.ptp(X[:, constant], axis=0).any())
        )
    centred = X if covariate.all() else X - covariate * X.mean(0)
    triangle = np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-7)[:1]:
        shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]))
        raise InputError(
            f"The term {terms[j]} is collinear with {first_few(terms[:j][shares > 1e-6], 10)}: it adds nothing "
            "to them. Remove one of these terms from the formula."
        )


def _missing_together(blank: pd.DataFrame) -> list[list[str]]:
    groups = dict[bytes, list[str]]()
    for name in blank.columns[blank.any()]:
        groups.setdefault(blank[name].to_numpy().tobytes(), []).append(name)
    return list(groups.values())


def _with_indicators(matrix: Matrix, blank: pd.DataFrame, groups: list[list[str]] | None = None) -> Matrix:
    """Liesenfeld, Richard and Vogler (2015), eq. 7. Columns that are missing together share a dummy."""
    values, groups = matrix.values.copy(), _missing_together(blank) if groups is None else groups
    for name in blank.columns[blank.any()]:
        rows = blank[name].to_numpy()
        values[np.ix_(rows, [name in sources for sources in matrix.sources])] = 0
    return Matrix(
        np.column_stack([values, *(blank[names[0]] for names in groups)]),
        matrix.terms + tuple(f"missing({', '.join(names)})" for names in groups),
        matrix.sources + tuple(frozenset(names) for names in groups),
    )


def spans(X: Floats, columns: Floats) -> bool:
    """Whether each of `columns` is a combination of X's."""
    basis = np.linalg.qr(X)[0]
    missed = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    return bool((missed <= 1e-8 * np.linalg.norm(columns, axis=0)).all())


def spans_constant(X: Floats) -> bool:
    return spans(X, np.ones((len(X), 1)))
