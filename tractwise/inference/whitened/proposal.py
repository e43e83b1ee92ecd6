"""Proposals for theta: a mixture of Student t's that follows a curved ridge, and a random walk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from tractwise.arrays import Floats
from tractwise.inference.latent import Parameter
from tractwise.inference.whitened.ridge import Ridge, bend, find, straighten
from tractwise.linalg.compiled import kernel

_DEGREES = 6  # of freedom
_SAFETY_SHARE, _SAFETY_WIDTH = 0.1, 1.8
_ATTEMPTS = 5  # to draw a point whose angle is in range
_EARLY = 100  # distinct draws, below which the last proposal still counts
_MOST_COMPONENTS = 6


class Mixture(NamedTuple):
    """The last component is a wide one over all the others, so that no tail traps a chain."""

    shares: Floats
    means: Floats
    roots: Floats  # lower Cholesky factors of the scale matrices
    ridge: Ridge  # the coordinates that the components live in
    opposed: bool = False  # whether proposals tend to the far side of the mixture


def around(mean: Floats, covariance: Floats) -> Mixture:
    return _with_safety(np.ones(1), mean[None], covariance[None], mean, covariance, Ridge())


def fit(parameters: Sequence[Parameter], history: Floats, before: Mixture) -> Mixture:
    """Fit the chains' draws of theta by EM. While they are few, lean on the proposal `before`."""
    distinct, dimension = int(np.count_nonzero(np.diff(history[..., 0]))), history.shape[-1]
    draws = np.ascontiguousarray(history.reshape(-1, dimension))
    size, is_early = len(draws), distinct < _EARLY
    ridge = before.ridge if is_early else find(parameters, draws)
    draws = straighten(ridge, draws)[0]
    mean, covariance = draws.mean(0), np.cov(draws.T).reshape(dimension, dimension)
    if is_early:
        covariance = (distinct * covariance + 4 * before.roots[-1] @ before.roots[-1].T / _SAFETY_WIDTH**2) / (
            distinct + 4
        )
    components = int(np.clip(np.sqrt(distinct / 50), 1, _MOST_COMPONENTS))  # more would fit the draws' noise
    along = (draws - mean) @ np.linalg.eigh(covariance)[1][:, -1]
    membership = np.eye(components)[along.argsort().argsort() * components // size]
    for _ in range(25 if components > 1 else 1):
        counts = membership.sum(0) + 1e-9
        means = membership.T @ draws / counts[:, None]
        deviations = draws - means[:, None]
        scatter = (deviations * membership.T[..., None]).transpose(0, 2, 1) @ deviations
        imagined = 3 * size / max(distinct, 1)  # draws' worth of shrinkage, which stops a component collapsing
        covariances = (scatter + imagined * covariance / components) / (counts + imagined)[:, None, None]
        distances = np.sum(deviations @ np.linalg.inv(covariances) * deviations, axis=-1)
        membership = softmax(np.log(counts) - (distances.T + np.linalg.slogdet(covariances)[1]) / 2, axis=1)
    return _with_safety(counts / counts.sum(), means, covariances, mean, covariance, ridge)


def _with_safety(
    shares: Floats, means: Floats, covariances: Floats, mean: Floats, covariance: Floats, ridge: Ridge
) -> Mixture:
    return Mixture(
        np.append(shares * (1 - _SAFETY_SHARE), _SAFETY_SHARE),
        np.concatenate([means, mean[None]]),
        np.linalg.cholesky(np.concatenate([covariances, _SAFETY_WIDTH**2 * covariance[None]])),
        ridge,
    )


@kernel
def propose(mixture: Mixture, theta: Floats, walk: bool, rng: np.random.Generator) -> tuple[Floats, float]:
    """A new theta, which is NaN if it is impossible, and the log of the Hastings correction."""
    here, log_slope_here = straighten(mixture.ridge, theta.reshape(1, len(theta)))
    if walk:
        point = _jump(mixture.roots[-1], here[0], 0.1 ** rng.random(), rng)
    else:
        point = _opposite(mixture, here[0], rng) if mixture.opposed else _draw(mixture, rng)
    proposed = bend(mixture.ridge, point)
    correction = log_slope_here[0] - straighten(mixture.ridge, proposed.reshape(1, len(theta)))[1][0]
    return proposed, correction + (0.0 if walk else np.log(_density(mixture, here[0]) / _density(mixture, point)))


@kernel
def _opposite(mixture: Mixture, here: Floats, rng: np.random.Generator) -> Floats:
    """The partner of `here`, when it and three draws are paired as far apart as they can be.

    The pairing treats the four alike, so the move is reversible under the mixture, just as a plain draw is.
    """
    others = _draw(mixture, rng), _draw(mixture, rng), _draw(mixture, rng)
    root, widest, partner = mixture.roots[-1], -1.0, 0
    for k in range(3):
        apart = _squares(root, here, others[k]) + _squares(root, others[(k + 1) % 3], others[(k + 2) % 3])
        if apart > widest:
            widest, partner = apart, k
    return others[partner]


@kernel
def _draw(mixture: Mixture, rng: np.random.Generator) -> Floats:
    for _ in range(_ATTEMPTS):  # drawing again only rescales the density, which cancels
        component, left, squares = len(mixture.shares) - 1, rng.random(), 0.0
        while component > 0 and left > mixture.shares[component]:
            left -= mixture.shares[component]
            component -= 1
        for _ in range(_DEGREES):
            squares += rng.standard_normal() ** 2
        point = _jump(mixture.roots[component], mixture.means[component], np.sqrt(_DEGREES / squares), rng)
        if not np.isnan(bend(mixture.ridge, point).sum()):
            break
    return point


@kernel
def _jump(root: Floats, start: Floats, scale: float, rng: np.random.Generator) -> Floats:
    point = start.copy()
    for j in range(len(point)):
        step = scale * rng.standard_normal()
        for i in range(j, len(point)):
            point[i] += root[i, j] * step
    return point


@kernel
def _density(mixture: Mixture, theta: Floats) -> float:
    total = 0.0
    for k in range(len(mixture.shares)):
        height, squares = mixture.shares[k], _squares(mixture.roots[k], theta, mixture.means[k])
        for i in range(len(theta)):
            height /= mixture.roots[k, i, i]
        total += height * (1 + squares / _DEGREES) ** (-(_DEGREES + len(theta)) / 2)
    return total


@kernel
def _squares(root: Floats, a: Floats, b: Floats) -> float:
    """The squared Mahalanobis distance."""
    whitened, total = np.empty(len(a)), 0.0
    for i in range(len(a)):
        whitened[i] = a[i] - b[i]
        for j in range(i):
            whitened[i] -= root[i, j] * whitened[j]
        whitened[i] /= root[i, i]
        total += whitened[i] ** 2
    return total


@kernel
def acceptance(log_ratio: float) -> float:
    """The Metropolis-Hastings chance of taking a proposal."""
    return np.exp(min(log_ratio, 0.0)) if np.isfinite(log_ratio) else 0.0
