"""Residuals made fit for a test of autocorrelation."""

import numpy as np

from tractwise.arrays import Floats

_WILD = 0.01  # the share at each end


def clipped(residuals: Floats) -> Floats:
    """With the outermost pulled in, or a few areas with hardly any residents and wild rates would drown the rest.

    Ranks would not do: among zero counts they follow the fitted values, and so show the covariates' pattern.
    """
    low, high = np.nanquantile(residuals, _WILD, method="lower"), np.nanquantile(residuals, 1 - _WILD, method="higher")
    return residuals.clip(low, high)
