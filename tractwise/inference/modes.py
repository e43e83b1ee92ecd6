"""The mode of a normal density times a Poisson term, and quadrature about it."""

from collections.abc import Iterator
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


def poisson_quadrature(
    y: Floats, log_mean: Floats, variance: Any, rule: tuple[Floats, Floats]
) -> tuple[Floats, Floats, Iterator[tuple[Floats, Floats]]]:
    """A Gauss-Hermite `rule` for the mean of exp(y (u - log_mean) - exp u), with u as above.

    Returns the mode less `log_mean`, the log of a factor that all terms share, and for each node its step from the
    mode and its term.
    """
    shift, pulled = poisson_mode(y, log_mean, variance)
    width, rate = np.sqrt(variance / (1 + pulled)), pulled / variance

    def term(node: float, weight: float) -> tuple[Floats, Floats]:
        step = node * width
        with np.errstate(over="ignore"):
            return step, weight * np.exp(rate * (step - np.expm1(step)) + rate * step**2 / 2)

    peak = y * shift - rate - shift**2 / (2 * variance)
    return shift, peak - np.log(2 * np.pi * (1 + pulled)) / 2, map(term, *rule)
