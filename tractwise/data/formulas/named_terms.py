"""Columns of a design from their names alone, as a table of coefficients gives them."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.categories import label
from tractwise.data.column_names import conformed, with_names
from tractwise.data.columns import refuse
from tractwise.data.design import INTERCEPT
from tractwise.data.formulas.formula import Functions, lone_term
from tractwise.data.ids import require_column
from tractwise.errors import InputError, first_few

_LEVEL = re.compile(
    r"(?:C\((?P<wrapped>`[^`]*`|\w+)(?:,.*)?\)|(?P<bare>[^()\[\]]+))\[(?P<contrast>T\.)?(?P<level>.*)\]"
)
_FITTED = re.compile(r"\b(center|scale|standardize|poly|bs|cr|cc|missing|contr\.sum)\(|\[S\.|\)\[")
_CONTRAST = re.compile(r"\[S\.|,.*([hH]elmert|[pP]oly).*\)\[")
_OUTER_COLON = re.compile(r":(?![^(]*\)|[^\[]*\])")


def named_terms(names: list[str], table: pd.DataFrame, ids: pd.Index, functions: Functions) -> Floats:
    X, levels, contrasted = np.ones((len(table), len(names))), defaultdict[str, set[str]](set), set[str]()
    table = with_names(table, [*names, *(part for name in names for part in _OUTER_COLON.split(str(name)))])
    for j, name in enumerate(map(str, names)):
        for factor in (
            [] if name.lower() == INTERCEPT.lower() else [name] if name in table.columns else _OUTER_COLON.split(name)
        ):
            if factor not in table.columns and (dummy := _LEVEL.fullmatch(factor)) and not _CONTRAST.search(factor):
                column, level = (dummy["wrapped"] or dummy["bare"]).strip("`"), label(dummy["level"])
                X[:, j] *= _labels(table, column, ids) == level
                levels[column].add(level)
                contrasted |= {column} if dummy["contrast"] else set()
            else:
                X[:, j] *= _quantity(factor, table, ids, functions)
        refuse(~np.isfinite(X[:, j]), ids, f"The term {name} is missing or not finite", "Correct those rows.")
    for column, known in levels.items():
        if len(others := sorted(set(_labels(table, column, ids)) - known)) > (column in contrasted):
            raise InputError(
                f"Column {column!r} has categories with no coefficient: {first_few(others)}. "
                "Only a reference category can lack one. Recode the others."
            )
    return X


def _labels(table: pd.DataFrame, column: str, ids: pd.Index) -> pd.Index:
    values = require_column(table, column, "The table of coefficients")
    refuse(values.isna().to_numpy(), ids, f"Column {column!r} is missing", "Fill them in.")
    codes, distinct = pd.factorize(values)
    return pd.Index([label(value) for value in distinct])[codes]


def _quantity(factor: str, table: pd.DataFrame, ids: pd.Index, functions: Functions) -> Floats:
    if factor not in table.columns and _FITTED.search(factor):
        raise InputError(f"The term {factor} depends on the data that were fitted. Predict from the saved fit instead.")
    if re.fullmatch(r"[\w ]+", factor):
        require_column(table, factor, "The table of coefficients")
    code = f"`{factor}`" if factor in table.columns else f"{{{factor}}}"
    formula = lone_term(code, table, ("spatial_lag",))
    matrix = formula.matrix(conformed(table, [], formula.quantities)[0], ids, functions)
    if matrix.values.shape[1] != 1 or matrix.terms[0].endswith("]") != factor.endswith("]"):
        raise InputError(f"The term {factor} has one coefficient, but holds categories in the data. Give it numbers.")
    return matrix.values[:, 0]
