"""Fitting theta's proposal: to draws by EM, and then to the exact density."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from tractwise.arrays import Floats
from tractwise.inference.latent import Parameter
from tractwise.inference.whitened.proposal import SAFETY_WIDTH, Mixture, draw, log_density, standardised
from tractwise.inference.whitened.ridge import Ridge, bend, find, straighten
from tractwise.inference.whitened.trimming import Trim, trim

_SAFETY_SHARE = 0.1
_WIDE_SHARE, _WIDENED = 0.3, 1.15  # of a mixture that is trimmed
_PROBES, _FLATTENED = 25, (0.6, 0.8)  # of the exact density for each parameter, in each of two rounds
_EARLY = 100  # distinct draws, below which the last proposal still counts
_MOST_COMPONENTS = 4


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
        covariance = (distinct * covariance + 4 * before.roots[-1] @ before.roots[-1].T / SAFETY_WIDTH**2) / (
            distinct + 4
        )
    components = int(np.clip(np.sqrt(distinct / 50), 1, _MOST_COMPONENTS))  # more would fit the draws' noise
    along = (draws - mean) @ np.linalg.eigh(covariance)[1][:, -1]
    membership = np.eye(components)[along.argsort().argsort() * components // size]
    for _ in range(12 if components > 1 else 1):
        counts = membership.sum(0) + 1e-9
        means = membership.T @ draws / counts[:, None]
        deviations = draws - means[:, None]
        scatter = (deviations * membership.T[..., None]).transpose(0, 2, 1) @ deviations
        imagined = 3 * size / max(distinct, 1)  # draws' worth of shrinkage, which stops a component collapsing
        covariances = (scatter + imagined * covariance / components) / (counts + imagined)[:, None, None]
        distances = np.sum(deviations @ np.linalg.inv(covariances) * deviations, axis=-1)
        membership = softmax(np.log(counts) - (distances.T + np.linalg.slogdet(covariances)[1]) / 2, axis=1)
    return _with_safety(counts / counts.sum(), means, covariances, mean, covariance, ridge)


def thetas_from(mixture: Mixture, count: int) -> Floats:
    rng = np.random.default_rng(0)
    thetas = np.array([bend(mixture.ridge, draw(mixture, rng)) for _ in range(count)])
    return thetas[np.isfinite(thetas).all(1)]


def trimmed(mixture: Mixture, heights: Callable[[list[Floats]], Floats]) -> Mixture:
    """`heights` gives theta's log marginal density, or nearly, at each of some values."""
    roots, shares = mixture.roots.copy(), mixture.shares * (1 - _WIDE_SHARE) / (1 - _SAFETY_SHARE)
    roots[:-1] *= _WIDENED  # a trim can only take away
    plain = replace(mixture, shares=np.append(shares[:-1], _WIDE_SHARE), roots=roots, trim=Trim())
    rng, probing, standard, log_ratios = np.random.default_rng(0), plain, [], []
    for flattened in _FLATTENED:  # the first trim guides the later probes
        points = [draw(probing, rng) for _ in range(_PROBES * mixture.means.shape[1])]
        if not np.isfinite(points).all():
            return mixture
        thetas = [bend(mixture.ridge, point) for point in points]
        found = heights(thetas) - straighten(mixture.ridge, np.array(thetas))[1]
        log_ratios += list(found - [log_density(plain, point) for point in points])
        standard += [standardised(plain, point) for point in points]
        probing = replace(plain, trim=trim(np.array(standard), np.array(log_ratios), flattened))
    return probing if len(probing.trim.weights) else mixture


def _with_safety(
    shares: Floats, means: Floats, covariances: Floats, mean: Floats, covariance: Floats, ridge: Ridge
) -> Mixture:
    return Mixture(
        np.append(shares * (1 - _SAFETY_SHARE), _SAFETY_SHARE),
        np.concatenate([means, mean[None]]),
        np.ascontiguousarray(np.linalg.cholesky(np.concatenate([covariances, SAFETY_WIDTH**2 * covariance[None]]))),
        ridge,
    )
