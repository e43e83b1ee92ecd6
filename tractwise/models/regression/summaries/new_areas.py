"""The area effects of rows that are predicted.

New areas are drawn jointly, given the fitted ones: N(-Q_nn^-1 Q_no phi, (tau Q_nn)^-1).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular
from threadpoolctl import threadpool_limits

from tractwise.arrays import Flags, Floats, Integers
from tractwise.errors import counted, first_few, warn_of
from tractwise.linalg.inverse import Inverse
from tractwise.models.common.new_rows import NewRows
from tractwise.models.effects.spatial import SpatialPrior
from tractwise.weights.neighbours import Neighbours

_BATCH = 256  # areas
_MOST_JOINT = 2e8  # draws times new areas: 1.6 GB

type _Drawer = Callable[[Integers], Floats]  # of the areas at these places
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


def effects_of(new: NewRows, known: Effects, rng: np.random.Generator) -> Callable[[Integers], Floats]:
    """Draws of phi for any of the rows.

    A fitted area keeps its effect, and the new ones are drawn given those. One that the weights do not tie to the
    fitted areas is like one of them chosen at random.
    """
    draws, fitted = known.phi.shape
    is_new, linked, drawer = new.places >= fitted, np.zeros(len(new.places), bool), None
    if new.neighbours is not None and is_new.any():
        placed, drawer = _place(completed(new.neighbours, known.neighbours), known, rng)
        linked = is_new & placed[new.places]
    warn_unplaced(new.design.ids[is_new & ~linked])

    def effects(rows: Integers) -> Floats:
        places, near = new.places[rows], linked[rows]
        sources = np.where(places < fitted, places, rng.integers(fitted, size=(draws, len(rows))))
        drawn = np.take_along_axis(known.phi, sources, axis=1)
        if drawer and near.any():
            drawn[:, near] = drawer(places[near])
        return drawn

    return effects


def warn_unplaced(ids: np.ndarray) -> None:
    if len(ids):
        note = (
            f"No effect is known for {counted(len(ids), 'new area')} with no fitted neighbour: {first_few(ids)}. "
            "Each is predicted as if it had the effect of a fitted area chosen at random."
        )
        warn_of([note])


def completed(joint: Neighbours, own: Neighbours) -> Neighbours:
    """Weights that list only the new areas' links get the fitted areas' own, on which SAR depends."""
    if joint.decay or own.is_dense or joint.matrix[: len(own), : len(own)].nnz:
        return joint
    added = len(joint) - len(own)
    return Neighbours(sp.csr_array(joint.matrix + sp.block_diag([own.matrix, sp.csr_array((added, added))])))


def _place(joint: Neighbours, known: Effects, rng: np.random.Generator) -> tuple[Flags, _Drawer | None]:
    """Which areas are fitted or tied to those, and the draws of the new ones among them."""
    (draws, fitted), least = known.phi.shape, _least_tie(known.neighbours)
    placed = bordering = _widened(joint, np.arange(len(joint)) < fitted, least)
    while ((wider := _widened(joint, placed, least)) != placed).any():
        placed = wider
    if not (count := int(placed.sum()) - fitted):
        return placed, None
    tied, columns = joint if placed.all() else joint.subset(placed), np.cumsum(placed) - fitted - 1
    if count > (most := MOST_DENSE_NEW if tied.is_dense else int(_MOST_JOINT / draws)):
        fault = f"At most {most:,} new areas can be drawn jointly, and there are {count:,}"
    elif (drawn := draw_jointly(known, tied, rng)) is None:
        fault = f"{known.prior.title} needs symmetric weights to draw the new areas jointly"
    else:
        return placed, lambda places: drawn[:, columns[places]]
    note = f"{fault}. As an approximation, each is drawn given its fitted neighbours alone, which widens its interval."
    warn_of([note])
    return bordering, lambda places: _draw_singly(known, joint.rows(places)[:, :fitted], rng)


def _least_tie(own: Neighbours) -> float:
    """An effect's variance is the reciprocal of its weights' sum, so a remote area's would be unbounded."""
    half = own.degree.min() / 2
    return half if own.decay or not own.matrix.nnz else min(half, own.matrix.data.mean())


def _widened(joint: Neighbours, placed: Flags, least: float) -> Flags:
    """With the areas whose weights to those that are placed add up to enough."""
    wider, others = placed.copy(), np.flatnonzero(~placed)
    width = _BATCH if joint.decay else len(joint)
    for start in range(0, len(others), width):
        rows = others[start : start + width]
        wider[rows] = joint.rows(rows) @ placed.astype(float) >= least
    return wider


def _draw_singly(known: Effects, links: Floats, rng: np.random.Generator) -> Floats:
    """CrimeStat's eq. 19.5, which is exact for a lone new area under CAR."""
    total, weighted = links.sum(1), (links @ known.phi.T).T
    return known.rho * weighted / total + rng.normal(size=weighted.shape) / np.sqrt(known.tau * total)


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
