"""The area effects of rows that are predicted.

New areas are drawn jointly, given the fitted ones: N(-Q_nn^-1 Q_no u, Q_nn^-1).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular
from threadpoolctl import threadpool_limits

from tractwise.arrays import Flags, Floats, Integers
from tractwise.errors import InputError, counted, first_few, warn_of
from tractwise.inference.latent import Role
from tractwise.linalg.inverse import Inverse
from tractwise.models.common.new_rows import NewRows
from tractwise.models.effects.base import ByRow, Posterior
from tractwise.weights.neighbours import Neighbours

_BATCH = 256  # areas
_MOST_JOINT = 2e8  # draws times new values: 1.6 GB
MOST_DENSE_NEW = 3000  # areas: each group of draws factors their matrix
_RHO_STEP = 0.04  # in atanh(rho), so that the groups narrow as the precision nears singularity
_FULL = 0.1  # the share of entries beyond which a dense factor is quicker

type _Drawer = Callable[[Integers], Floats]  # of the areas at these places
type _AreaEffect = Any  # whose own module imports this one


def in_new_rows(effect: _AreaEffect, new: NewRows, posterior: Posterior, rng: np.random.Generator) -> ByRow:
    """Draws of phi for any of the rows.

    A fitted area keeps its effect, and the new ones are drawn given those. One that the weights do not tie to the
    fitted areas is like one of them chosen at random.
    """
    phi = posterior[effect.variables[0]]
    draws, fitted = phi.shape
    is_new, linked, drawer = new.places >= fitted, np.zeros(len(new.places), bool), None
    if new.neighbours is not None and is_new.any():
        placed, drawer = _place(effect, completed(new.neighbours, effect.neighbours), posterior, rng)
        linked = is_new & placed[new.places]
    warn_unplaced(new.design.ids.get_level_values(0)[is_new & ~linked].unique())

    def effects(rows: Integers) -> Floats:
        places, near = new.places[rows], linked[rows]
        sources = np.where(places < fitted, places, rng.integers(fitted, size=(draws, len(rows))))
        drawn = np.take_along_axis(phi, sources, axis=1).astype(float, copy=False)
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


def _place(
    effect: _AreaEffect, joint: Neighbours, posterior: Posterior, rng: np.random.Generator
) -> tuple[Flags, _Drawer | None]:
    """Which areas are fitted or tied to those, and the draws of the new ones among them."""
    (draws, fitted), least = posterior[effect.variables[0]].shape, _least_tie(effect.neighbours)
    placed = bordering = _widened(joint, np.arange(len(joint)) < fitted, least)
    while ((wider := _widened(joint, placed, least)) != placed).any():
        placed = wider
    if not (count := int(placed.sum()) - fitted):
        return placed, None
    tied, columns = joint if placed.all() else joint.subset(placed), np.cumsum(placed) - fitted - 1
    if count > (most := MOST_DENSE_NEW if tied.is_dense else int(_MOST_JOINT / draws)):
        fault = f"At most {most:,} new areas can be drawn jointly, and there are {count:,}"
    elif (drawn := _draw_jointly(effect, tied, posterior, rng)) is None:
        fault = f"{effect.title} needs symmetric weights to draw the new areas jointly"
    else:
        return placed, lambda places: drawn[:, columns[places]]
    if effect.drawn_singly is None:
        raise InputError(f"{fault}. Check the weights, or predict fewer areas at a time.")
    note = f"{fault}. As an approximation, each is drawn given its fitted neighbours alone, which widens its interval."
    warn_of([note])
    return bordering, lambda places: effect.drawn_singly(joint.rows(places)[:, :fitted], posterior, rng)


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


def _draw_jointly(
    effect: _AreaEffect, joint: Neighbours, posterior: Posterior, rng: np.random.Generator
) -> Floats | None:
    """The effects of the areas that follow the fitted ones in `joint`. None if its weights give no joint law."""
    is_new = np.tile(np.arange(len(joint)) >= len(effect.labels), len(effect.variables))
    new, old, count = np.flatnonzero(is_new), np.flatnonzero(~is_new), len(joint) - len(effect.labels)
    rows = effect.new_rows_of_parts(joint, new)
    inner, outer = [part[:, new] for part in rows], [part[:, old] for part in rows]
    if any(abs(part - part.T).max() > 1e-9 * abs(part).max() for part in inner):
        return None
    if sp.issparse(inner[-1]) and len(new) <= MOST_DENSE_NEW and inner[-1].nnz > _FULL * len(new) ** 2:
        inner = [part.toarray() for part in inner]
    values = [_grouped(posterior[own.name][:, 0], own.role) for own in effect.unknowns((1.0, 1.0))]
    drawn = np.empty((len(values[0]), count))
    with threadpool_limits(1):  # the last digits would depend on the number of threads
        for chosen, weights, sizes in effect.by_shape(*values):
            known = np.hstack([posterior[name][chosen] for name in effect.variables]).T
            pull = -sum(weight * (part @ known) for weight, part in zip(weights, outer, strict=True))
            precision = sum(weight * part for weight, part in zip(weights, inner, strict=True))
            drawn[chosen] = _draw(precision, pull, rng.normal(size=(len(new), len(chosen))) * sizes)[:count].T
    return drawn


def _grouped(values: Floats, role: Role) -> Floats:
    """Draws whose rho or share is nearly the same take their mean, and so one factorisation."""
    if role not in (Role.RHO, Role.SHARE):
        return values
    steps = np.arctanh(values if role is Role.RHO else 2 * values - 1) / _RHO_STEP
    groups = np.unique(np.round(steps), return_inverse=True)[1]
    return (np.bincount(groups, values) / np.bincount(groups))[groups]


def _draw(precision: Any, pull: Any, noise: Floats) -> Floats:
    """Q^-1 (pull + L noise), where Q = L L'."""
    if not sp.issparse(precision):
        root = cholesky(precision, lower=True, overwrite_a=True, check_finite=False)
        return solve_triangular(root, solve_triangular(root, pull, lower=True) + noise, lower=True, trans="T")
    inverse = Inverse.of(precision, definite=True)
    scaled = np.sqrt(inverse.pivots)[:, None] * noise
    return inverse @ (pull + (scaled + inverse.lower.matrix() @ scaled)[inverse.row_places])
