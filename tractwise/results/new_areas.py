"""The area effects of rows that are predicted."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats, Integers
from tractwise.data.design import Design
from tractwise.errors import counted, first_few
from tractwise.weights.neighbours import Neighbours

_BATCH = 256  # areas


class NewRows(NamedTuple):
    design: Design
    places: Integers  # of each row among the fitted areas, which the new areas follow
    neighbours: Neighbours | None  # in that order


def effects_of(
    new: NewRows, phi: Floats, rho: Floats, tau: Floats, least_degree: float, rng: np.random.Generator
) -> Callable[[Integers], Floats]:
    """Draws of phi for any of the rows, each on its own.

    A fitted area keeps its effect. A new one is drawn given its fitted neighbours (CrimeStat's eq. 19.5). If it is
    linked more faintly than half the `least_degree` of the fitted areas, it is like one of them chosen at random.
    """
    draws, fitted = phi.shape
    totals, added = np.zeros(len(new.places)), np.flatnonzero(new.places >= fitted)
    if new.neighbours is not None:
        for rows in np.split(added, range(_BATCH, len(added), _BATCH)):
            totals[rows] = new.neighbours.rows(new.places[rows])[:, :fitted].sum(1)
    linked = totals >= least_degree / 2
    warn_unplaced(new.design.ids[added[~linked[added]]])

    def effects(rows: Integers) -> Floats:
        places, near = new.places[rows], linked[rows]
        sources = np.where(places < fitted, places, rng.integers(fitted, size=(draws, len(rows))))
        drawn = np.take_along_axis(phi, sources, axis=1)
        if new.neighbours is not None and near.any():
            total, weighted = totals[rows[near]], (new.neighbours.rows(places[near])[:, :fitted] @ phi.T).T
            drawn[:, near] = rho * weighted / total + rng.normal(size=weighted.shape) / np.sqrt(tau * total)
        return drawn

    return effects


def warn_unplaced(ids: np.ndarray) -> None:
    if len(ids):
        warnings.warn(
            f"No effect is known for {counted(len(ids), 'new area')} with no fitted neighbour: {first_few(ids)}. "
            "Each is predicted as if it had the effect of a fitted area chosen at random.",
            stacklevel=2,
        )
