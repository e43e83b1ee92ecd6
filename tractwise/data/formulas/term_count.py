"""How many terms a formula will make, found before they are made."""

import itertools
import math
from typing import Any

import pandas as pd

from tractwise.data import limits
from tractwise.data.columns import check_not_numbers_as_text, holds_numbers
from tractwise.data.design import check_rows
from tractwise.data.formulas.expressions import BASES
from tractwise.data.formulas.formula import Formula, Functions, lone_term
from tractwise.errors import InputError

_SLOW_TO_BUILD = 1000  # terms


def check_width(formula: Formula, table: pd.DataFrame, ids: pd.Index, functions: Functions) -> None:
    """Refuse too many terms before their columns are made."""
    written = formula.terms
    levels = {factor: _levels(factor, table, ids, functions) for factor in frozenset().union(*written.values())}
    crossed = frozenset().union(*(factors for factors in written.values() if len(factors) > 1))
    bases = {factor: _basis_width(factor, table, ids, functions) for factor in crossed}
    widths = {frozenset[str](): 1} if formula.has_intercept else {}
    for factors in written.values():
        # Each subset of a term's categories adds its contrasts, unless an earlier term has them.
        categories = {factor for factor in factors if levels[factor]}
        if len(categories) > limits.CROSSED_CATEGORIES:
            raise InputError(
                f"A term crosses {len(categories)} columns of categories, and the limit is "
                f"{limits.CROSSED_CATEGORIES}. Cross fewer, or combine them into one column."
            )
        each = math.prod(bases.get(factor, 1) for factor in factors)
        for size in range(len(categories) + 1):
            for some in itertools.combinations(categories, size):
                widths[factors - categories | set(some)] = each * math.prod(levels[factor] - 1 for factor in some)
    terms = sum(widths.values())
    widest = max(
        written,
        key=lambda term: math.prod(levels[factor] or bases.get(factor, 1) for factor in written[term]),
        default="",
    )
    limits.check_terms(len(table), terms, f"Most come from {widest}. Merge its categories, or remove it.")
    if terms > _SLOW_TO_BUILD:
        check_rows(len(table), terms)


def _basis_width(factor: str, table: pd.DataFrame, ids: pd.Index, functions: Functions) -> int:
    """One, but for a polynomial or a spline."""
    if factor.partition("(")[0] not in BASES or "(" not in factor:
        return 1
    return len(lone_term(factor, table, functions).matrix(table, ids, functions).terms)


def _levels(factor: str, table: pd.DataFrame, ids: pd.Index, functions: Functions) -> int:
    """Zero for a quantity."""
    if (name := factor.strip("`")) in table.columns:
        if holds_numbers(table[name]) or table[name].dtype.kind in "Mmc":
            return 0
        if (levels := int(table[name].dropna().astype(str).nunique())) > _SLOW_TO_BUILD:
            check_not_numbers_as_text(table[name], ids)  # the likelier cause
        return levels
    if not factor.startswith("C("):
        return 0

    def codes(values: Any, *_: Any, **__: Any) -> Any:
        return pd.factorize(pd.Series(values))[0]

    alone = lone_term(factor, table, functions)
    return int(alone.matrix(table, ids, {**functions, "C": codes}).values.max()) + 1
