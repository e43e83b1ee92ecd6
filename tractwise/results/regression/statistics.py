"""A regression's measures of fit. docs/report.md defines them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tractwise.arrays import Floats

if TYPE_CHECKING:
    from tractwise.models.regression.specification import Specification

_QUARTERS = ("highest quarter", "second highest", "second lowest", "lowest quarter")


def fit_statistics(
    spec: "Specification", fitted: Floats, eta: Floats, extra: float, mean_log_likelihood: float | None = None
) -> pd.Series:
    """At this eta of the observed rows. A sampled fit adds its mean log likelihood, which gives DIC."""
    design, family = spec.design, spec.family
    y, size, errors = (values[design.observed] for values in (design.y, design.size, design.y - fitted))
    log_likelihood, counted = family.log_likelihood(y, size, eta, extra).sum(), len(design.terms) + len(spec.unknowns)
    statistics = {
        "observations": len(y),
        "degrees_of_freedom": len(y) - len(design.terms),
        "log_likelihood": log_likelihood,
        "aic": 2 * counted - 2 * log_likelihood,
        "bic": np.log(len(y)) * counted - 2 * log_likelihood,
    }
    if mean_log_likelihood is not None:
        effective = 2 * (log_likelihood - mean_log_likelihood)
        statistics |= {"dic": 2 * effective - 2 * log_likelihood, "effective_parameters": effective}
        statistics |= {"degrees_of_freedom": len(y) - effective} if spec.spatial else {}
    statistics |= {
        "deviance": family.deviance(y, size, eta, extra).sum(),
        "pearson_chi2": np.sum(pearson_residuals(spec, eta, extra) ** 2),
        **_error_sizes(errors),
    }
    if statistics["degrees_of_freedom"] > 0:
        with np.errstate(divide="ignore"):
            statistics |= family.tests(design, statistics, extra)
    return pd.Series(statistics, dtype=float)


def pearson_residuals(spec: "Specification", eta: Floats, extra: float) -> Floats:
    """Of the observed rows."""
    y, size = spec.design.y[spec.design.observed], spec.design.size[spec.design.observed]
    mean = size * spec.family.rate(eta, extra)
    return np.divide(y - mean, np.sqrt(spec.family.variance(mean, size, extra)), out=np.zeros(len(y)), where=y != mean)


def errors_by_quartile(y: Floats, residuals: Floats) -> pd.DataFrame:
    """Rows with the same outcome share their places in the ranking equally, so their order does not matter."""
    _, level, repeats = np.unique(-y, return_inverse=True, return_counts=True)
    ends, edges = np.cumsum(repeats), np.linspace(0, len(y), 5)[:, None]
    overlaps = np.minimum(ends, edges[1:]) - np.maximum(ends - repeats, edges[:-1])
    shares = (np.maximum(overlaps, 0) / repeats)[:, level]
    rows = [
        {"least": y[share > 0].min(), "most": y[share > 0].max(), **_error_sizes(residuals, share)} for share in shares
    ]
    return pd.DataFrame(rows, pd.Index(_QUARTERS, name="outcome"))


def _error_sizes(errors: Floats, shares: Floats | None = None) -> dict[str, float]:
    return {"mad": np.average(np.abs(errors), weights=shares), "mspe": np.average(errors**2, weights=shares)}
