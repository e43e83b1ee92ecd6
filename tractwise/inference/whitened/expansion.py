"""Where the log likelihood is made quadratic.

Its derivatives are averaged over two values of each eta, placed to match that eta's posterior mean,
sd and skewness. Area effects absorb more of an outlying count when they hold more of the variance, so
the two values slide with that share.
"""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.densities import pull
from tractwise.inference.predictor import spread
from tractwise.inference.target import Target
from tractwise.inference.whitened.ridge import Ridge, effects_share
from tractwise.linalg.compiled import kernel

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 1500, 300, 1e7


class Expansion(NamedTuple):
    nodes: Floats  # the low and the high value, by row, at the least share
    slides: Floats  # their change up to the greatest share
    high_weight: Floats
    coefficient_precision: Floats
    ridge: Ridge
    least_share: float
    share_range: float
    centre: Floats  # of x, from which a factor by modes looks for the frame's mean
    refinements: int  # in so many steps


def at_point(target: Target, eta: Floats, coefficient_size: Floats, centre: Floats, refinements: int) -> Expansion:
    """A plain second-order expansion."""
    precision = [pull(prior, size) for prior, size in zip(target.coefficient_priors, coefficient_size, strict=True)]
    return Expansion(
        np.stack([eta, eta]),
        np.zeros((2, len(eta))),
        np.zeros(len(eta)),
        np.array(precision),
        Ridge(),
        0.0,
        1.0,
        centre,
        refinements,
    )


def from_draws(target: Target, kept: Floats, ridge: Ridge, refinements: int) -> Expansion:
    """The expansion that suits these draws, whose rows are (x, e, theta)."""
    most = int(np.clip(_MOST_VALUES / len(target.offset), _FEWEST_DRAWS, _MOST_DRAWS))
    kept = kept[:: len(kept) // most + 1]
    eta, coefficients = np.empty((len(kept), len(target.offset))), kept[:, target.effects : target.size].astype(float)
    for row, draw in zip(eta, kept, strict=True):
        row[:] = target.offset + spread(target.predictor, draw[: target.size].astype(float))
        row[: target.errors] += draw[target.size : target.size + target.errors]
    shares = effects_share(ridge, np.ascontiguousarray(kept[:, target.size + target.errors :], float))
    least, extent = shares.min(), max(np.ptp(shares), 1e-9)
    place = (shares - least) / extent
    along, mean = place - place.mean(), eta.mean(0)
    eta -= mean
    mean_slope = _shrunken_slope(along, eta)
    eta -= np.outer(along, mean_slope)
    squares = eta * eta
    sd = np.sqrt(squares.mean(0)) + 1e-12
    skew = np.clip(np.einsum("ij,ij->j", squares, eta) / len(eta) / sd**3, -2, 2) * len(eta) / (len(eta) + 100)
    squares -= sd**2
    sd_slope = np.clip(_shrunken_slope(along, squares) / (2 * sd), -sd, sd)
    reach = np.sqrt(1 + skew**2 / 4)
    standard_nodes = np.stack([skew / 2 - reach, skew / 2 + reach])
    slides = mean_slope + sd_slope * standard_nodes
    sizes, centre = np.sqrt(np.mean(coefficients**2, axis=0)), kept[:, : target.size].mean(0, dtype=float)
    precision = at_point(target, mean, sizes, centre, refinements).coefficient_precision
    nodes, weight = mean + sd * standard_nodes - place.mean() * slides, 0.5 - skew / (4 * reach)
    return Expansion(nodes, slides, weight, precision, ridge, float(least), float(extent), centre, refinements)


def _shrunken_slope(along: Floats, centred: Floats) -> Floats:
    """Each column's regression on `along`, shrunk by the share of all the slopes that is noise (James-Stein)."""
    information = along @ along + 1e-12
    slopes = along @ centred / information
    signal = np.mean(slopes**2 * information / (np.einsum("ij,ij->j", centred, centred) / len(along) + 1e-300))
    return slopes * (1 - 1.5 / max(signal, 1.5))  # 1.5 rather than 1, as the draws are not independent


@kernel
def nodes_at(expansion: Expansion, theta: Floats) -> Floats:
    share = effects_share(expansion.ridge, theta.reshape(1, len(theta)))[0]
    place = min(max((share - expansion.least_share) / expansion.share_range, 0.0), 1.0)
    nodes = expansion.nodes.copy()
    for side in range(2):
        for i in range(nodes.shape[1]):
            nodes[side, i] += place * expansion.slides[side, i]
    return nodes
