"""The frame's skew: each entry g of a Gaussian draw becomes about g + skew g^2 (Cornish and Fisher 1938).

A low count makes its area's posterior lopsided, which no Gaussian can follow. The bend levels off, so that its slope
stays within `_REACH` of 1 and it has an inverse.

One effect is bent, and so are the errors e. The effect's level can trade off freely against the intercept, which the
counts never see. So what is bent is the entry plus the `level`: the mean over the rows of all the other terms.
"""

import numpy as np

from tractwise.arrays import Floats
from tractwise.linalg.compiled import kernel, kernel_of_sums

_REACH = 0.6
_AT_ONCE = 512  # slopes, whose product cannot overflow


@kernel
def warp(skew: Floats, lift: Floats, level: float, levelled: int, g: Floats, slope: Floats, pull: Floats) -> None:
    """Bend the first entries of g, and take `lift` from them. `pull` is the gradient of the log of the `slope`."""
    for i in range(len(skew)):
        seen = g[i] + (level if i < levelled else 0.0)
        turn = 2 * skew[i] * seen
        root = np.sqrt(1 + turn * turn / _REACH**2)
        part = 1 / (root * (1 + root) * (root + turn))  # one division serves for three
        over_root = part * (1 + root) * (root + turn)
        slope[i], pull[i] = 1 + turn * over_root, 2 * skew[i] * over_root * part * (1 + root)
        g[i] += turn * seen * part * root * (root + turn) - lift[i]


@kernel_of_sums
def log_jacobian(slope: Floats) -> float:
    total = 0.0
    for start in range(0, len(slope), _AT_ONCE):
        product, some = 1.0, slope[start : start + _AT_ONCE]
        for i in range(len(some)):
            product *= some[i]
        total += np.log(product)
    return total


def unwarped(skew: Floats, lift: Floats, level: float, levelled: int, bent: Floats) -> Floats:
    levels = level * (np.arange(len(skew)) < levelled)
    rate, w = 2 * skew / _REACH, bent[: len(skew)] + lift + levels
    height = rate * w + _REACH
    root = _REACH * np.sqrt(height**2 + 1 - _REACH**2)
    with np.errstate(all="ignore"):  # two forms of one root, each free of cancellation on its own side
        g = np.where(height > 0, w * (height + _REACH) / (height + root), (height - root) / (rate * (1 - _REACH**2)))
    return np.append(g - levels, bent[len(skew) :])


def mean_rise(skew: Floats, variance: Floats) -> Floats:
    """About what the bend adds to the mean of a centred normal."""
    return 2 * skew * variance / (1 + np.sqrt(1 + 12 * variance * (skew / _REACH) ** 2))
