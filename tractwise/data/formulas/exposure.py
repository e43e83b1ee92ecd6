"""The exposure: from R's `offset()`, and the signs that it was logged already."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from tractwise.arrays import Floats
from tractwise.data.columns import as_floats, refuse
from tractwise.data.formulas.formula import Formula
from tractwise.errors import InputError, warn_of

_LARGEST_LOG = 40  # no exposure is as large as its exponential
_NAMED_AS_LOG = re.compile(r"(^|[\W_])(?i:log(2|10)?|ln)($|[\W_A-Z])|^(?i:(log|ln?)(pop|exp))|[a-z](Log|Ln)$")


def with_offset(text: str, exposure: Any, extra: tuple[str, ...], allowed: bool = True) -> tuple[str, Any]:
    """The formula and the name of its exposure. Beside an `offset()`, the log of `exposure` becomes another."""
    formula = Formula(text, None, extra)
    if formula.exposure is None:
        return text, exposure
    if not allowed:
        raise InputError(
            "offset() is the log of an exposure, which only the Poisson families and tw.Panel take (as exposure=). "
            "For a normal outcome, subtract it: I(y - z) ~ x. Otherwise make it an ordinary term."
        )
    if exposure is None:
        return text, formula.exposure
    if not isinstance(exposure, str) or exposure.casefold() in map(str.casefold, formula.offset_columns):
        raise InputError("The exposure is given twice, by exposure= and by offset(). Remove one of them.")
    return with_offset(f"{text} + offset(log(`{exposure}`))", None, extra)


def offset_column(formula: Formula, table: pd.DataFrame, ids: pd.Index) -> dict[str, Floats]:
    """The exposure that the formula's offsets amount to, by its name, unless that is a column of the data."""
    if formula.exposure is None or formula.exposure in formula.offset_columns:
        return {}
    offset, given = formula.offset(table, ids), table[list(formula.offset_columns)].notna().all(axis=1).to_numpy()
    refuse(given & np.isnan(offset), ids, "The offset is not a number", "Check its arithmetic.")
    way_out = "An offset is a logarithm: write offset(log(population)), or pass exposure='population'."
    refuse(offset > _LARGEST_LOG, ids, f"The offset is above {_LARGEST_LOG}", way_out)
    return {formula.exposure: np.where(given, np.exp(offset), np.nan)}


def logged_already(table: pd.DataFrame, name: str | None, y: Floats | None = None) -> list[str]:
    """A warning, and its note, if the exposure seems to be a logarithm. The model would take the log of that."""
    if name is None:
        return []
    sizes = as_floats(table[name])
    known = sizes > 0
    if len(np.unique(sizes[known])) < 5 or sizes[known].max() > _LARGEST_LOG or not (sizes[known] % 1).any():
        return []
    if source := _log_of(table.loc[known], sizes[known]):
        sign = f"it follows the log of {source!r}"
    elif _NAMED_AS_LOG.search(name) and not name.startswith("exp("):
        sign = "its name says so"
    elif y is not None and _follows_exponential(y[known & (y >= 0)], sizes[known & (y >= 0)]):
        sign = "the outcome rises as its exponential does"
    else:
        return []
    note = (
        f"The exposure {name!r} seems to be a logarithm already: {sign}. The model takes its log again, which "
        f"biases the estimates. Give the amount itself as exposure=, or else write offset({name}) in the formula."
    )
    return warn_of([note])


def _log_of(table: pd.DataFrame, sizes: Floats) -> Any:
    """A column of which these are the logs, to base e, 2 or 10, in any unit and perhaps rounded."""
    for name, column in table.select_dtypes(["integer", "floating"], "timedelta").items():
        values = as_floats(column)
        if np.isfinite(values).all() and values.min() > 0 and np.ptp(logs := np.log(values)) > 1:
            misses = (np.ptp(sizes - logs / np.log(base)) for base in (np.e, 2, 10))
            if min(misses) < 0.02 * np.ptp(sizes):
                return name
    return None


def _follows_exponential(y: Floats, sizes: Floats) -> bool:
    """Whether exp(sizes) is by far the better exposure, and even the square of the sizes is not steep enough."""

    def deviance(exposure: Floats) -> float:
        return float(2 * xlogy(y, y * exposure.sum() / (exposure * y.sum())).sum())

    if len(y) < 20 or not y.sum() > 0 or sizes.min() < 2:
        return False
    plain, best = deviance(sizes), min(deviance(np.exp(sizes)), deviance(10**sizes))
    return plain - best > 30 * max(best / len(y), 1) and best < deviance(sizes**2)


def is_called_expected(exposure: str | None) -> bool:
    """Whether the column's name says that it holds expected counts."""
    return "expected" in (exposure or "").lower()
