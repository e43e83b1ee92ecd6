"""The mode of a normal density times a Poisson term."""

from typing import Any

import numpy as np
from scipy.special import wrightomega

from tractwise.arrays import Floats


def poisson_mode(y: Floats, log_mean: Floats, variance: Any) -> tuple[Floats, Floats]:
    """For u ~ N(log_mean, variance) and y ~ Poisson(exp u): the mode less `log_mean`, and the variance times exp u."""
    pulled = wrightomega(np.log(variance) + log_mean + y * variance)
    # The two forms are equal. The plain difference loses its digits under a huge count.
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(pulled > 1e3, np.log(pulled / variance) - log_mean, y * variance - pulled), pulled
