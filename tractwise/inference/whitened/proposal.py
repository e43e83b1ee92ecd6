"""Proposals for theta: a mixture of Student t's that follows a curved ridge, and a random walk."""

from dataclasses import dataclass, field

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.whitened.ridge import Ridge, bend, straighten
from tractwise.inference.whitened.trimming import Trim, log_chance
from tractwise.linalg.compiled import kernel
from tractwise.linalg.records import Record
from tractwise.linalg.vectors import dot

_DEGREES = 6  # of freedom
SAFETY_WIDTH = 1.8
_ATTEMPTS = 100  # to draw a point that is in range and is not trimmed


@dataclass(frozen=True, eq=False)
class Mixture(Record):
    """The last component is a wide one over all the others, so that no tail traps a chain."""

    shares: Floats
    means: Floats
    roots: Floats  # lower Cholesky factors of the scale matrices
    ridge: Ridge  # the coordinates that the components live in
    opposed: bool = False  # whether proposals tend to the far side of the mixture
    trim: Trim = field(default_factory=Trim)


@kernel
def propose(mixture: Mixture, theta: Floats, walk: bool, rng: np.random.Generator) -> tuple[Floats, float]:
    """A new theta, which is NaN if it is impossible, and the log of the Hastings correction."""
    here, log_slope_here = straighten(mixture.ridge, theta.reshape(1, len(theta)))
    if walk:
        point = _jump(mixture.roots[-1], here[0], 0.1 ** rng.random(), rng)
    else:
        point = _opposite(mixture, here[0], rng) if mixture.opposed else draw(mixture, rng)
    proposed = bend(mixture.ridge, point)
    correction = log_slope_here[0] - straighten(mixture.ridge, proposed.reshape(1, len(theta)))[1][0]
    return proposed, correction + (0.0 if walk else log_density(mixture, here[0]) - log_density(mixture, point))


@kernel
def _opposite(mixture: Mixture, here: Floats, rng: np.random.Generator) -> Floats:
    """The partner of `here`, when it and three draws are paired as far apart as they can be.

    The pairing treats the four alike, so the move is reversible under the mixture, just as a plain draw is.
    """
    others = draw(mixture, rng), draw(mixture, rng), draw(mixture, rng)
    root, widest, partner = mixture.roots[-1], -1.0, 0
    for k in range(3):
        apart = _squares(root, here, others[k]) + _squares(root, others[(k + 1) % 3], others[(k + 2) % 3])
        if apart > widest:
            widest, partner = apart, k
    return others[partner]


@kernel
def draw(mixture: Mixture, rng: np.random.Generator) -> Floats:
    for _ in range(_ATTEMPTS):  # drawing again only rescales the density, which cancels
        component, left, squares = len(mixture.shares) - 1, rng.random(), 0.0
        while component > 0 and left > mixture.shares[component]:
            left -= mixture.shares[component]
            component -= 1
        for _ in range(_DEGREES):
            squares += rng.standard_normal() ** 2
        point = _jump(mixture.roots[component], mixture.means[component], np.sqrt(_DEGREES / squares), rng)
        is_kept = -rng.standard_exponential() <= log_chance(mixture.trim, standardised(mixture, point))
        if is_kept and not np.isnan(bend(mixture.ridge, point).sum()):
            return point
    return np.full(len(point), np.nan)


@kernel
def _jump(root: Floats, start: Floats, scale: float, rng: np.random.Generator) -> Floats:
    point = start.copy()
    for j in range(len(point)):
        step = scale * rng.standard_normal()
        for i in range(j, len(point)):
            point[i] += root[i, j] * step
    return point


@kernel
def log_density(mixture: Mixture, theta: Floats) -> float:
    total = 0.0
    for k in range(len(mixture.shares)):
        height, squares = mixture.shares[k], _squares(mixture.roots[k], theta, mixture.means[k])
        for i in range(len(theta)):
            height /= mixture.roots[k, i, i]
        total += height * (1 + squares / _DEGREES) ** (-(_DEGREES + len(theta)) / 2)
    return np.log(total) + log_chance(mixture.trim, standardised(mixture, theta))


@kernel
def standardised(mixture: Mixture, point: Floats) -> Floats:
    """In sds from the mean of the draws."""
    return _whitened(mixture.roots[-1], point, mixture.means[-1], SAFETY_WIDTH)


@kernel
def _squares(root: Floats, a: Floats, b: Floats) -> float:
    """The squared Mahalanobis distance."""
    whitened = _whitened(root, a, b, 1.0)
    return dot(whitened, whitened)


@kernel
def _whitened(root: Floats, a: Floats, b: Floats, scale: float) -> Floats:
    whitened = np.empty(len(a))
    for i in range(len(a)):
        whitened[i] = scale * (a[i] - b[i])
        for j in range(i):
            whitened[i] -= root[i, j] * whitened[j]
        whitened[i] /= root[i, i]
    return whitened


@kernel
def acceptance(log_ratio: float) -> float:
    """The Metropolis-Hastings chance of taking a proposal."""
    return np.exp(min(log_ratio, 0.0)) if np.isfinite(log_ratio) else 0.0
