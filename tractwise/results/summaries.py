"""Tables of estimates from draws, and the verdict on their convergence."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from tractwise.arrays import Floats
from tractwise.diagnostics.convergence import LEAST_ESS, MOST_R_HAT, Mixing, mixing
from tractwise.errors import counted, first_few
from tractwise.report.document import Report
from tractwise.results.inference_data import was_interrupted

INTERVAL = (0.025, 0.975)
SUMMARY = ("estimate", "se", "lower", "upper")


def summarise(draws: Floats, index: Any = None) -> pd.DataFrame:
    """The mean, sd and 95% interval of each column."""
    columns = draws.mean(0), draws.std(0, ddof=1), *np.quantile(draws, INTERVAL, axis=0)
    return pd.DataFrame(dict(zip(SUMMARY, columns, strict=True)), index=index)


def _with_tests(table: pd.DataFrame) -> pd.DataFrame:
    """Add the normal test that each estimate is zero."""
    z = table["estimate"] / table["se"]
    return table.assign(z=z, p=2 * ndtr(-z.abs()))


def normal_table(estimate: Floats, se: Floats, index: Any) -> pd.DataFrame:
    """Intervals and tests from the normal approximation."""
    columns = estimate, se, *(estimate + ndtri(share) * se for share in INTERVAL)
    return _with_tests(pd.DataFrame(dict(zip(SUMMARY, columns, strict=True)), index))


def estimates(named: Mapping[str, Floats], label: str) -> pd.DataFrame:
    """One row for each quantity, from its draws by chain."""
    index = pd.Index(list(named), name=label, dtype="str")
    flat = np.column_stack([draws.ravel() for draws in named.values()]) if named else np.zeros((2, 0))
    checks = pd.DataFrame([mixing(draws) for draws in named.values()], index, Mixing._fields, float)
    table = _with_tests(summarise(flat, index)).join(checks[["ess", "r_hat", "mcse", "ess_tail"]])
    return table.assign(median=np.median(flat, axis=0))


def sampling_faults(table: pd.DataFrame, idata: xr.DataTree, advice: str) -> list[str]:
    """Why the draws that `table` summarises cannot be trusted, and what to do."""
    faults = mixing_faults(table)
    if divergences := int(np.sum(idata["sample_stats"].to_dataset().get("diverging", 0))):
        faults.append(f"NUTS diverged in {counted(divergences, 'draw')}.")
    if was_interrupted(idata):
        sizes = idata["posterior"].sizes
        return [interruption(f"{counted(sizes['chain'], 'chain')} of {sizes['draw']:,} draws"), *faults]
    return [*faults, advice] if faults else []


def interruption(kept: str) -> str:
    return f"Sampling was interrupted, so the fit is incomplete: it keeps {kept}. Fit again for the whole run."


def marked(report: Report, idata: xr.DataTree) -> Report:
    return replace(report, title=f"{report.title} (interrupted, incomplete)") if was_interrupted(idata) else report


def mixing_faults(table: pd.DataFrame) -> list[str]:
    faults = []
    if len(high := table.index[~(table["r_hat"] <= MOST_R_HAT)]):
        faults.append(f"R-hat is above {MOST_R_HAT} for {first_few(high)} (up to {table['r_hat'].max():.3f}).")
    least = table[["ess", "ess_tail"]].min(axis=1, skipna=False)
    if len(low := table.index[~(least >= LEAST_ESS)]):
        faults.append(
            f"The effective sample size is below {LEAST_ESS} for {first_few(low)} (down to {least.min():.0f})."
        )
    return faults
