"""Values by rank, so that a few areas with hardly any residents and wild rates cannot drown the rest."""

import numpy as np
from scipy.special import ndtri

from tractwise.arrays import Floats


def normal_scores(values: Floats) -> Floats:
    """NaN stays NaN."""
    from scipy.stats import rankdata

    return ndtri((rankdata(values, nan_policy="omit") - 0.5) / np.sum(~np.isnan(values)))
