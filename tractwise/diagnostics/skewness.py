"""CrimeStat's two measures of a skewed outcome."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from tractwise.arrays import Floats


def skewness(y: Floats) -> pd.Series:
    """g with its standard error and test, and the variance over the mean. NaN where they are undefined."""
    with np.errstate(all="ignore"):
        variance = np.sum((y - y.mean()) ** 2) / np.float64(len(y) - 1)
        g, se = from_cubes(np.sum((y - y.mean()) ** 3) / variance**1.5, len(y))
        ratio = variance / y.mean() if y.min() >= 0 else np.nan
    return pd.Series({"g": g, "se": se, "z": g / se, "p": 2 * ndtr(-abs(g / se)), "variance_over_mean": ratio})


def from_cubes(cubes: float, n: int) -> tuple[float, float]:
    """g and its standard error, from the sum of the cubed z-scores (Up. 2.88 and 2.90)."""
    return n * cubes / ((n - 1) * (n - 2)) if n > 2 else np.nan, np.sqrt(6 / n)
