"""Two ways to solve with P = A'A + curvature: dense blocks, and conjugate gradients for large panels."""

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.inference.eis import blocks
from tractwise.inference.eis.dynamics import dynamics_at
from tractwise.inference.eis.process import Process
from tractwise.linalg.columns import column_products
from tractwise.linalg.compiled import kernel
from tractwise.linalg.inverse import Inverse

_ENERGY = 1e-3  # the error e'Pe at which to stop; a posterior sd in any one direction has an energy of one
_MOST_STEPS = 2000


class Direct:
    def __init__(self, process: Process, curvature: Floats) -> None:
        dynamics = dynamics_at(process.counts, process.at)
        self._factor = blocks.factorise(dynamics, curvature)
        self.log_determinant_ratio = self._factor.log_determinant - 2 * dynamics.start.log_determinant  # of P to A'A

    def solve(self, b: Floats, guess: Floats | None = None, energy: float = _ENERGY) -> Floats:
        return blocks.solve(self._factor, b)


class Iterative:
    """Preconditioned by P's diagonal, and by P itself on the coarse space of each area's level and tau."""

    def __init__(self, process: Process, curvature: Floats) -> None:
        self._process, self._curvature = process, curvature
        self._inverse_diagonal = 1 / (process.diagonal + curvature)
        steps, eye, areas = process.steps, process.eye, curvature.shape[1]
        first = steps.per_e * sp.hstack([process.B, -eye])
        later = steps.per_e * sp.hstack([process.B - steps.kappa * eye, -eye])
        if process.counts.needs_stationarity:  # a sparse stand-in for the first period's rows
            first = later * (process.first.state.diagonal().mean() / steps.per_e / (1 - max(steps.kappa, 0)))
        own = sp.diags_array(np.r_[curvature.sum(0), np.full(areas, steps.per_tau**2)])
        self.coarse = Inverse.of(first.T @ first + (len(curvature) - 1) * later.T @ later + own, definite=True)

    def solve(self, b: Floats, guess: Floats | None = None, energy: float = _ENERGY) -> Floats:
        x, r, direction, turned = np.zeros(b.shape), b.copy(), np.zeros(b.shape), np.zeros(b.shape)
        if guess is not None:
            self._process.precision_times(turned, self._curvature, guess)
        coarse, size = self._step(x, r, np.ones(b.shape[2]), direction if guess is None else guess, turned)
        goal, kept = np.maximum(energy, 1e-20 * size), np.zeros(len(size))
        for _ in range(_MOST_STEPS):
            if not (size > goal).any():
                break
            _redirect(direction, kept, self._inverse_diagonal, r, coarse)
            self._process.precision_times(turned, self._curvature, direction)
            before, length = size, size / (column_products(direction, turned) + 1e-300)
            coarse, size = self._step(x, r, length, direction, turned)
            kept = size / (before + 1e-300)
        return x

    def _step(self, x: Floats, r: Floats, length: Floats, direction: Floats, turned: Floats) -> tuple[Floats, Floats]:
        """Move x and its residual r. Returns r's solution in the coarse space, and its preconditioned square."""
        sums, square = _move(x, r, length, direction, turned, self._inverse_diagonal)
        coarse = (self.coarse @ sums.reshape(-1, len(length))).reshape(sums.shape)
        return coarse, square + column_products(sums, coarse)


# A large state does not fit in the cache, so each of these does all that it can in one pass.


@kernel
def _move(
    x: Floats, r: Floats, length: Floats, direction: Floats, turned: Floats, inverse_diagonal: Floats
) -> tuple[Floats, Floats]:
    (periods, areas), columns = inverse_diagonal.shape, len(length)
    sums, square = np.zeros((2, areas, columns)), np.zeros(columns)
    for t in range(periods + 1):
        total = sums[t // periods]
        for i in range(areas):
            scale = inverse_diagonal[t, i] if t < periods else 0.0
            for s in range(columns):
                x[t, i, s] += length[s] * direction[t, i, s]
            for s in range(columns):
                r[t, i, s] -= length[s] * turned[t, i, s]
            for s in range(columns):
                left = r[t, i, s]
                total[i, s] += left
                square[s] += scale * left * left
    return sums, square


@kernel
def _redirect(direction: Floats, kept: Floats, inverse_diagonal: Floats, r: Floats, coarse: Floats) -> None:
    """direction = the preconditioned r + kept direction."""
    periods, areas = inverse_diagonal.shape
    for t in range(periods + 1):
        level = coarse[t // periods]
        for i in range(areas):
            scale = inverse_diagonal[t, i] if t < periods else 0.0
            for s in range(len(kept)):
                direction[t, i, s] = level[i, s] + scale * r[t, i, s] + kept[s] * direction[t, i, s]
