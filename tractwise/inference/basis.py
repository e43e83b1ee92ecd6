"""The geometry of a design: a basis that is free of its units, and directions in which it separates the outcomes."""

import numpy as np
from scipy.optimize import linprog

from tractwise.arrays import Floats

_ROWS_AT_ONCE = 200


def whitening(X: Floats) -> Floats:
    """The basis B for which X B has orthogonal columns of mean square one, whatever the units of X."""
    return np.linalg.inv(np.linalg.qr(X, mode="r")) * np.sqrt(len(X))


def separation(X: Floats, side: Floats, unmoved: Floats | None = None) -> Floats | None:
    """A direction in which a likelihood rises for ever (Albert and Anderson 1984). X must be whitened.

    `side` is -1 for a row whose outcome is the least that it can be, 1 for the most, and else 0. The direction moves
    each row only towards its side, and is orthogonal to the rows `unmoved`.
    """
    held = X[side == 0] if unmoved is None else np.vstack([X[side == 0], unmoved])
    held = np.linalg.qr(held, mode="r")
    if len(held) == X.shape[1] and np.linalg.svdvals(held).min(initial=np.inf) > 1e-3:
        return None
    towards = side[side != 0, None] * X[side != 0]
    # A few rows settle the answer, so the linear program takes on only those that its last answer moved wrongly.
    gain, taken = towards.sum(0), np.zeros(len(towards), bool)
    while True:
        found = linprog(-gain, -towards[taken], np.zeros(taken.sum()), held, np.zeros(len(held)), bounds=(-1, 1))
        if not found.success or -found.fun <= 1e-4:
            return None
        moves = np.where(taken, 0, towards @ found.x)
        if moves.min() > -1e-7:
            return found.x
        taken[np.argsort(moves)[:_ROWS_AT_ONCE]] = True
