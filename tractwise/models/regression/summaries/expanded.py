"""CrimeStat's own summary of draws: its two checks on convergence, and its percentiles."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr

from tractwise.arrays import Floats

PERCENTILES = (0.5, 2.5, 5, 10, 25, 50, 75, 90, 95, 97.5, 99.5)
PERCENTILE_NAMES = tuple(f"{level:g}%" for level in PERCENTILES)


def expanded_table(named: Mapping[str, Floats]) -> pd.DataFrame:
    """One row for each quantity, from its draws by chain."""
    return pd.DataFrame(map(_row, named.values()), pd.Index(list(named), name="quantity", dtype="str"))


def _row(draws: Floats) -> dict[str, float]:
    mean, sd, error = draws.mean(), draws.std(ddof=1), _batch_error(draws)
    with np.errstate(all="ignore"):
        tests = {"mean": mean, "sd": sd, "t": mean / sd, "p": 2 * ndtr(-abs(mean / sd))}
        checks = {"mc_error": error, "mc_error_over_sd": error / sd, "gelman_rubin": _gelman_rubin(draws)}
    return tests | checks | dict(zip(PERCENTILE_NAMES, np.percentile(draws, PERCENTILES), strict=True))


def _batch_error(draws: Floats) -> float:
    """The standard error of the mean, from batches as long as the root of a chain's length (Up. 2.63 to 2.65)."""
    length = math.isqrt(draws.shape[1])
    means = draws[:, draws.shape[1] % length :].reshape(-1, length).mean(1)
    return float(means.std(ddof=1) / math.sqrt(len(means)))


def _gelman_rubin(draws: Floats) -> float:
    """Up. 2.66. A lone chain is compared with its own halves."""
    chains = draws if len(draws) > 1 else draws[0, draws.size % 2 :].reshape(2, -1)
    (m, n), between, within = chains.shape, chains.mean(1).var(ddof=1), chains.var(1, ddof=1).mean()
    return float(np.sqrt((m + 1) / m * ((n - 1) / n + between / within) - (n - 1) / (m * n)))
