"""Tables of estimates, with their intervals and tests, from standard errors or from draws."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from tractwise.arrays import Flags, Floats, Integers
from tractwise.diagnostics.convergence import Mixing, mixing
from tractwise.models.common.tails import means_or_medians

INTERVAL = (0.025, 0.975)
_ONE_SD = (0.1587, 0.8413)
SUMMARY = ("estimate", "se", "lower", "upper")
_BLOCK = 2**17  # draws times rows


def in_blocks(rows: Integers, draws: int) -> Iterator[Integers]:
    """So few rows at a time that their draws take little memory."""
    width = max(_BLOCK // draws, 8)
    return (rows[start : start + width] for start in range(0, len(rows), width))


def summarise(draws: Floats, index: Any = None, tails: Flags | None = None) -> pd.DataFrame:
    """The mean, sd and 95% interval of each column. Those of `tails` get the median, and half their central 68%."""
    tails = np.zeros(draws.shape[1], bool) if tails is None else tails
    with np.errstate(over="ignore", invalid="ignore"):
        spread = draws.std(0, ddof=1)
        if tails.any():
            spread[tails] = np.ptp(np.quantile(draws[:, tails], _ONE_SD, axis=0), axis=0) / 2
        columns = means_or_medians(draws, tails)[0], spread, *np.quantile(draws, INTERVAL, axis=0)
    return pd.DataFrame(dict(zip(SUMMARY, columns, strict=True)), index=index)


def wald_table(estimate: Floats, se: Floats, index: Any, freedom: Floats | float = np.inf) -> pd.DataFrame:
    """Intervals and tests from Student's t, which at infinite freedom is the normal."""
    with np.errstate(all="ignore"):
        z, margin = estimate / se, stdtrit(freedom, INTERVAL[1]) * se
    columns = dict(zip(SUMMARY, (estimate, se, estimate - margin, estimate + margin), strict=True))
    return pd.DataFrame(columns | {"z": z, "p": 2 * stdtr(freedom, -np.abs(z))}, index)


def by_term(terms: Sequence[str], beta: Floats) -> dict[str, Floats]:
    return dict(zip(terms, np.moveaxis(beta, -1, 0), strict=True))


def estimates(named: Mapping[str, Floats], label: str) -> pd.DataFrame:
    """One row for each quantity, from its draws by chain."""
    index = pd.Index(list(named), name=label, dtype="str")
    flat = np.column_stack([draws.ravel() for draws in named.values()]) if named else np.zeros((2, 0))
    checks = pd.DataFrame([mixing(draws) for draws in named.values()], index, Mixing._fields, float)
    table = summarise(flat, index)
    table = table.join(wald_table(table["estimate"], table["se"], index)[["z", "p"]])
    return table.join(checks[["ess", "r_hat", "mcse", "ess_tail"]]).assign(median=np.median(flat, axis=0))
