"""Trimming theta's proposal to the posterior, from the exact density at some of its draws.

A mixture that is fitted to draws is only roughly right, and its tails are heavy on purpose. But at a fixed z the
density is nearly theta's marginal. So a Gaussian process is fitted to the log of that over the mixture, and a draw from
the mixture is kept with a chance that follows it. That chance has a floor, so no region is ever closed.
"""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.linalg.compiled import kernel
from tractwise.linalg.elementary import exp

# From the usual log ratio: the least that is fitted, and the limits of its use.
_DEPTH, _FLOOR, _HEIGHT = 6.0, -3.0, 1.5
_LENGTHS, _NOISES = (1.4, 2.4), (1e-4, 1e-3, 1e-2, 1e-1)  # in sds, and as shares of the variance
_LEAST_GAIN = 0.3  # of the variance of the log ratio


class Trim(NamedTuple):
    centres: Floats = np.zeros((0, 0))  # coordinate by point, in units of the `length`
    weights: Floats = np.zeros(0)
    length: float = 1.0
    level: float = 0.0
    floor: float = 0.0  # of the log of the chance


def trim(points: Floats, log_ratios: Floats, flattened: float) -> Trim:
    """`points` are in sds, and `log_ratios` the posterior's over the mixture's there.

    A chance to a power below 1 leaves the tails heavier than the posterior's, where a chain would else linger.
    """
    values = np.maximum(log_ratios - np.quantile(log_ratios, 0.7), -_DEPTH)
    trust = 1 / (1 + np.minimum(values + 1, 0) ** 2)  # little hangs on the exact depth of a hole
    squares, level = np.sum((points - points[:, None]) ** 2, axis=-1), values.mean()
    best, least = Trim(), (1 - _LEAST_GAIN) * np.mean(trust**2 * (values - level) ** 2)
    for length in _LENGTHS:
        strengths, axes = np.linalg.eigh(np.outer(trust, trust) * np.exp(-squares / (2 * length**2)))
        for noise in _NOISES:
            weights = axes @ ((trust * (values - level)) @ axes / (strengths + noise))
            error = np.mean((weights / (axes**2 @ (1 / (strengths + noise)))) ** 2)  # of each point from the others
            if error < least:
                top, centres = min(values.max(), _HEIGHT), np.ascontiguousarray(points.T / length)
                heights = (flattened * float(own) for own in (level - top, _FLOOR - top))
                best, least = Trim(centres, flattened * trust * weights, length, *heights), error
    return best


@kernel
def log_chance(own: Trim, point: Floats) -> float:
    squares, total = np.zeros(len(own.weights)), own.level
    for j in range(len(own.centres)):
        centres, coordinate = own.centres[j], point[j] / own.length
        for k in range(len(squares)):
            squares[k] -= (centres[k] - coordinate) ** 2 / 2
    for k in range(len(squares)):
        squares[k] = exp(squares[k])
    for k in range(len(squares)):
        total += own.weights[k] * squares[k]
    return min(max(total, own.floor), 0.0)
