"""Joint draws of new areas' effects, given the fitted ones: N(-Q_nn^-1 Q_no phi, (tau Q_nn)^-1)."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular
from threadpoolctl import threadpool_limits

from tractwise.arrays import Floats
from tractwise.linalg.inverse import Inverse
from tractwise.models.effects.spatial import SpatialPrior
from tractwise.weights.neighbours import Neighbours

MOST_DENSE_NEW = 3000  # areas: each group of draws factors their matrix
_RHO_STEP = 0.04  # in atanh(rho), so that the groups narrow as the precision nears singularity
_FULL = 0.1  # the share of entries beyond which a dense factor is quicker


class Effects(NamedTuple):
    """The fitted areas' effects, with one row for each draw."""

    prior: SpatialPrior
    neighbours: Neighbours
    phi: Floats
    rho: Floats
    tau: Floats


def draw_jointly(known: Effects, joint: Neighbours, rng: np.random.Generator) -> Floats | None:
    """The effects of the areas that follow the fitted ones in `joint`. None if its weights give no joint law.

    Draws whose rho is nearly the same share their mean rho, and so one factorisation.
    """
    fitted = known.phi.shape[1]
    rows = _precision_rows(known.prior, joint, fitted)
    inner, outer = [part[:, fitted:] for part in rows], [part[:, :fitted] for part in rows]
    if any(abs(part - part.T).max() > 1e-9 * abs(part).max() for part in inner):
        return None
    count = len(joint) - fitted
    if sp.issparse(inner[-1]) and count <= MOST_DENSE_NEW and inner[-1].nnz > _FULL * count**2:
        inner = [part.toarray() for part in inner]
    groups, drawn = np.round(np.arctanh(known.rho[:, 0]) / _RHO_STEP), np.empty((len(known.phi), count))
    with threadpool_limits(1):  # the last digits would depend on the number of threads
        for group in np.unique(groups):
            chosen = groups == group
            rho, phi = known.rho[chosen].mean(), known.phi[chosen].T
            pull = -sum(rho**power * (part @ phi) for power, part in enumerate(outer))
            noise = rng.normal(size=(count, chosen.sum())) / np.sqrt(known.tau[chosen].T)
            drawn[chosen] = _draw(sum(rho**power * part for power, part in enumerate(inner)), pull, noise).T
    return drawn


def _precision_rows(prior: SpatialPrior, joint: Neighbours, fitted: int) -> list[Any]:
    """The new areas' rows of the precision at tau = 1, as the coefficients of 1, rho and rho^2."""
    if not joint.is_dense:
        return [sp.csr_array(matrix)[fitted:] for matrix in prior.matrices(joint)]
    # Dense weights are symmetric, so the precision is D (I - rho W)^order.
    links = joint.rows(np.arange(fitted, len(joint)))
    powers = [np.eye(len(links), len(joint), fitted) * links.sum(1)[:, None], links]
    while len(powers) <= prior.order:
        powers.append(joint.times((powers[-1] / joint.degree).T).T)
    for power, part in enumerate(powers):
        part *= math.comb(prior.order, power) * (-1) ** power
    return powers


def _draw(precision: Any, pull: Any, noise: Floats) -> Floats:
    """Q^-1 (pull + L noise), where Q = L L'."""
    if not sp.issparse(precision):
        root = cholesky(precision, lower=True, overwrite_a=True, check_finite=False)
        return solve_triangular(root, solve_triangular(root, pull, lower=True) + noise, lower=True, trans="T")
    inverse = Inverse.of(precision, definite=True)
    scaled = np.sqrt(inverse.pivots)[:, None] * noise
    return inverse @ (pull + (scaled + inverse.lower.matrix() @ scaled)[inverse.row_places])
