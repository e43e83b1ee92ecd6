"""A regression's measures of fit. docs/report.md defines them."""

import ast
import math
import re

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.models.families.base import Extra
from tractwise.models.families.rows import row_log_likelihood
from tractwise.models.regression.spec.specification import Specification

_QUARTERS = ("highest quarter", "second highest", "second lowest", "lowest quarter")
_LOG_OF_BASE = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}


def fit_statistics(
    spec: Specification,
    fitted: Floats,
    eta: Floats,
    extra: Extra,
    mean_log_likelihood: float | None = None,
    log_likelihood: float | None = None,
) -> pd.Series:
    """At this eta of the informative rows. A sampled fit adds its mean log likelihood, which gives DIC.

    Suppressed counts enter the log likelihood and what follows from it, but not the residuals' measures.
    `log_likelihood` is for a model in which that is not the sum of the rows' own.
    """
    design, family = spec.design, spec.family
    y, size = design.y[design.observed], design.size[design.observed]
    extra = float(np.ravel(extra)[0]) if np.size(extra) == 1 else extra
    if log_likelihood is None:
        log_likelihood = float(row_log_likelihood(family, design, design.informative, eta, extra).sum())
    counted, rows, eta = len(design.terms) + len(spec.unknowns), len(eta), eta[design.observed[design.informative]]
    statistics = {
        "observations": rows,
        "degrees_of_freedom": rows - len(design.terms),
        "log_likelihood": log_likelihood,
        "aic": 2 * counted - 2 * log_likelihood,
        "bic": np.log(rows) * counted - 2 * log_likelihood,
    }
    if mean_log_likelihood is not None:
        effective = 2 * (log_likelihood - mean_log_likelihood)
        statistics |= {"dic": 2 * effective - 2 * log_likelihood, "effective_parameters": effective}
        statistics |= {"degrees_of_freedom": rows - effective} if spec.effects else {}
    statistics |= {
        "deviance": family.deviance(y, size, eta, extra).sum(),
        "pearson_chi2": np.sum(pearson_residuals(spec, eta, extra) ** 2),
        **_error_sizes(_errors(y, y - fitted[design.observed], design.outcome)),
    }
    # Which counts are shown depends on their values, so their residuals alone follow no chi-square.
    if statistics["degrees_of_freedom"] > 0 and rows == len(y):
        with np.errstate(divide="ignore"):
            statistics |= family.tests(design, statistics, extra)
    return pd.Series(statistics, dtype=float)


def pearson_residuals(spec: Specification, eta: Floats, extra: Extra) -> Floats:
    """Of the observed rows."""
    y, size = spec.design.y[spec.design.observed], spec.design.size[spec.design.observed]
    mean = size * spec.family.rate(eta, extra)
    return np.divide(y - mean, np.sqrt(spec.family.variance(mean, size, extra)), out=np.zeros(len(y)), where=y != mean)


def errors_by_quartile(y: Floats, residuals: Floats, outcome: str = "") -> pd.DataFrame:
    """Rows with the same outcome share their places in the ranking equally, so their order does not matter."""
    errors = _errors(y, residuals, outcome)
    _, level, repeats = np.unique(-y, return_inverse=True, return_counts=True)
    ends, edges = np.cumsum(repeats), np.linspace(0, len(y), 5)[:, None]
    overlaps = np.minimum(ends, edges[1:]) - np.maximum(ends - repeats, edges[:-1])
    shares = (np.maximum(overlaps, 0) / repeats)[:, level]
    rows = [
        {"least": y[share > 0].min(), "most": y[share > 0].max(), **_error_sizes(errors, share)} for share in shares
    ]
    return pd.DataFrame(rows, pd.Index(_QUARTERS, name="outcome"))


def _errors(y: Floats, residuals: Floats, outcome: str) -> dict[str, Floats]:
    """By the prefix of their measures. A logged outcome has its raw ones too (Table Up. 2.4)."""
    if (scale := _log_of_base(outcome)) is None:
        return {"": residuals}
    with np.errstate(over="ignore"):  # a constant that was added before the log cancels
        return {"": residuals, "raw_": np.exp(scale * y) - np.exp(scale * (y - residuals))}


def _log_of_base(outcome: str) -> float | None:
    """None unless the whole outcome is a logarithm."""
    try:
        tree = ast.parse(re.sub("`[^`]*`", "column", outcome), mode="eval").body
    except SyntaxError:  # a column's name may be any text
        return None
    return _LOG_OF_BASE.get(ast.unparse(tree.func).removeprefix("np.")) if isinstance(tree, ast.Call) else None


def _error_sizes(errors: dict[str, Floats], shares: Floats | None = None) -> dict[str, float]:
    return {
        prefix + name: np.average(np.abs(values) ** power, weights=shares)
        for prefix, values in errors.items()
        for name, power in (("mad", 1), ("mspe", 2))
    }
