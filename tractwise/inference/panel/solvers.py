"""Two ways to solve with P = A'A + curvature: dense blocks, and conjugate gradients for large panels."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tractwise.arrays import Floats
from tractwise.inference.panel import blocks
from tractwise.inference.panel.dynamics import dynamics_at
from tractwise.inference.panel.process import Process
from tractwise.linalg.columns import add_cellwise, add_columnwise, column_products

_ENERGY = 1e-3  # the error e'Pe at which to stop; a posterior sd in any one direction has an energy of one
_MOST_STEPS = 2000


class Direct:
    def __init__(self, process: Process, curvature: Floats) -> None:
        self._factor = blocks.factorise(dynamics_at(process.counts, process.at), curvature)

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
        if process.counts.unconditional:
            first = later * (process.first.state.diagonal().mean() / steps.per_e)
        own = sp.diags_array(np.r_[curvature.sum(0), np.full(areas, steps.per_tau**2)])
        coarse = (first.T @ first + (len(curvature) - 1) * later.T @ later + own).tocsc()
        try:
            self.coarse = splu(coarse, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError as error:  # SuperLU's word for a singular matrix
            raise np.linalg.LinAlgError(error) from None

    def solve(self, b: Floats, guess: Floats | None = None, energy: float = _ENERGY) -> Floats:
        x, r = (np.zeros(b.shape), b.copy()) if guess is None else (guess.copy(), b - self._times(guess))
        direction = self._precondition(r)
        size = column_products(r, direction)
        goal = np.maximum(energy, 1e-20 * size)
        for _ in range(_MOST_STEPS):
            if not (size > goal).any():
                break
            turned = self._times(direction)
            step = size / (column_products(direction, turned) + 1e-300)
            add_columnwise(x, step, direction)
            add_columnwise(r, -step, turned)
            fresh, before = self._precondition(r), size
            size = column_products(r, fresh)
            add_columnwise(fresh, size / (before + 1e-300), direction)
            direction = fresh
        return x

    def _times(self, x: Floats) -> Floats:
        out = self._process.adjoint(self._process.whiten(x))
        add_cellwise(out, self._curvature, x)
        return out

    def _precondition(self, r: Floats) -> Floats:
        levels, tau = np.split(np.ascontiguousarray(self.coarse.solve(np.concatenate([r[:-1].sum(0), r[-1]]))), 2)
        out = np.empty(r.shape)
        out[:-1], out[-1] = levels, tau
        add_cellwise(out, self._inverse_diagonal, r)
        return out
