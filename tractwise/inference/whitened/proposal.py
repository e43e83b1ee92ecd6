"""Proposals for theta: a mixture of Student t's that follows a curved ridge, and a random walk."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from tractwise.arrays import Floats
from tractwise.linalg.compiled import kernel

_DEGREES = 10  # of freedom
_SAFETY_SHARE, _SAFETY_WIDTH = 0.05, 1.8
_DRAWS_PER_COMPONENT, _MOST_COMPONENTS = 100, 6


class Mixture(NamedTuple):
    """The last component is a wide one over all the others, so that no tail traps a chain."""

    shares: Floats
    means: Floats
    roots: Floats  # lower Cholesky factors of the scale matrices


def around(mean: Floats, covariance: Floats) -> Mixture:
    return _with_safety(np.ones(1), mean[None], covariance[None], mean, covariance)


def fit(draws: Floats, distinct: int, fallback: Floats) -> Mixture:
    """Fit draws of theta by EM. With few `distinct` ones, lean on the `fallback` covariance."""
    size, dimension = draws.shape
    mean = draws.mean(0)
    covariance = (distinct * np.cov(draws.T).reshape(dimension, dimension) + 4 * fallback) / (distinct + 4)
    components = int(np.clip(distinct // _DRAWS_PER_COMPONENT, 1, _MOST_COMPONENTS))
    along = (draws - mean) @ np.linalg.eigh(covariance)[1][:, -1]
    membership = np.eye(components)[along.argsort().argsort() * components // size]
    for _ in range(25):
        counts = membership.sum(0) + 1e-9
        means = membership.T @ draws / counts[:, None]
        deviations = draws - means[:, None]
        scatter = (deviations * membership.T[..., None]).transpose(0, 2, 1) @ deviations
        imagined = 3 * size / max(distinct, 1)  # draws' worth of shrinkage, which stops a component collapsing
        covariances = (scatter + imagined * covariance / components) / (counts + imagined)[:, None, None]
        distances = np.sum(deviations @ np.linalg.inv(covariances) * deviations, axis=-1)
        membership = softmax(np.log(counts) - (distances.T + np.linalg.slogdet(covariances)[1]) / 2, axis=1)
    return _with_safety(counts / counts.sum(), means, covariances, mean, covariance)


def overall_covariance(mixture: Mixture) -> Floats:
    return mixture.roots[-1] @ mixture.roots[-1].T / _SAFETY_WIDTH**2


def _with_safety(shares: Floats, means: Floats, covariances: Floats, mean: Floats, covariance: Floats) -> Mixture:
    return Mixture(
        np.append(shares * (1 - _SAFETY_SHARE), _SAFETY_SHARE),
        np.concatenate([means, mean[None]]),
        np.linalg.cholesky(np.concatenate([covariances, _SAFETY_WIDTH**2 * covariance[None]])),
    )


@kernel
def propose(mixture: Mixture, theta: Floats, walk: bool, rng: np.random.Generator) -> tuple[Floats, float]:
    """A new theta, and the log of the Hastings correction."""
    component = len(mixture.shares) - 1
    if walk:
        proposed, scale = theta.copy(), 0.1 ** rng.random()
    else:
        left = rng.random()
        while component > 0 and left > mixture.shares[component]:
            left -= mixture.shares[component]
            component -= 1
        squares = 0.0
        for _ in range(_DEGREES):
            squares += rng.standard_normal() ** 2
        proposed, scale = mixture.means[component].copy(), np.sqrt(_DEGREES / squares)
    for j in range(len(theta)):
        step = scale * rng.standard_normal()
        for i in range(j, len(theta)):
            proposed[i] += mixture.roots[component, i, j] * step
    return proposed, 0.0 if walk else np.log(_density(mixture, theta) / _density(mixture, proposed))


@kernel
def _density(mixture: Mixture, theta: Floats) -> float:
    total, whitened = 0.0, np.empty(len(theta))
    for k in range(len(mixture.shares)):
        height, squares = mixture.shares[k], 0.0
        for i in range(len(theta)):
            whitened[i] = theta[i] - mixture.means[k, i]
            for j in range(i):
                whitened[i] -= mixture.roots[k, i, j] * whitened[j]
            whitened[i] /= mixture.roots[k, i, i]
            height /= mixture.roots[k, i, i]
            squares += whitened[i] ** 2
        total += height * (1 + squares / _DEGREES) ** (-(_DEGREES + len(theta)) / 2)
    return total
