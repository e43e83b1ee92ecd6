"""How many terms a formula will make, found before they are made."""

import itertools
import math
from typing import Any

import pandas as pd

from tractwise.data import limits
from tractwise.data.columns import check_not_numbers_as_text, holds_numbers
from tractwise.data.design import check_rows
from tractwise.data.formula import Formula, Functions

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
    limits.check_terms(len(table), terms, f"Most come from {widest}. Merge its categories, or remove it.")
    if terms > _SLOW_TO_BUILD:
        check_rows(len(table), terms)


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
