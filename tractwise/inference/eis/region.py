"""Where the parameters may go, and Newton steps that stay there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import eigs

from tractwise.arrays import Flags, Floats
from tractwise.inference.eis.counts import BETA, KAPPA, RHO, Counts

LEAST_SIGMA, MOST_RHO = 1e-3, 0.999
_LOWER = np.array([-2, -MOST_RHO, *np.log([LEAST_SIGMA] * 4)])
_UPPER = np.array([2, MOST_RHO, *np.log([100] * 4)])
_LONGEST_STEP = np.array([0.15, 0.15, 0.6, 0.6, 0.6, 0.6])


@dataclass(frozen=True, eq=False)
class Region:
    counts: Counts
    free: Flags

    def max_eigenvalue(self, kappa: float, rho: float) -> float:
        """Of kappa (I - rho W)^-1 (eq. 5); below one, the process is stationary."""
        edge = 0.0 if len(self.counts.W.value) == 0 else 1.0 if rho >= 0 else min(self._least_of_W, 0)
        return abs(kappa) / (1 - rho * edge)

    def at_bound(self, at: Floats) -> Flags:
        touching = (at[:BETA] <= _LOWER + 1e-9) | (at[:BETA] >= _UPPER - 1e-9)
        return self.free & np.pad(touching, (0, len(at) - BETA))

    def step(self, at: Floats, score: Floats, information: Floats) -> tuple[Floats, float]:
        """A Newton step that is short enough to trust, and the squared distance to the maximum in standard errors."""
        step, outwards = self._boxed(at, score, information), np.zeros(len(at))
        outwards[[KAPPA, RHO]] = np.sign(at[KAPPA] + step[KAPPA]), at[RHO] + step[RHO] >= 0 or -1
        loose = self.free & ~(self.at_bound(at) & (np.abs(step) < 1e-9))
        covariance = inverse(information, loose)
        for stiffness in 2.0 ** np.arange(-2, 40) / (outwards @ covariance @ outwards + 1e-300):
            if self._allows(at, step):
                break
            step = self._boxed(at, score, information + stiffness * np.outer(outwards, outwards))
        return self.shortened(at, step), float(score @ covariance @ score)

    def shortened(self, at: Floats, step: Floats) -> Floats:
        return next(
            (share * step for share in 0.7 ** np.arange(40) if self._allows(at, share * step)), np.zeros(len(at))
        )

    def _allows(self, at: Floats, step: Floats) -> bool:
        """Whether the process is kept from exploding, or kept stationary where the start needs that."""
        now = self.max_eigenvalue(at[KAPPA], at[RHO])
        limit = min((2 + now) / 3, 0.9999) if self.counts.needs_stationarity else 1 + 8 / len(self.counts.y)
        return bool(np.isfinite(step).all()) and self.max_eigenvalue(*(at + step)[[KAPPA, RHO]]) <= max(limit, now)

    def _boxed(self, at: Floats, score: Floats, information: Floats) -> Floats:
        """Pin the parameter that oversteps its limit most, and solve again for the others."""
        lower = np.maximum(_LOWER - at[:BETA], -_LONGEST_STEP)
        upper = np.minimum(_UPPER - at[:BETA], _LONGEST_STEP)
        step, moving = np.zeros(len(at)), self.free.copy()
        for _ in range(BETA + 1):
            step[moving] = 0
            step += inverse(information, moving) @ (score - information @ step)
            limited = np.clip(step[:BETA], lower, upper)
            excess = np.abs(step[:BETA] - limited) / _LONGEST_STEP * moving[:BETA]
            if not excess.max() > 0:
                break
            step[excess.argmax()], moving[excess.argmax()] = limited[excess.argmax()], False
        return step

    @cached_property
    def _least_of_W(self) -> float:
        W = self.counts.W.matrix()
        if W.shape[0] <= 400:
            return float(np.linalg.eigvals(W.toarray()).real.min())
        return float(eigs(W, 1, which="SR", v0=np.cos(np.arange(W.shape[0])), tol=1e-6)[0][0].real)


def max_eigenvalue(counts: Counts, kappa: float, rho: float) -> float:
    return Region(counts, np.zeros(0, bool)).max_eigenvalue(kappa, rho)


def inverse(matrix: Floats, chosen: Flags) -> Floats:
    """The inverse of the chosen rows and columns, with zeros in the others. A flat direction gets a huge variance."""
    block, out = np.ix_(chosen, chosen), np.zeros(matrix.shape)
    scale = np.sqrt(np.abs(np.diag(matrix[block]))) + 1e-150
    scales = np.outer(scale, scale)
    out[block] = np.linalg.inv(matrix[block] / scales + 1e-13 * np.eye(len(scale))) / scales
    return out
