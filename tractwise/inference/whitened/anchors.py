"""Finding the anchor at one theta: the mean, sd and skew of the posterior of x and e."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.interrupts import heed
from tractwise.inference.predictor import spread
from tractwise.inference.target import NOISE, Target
from tractwise.inference.whitened.building import build
from tractwise.inference.whitened.expansion import Anchor, Expansion, around
from tractwise.inference.whitened.frame import colour, eta_of
from tractwise.inference.whitened.solves import Frame
from tractwise.inference.whitened.warp import mean_rise
from tractwise.linalg.cholesky import storage
from tractwise.linalg.compiled import kernel
from tractwise.linalg.vectors import add_multiple, dot

_DRAWS = 32  # from which the variances are taken. Every theta has the same ones, so their error hardly moves with it.
_REFINEMENTS = 3
_ROUND, _MOST_STEPS = 40, 200
_WIDEST, _MOST_SKEW = 2.0, 0.2  # of eta's sd, and of the skew times an entry's sd


@dataclass(frozen=True)
class Anchoring:
    likelihood: Any
    target: Target

    def frame(self, expansion: Expansion, theta: Floats) -> Frame:
        heed()
        return build(self.likelihood, self.target, expansion, theta.copy(), storage(self.target.pattern))

    def held(self, anchor: Anchor) -> Expansion:
        """Far from its anchor, a frame needs conjugate gradients to find its mean with any but the true factor."""
        is_rough = self.target.pattern.incomplete or len(self.target.rotation.spans) > 0
        return around(self.target, anchor, _REFINEMENTS * is_rough)

    def settled(self, anchor: Anchor, theta: Floats, tolerance: float = 0.05) -> tuple[Anchor, Frame]:
        """Moved to the mode by Newton steps of bounded length, with the last frame on the way."""
        target, limit, before = self.target, 1.0, np.full(len(anchor.gap), np.inf)
        here, origin = eta_of(target, anchor.centre) + anchor.gap, np.zeros(target.free + target.errors)
        for iteration in range(1, _MOST_STEPS + 1):
            frame = self.frame(self.held(anchor), theta)
            centre = anchor.centre + np.nan_to_num(colour(target, frame, origin, 1.0)[0], posinf=0, neginf=0)
            mode = eta_of(target, centre)
            # A mode that stays where it was is right, however far off: a normal outcome's does.
            here = mode if np.abs(mode - before).max() < 1e-3 else here + np.clip(mode - here, -limit, limit)
            step = np.abs(mode - eta_of(target, anchor.centre) - anchor.gap).max()
            anchor, before, limit = anchor._replace(centre=centre, gap=here - mode), mode, 0.9 ** (iteration % _ROUND)
            # A huge count can put the mode beyond the reach of one round of ever shorter steps.
            if step < (tolerance if iteration % _ROUND else 0.5):
                break
        return anchor, frame

    def found(self, anchor: Anchor, theta: Floats) -> Anchor | None:
        """From the anchor of a theta nearby, or None if the frame fails there."""
        target = self.target
        anchor, frame = self.settled(anchor, theta, 0.2)
        variance, eta_variance, shared = self._moments(frame)
        if not np.isfinite(frame.constant + variance.sum()):
            return None
        anchor = anchor._replace(variance=variance, sd=np.minimum(np.sqrt(eta_variance), _WIDEST))
        anchor, frame = self.settled(anchor, theta, 0.2)
        # The skew that best cancels the likelihood's cubic term, by least squares under the frame.
        cubic, own = -frame.steepening / (4 * anchor.sd + 1e-300), target.predictor
        stiffness = np.append(frame.prior[target.prior.diagonal], np.full(target.errors, frame.natural[NOISE] ** -2))
        precision, pulled = stiffness.copy(), np.zeros(len(variance))
        for slot, loading, covariance in zip(own.slots, own.loadings, shared, strict=False):
            precision += np.bincount(slot, loading**2 * frame.curvature, len(variance))
            pulled += np.bincount(slot, loading * cubic * covariance**2, len(variance))
        precision[target.size :] = frame.error_sd**-2
        pulled[target.size :] = (cubic * shared[-1] ** 2)[: target.errors]
        most = _MOST_SKEW / np.sqrt(variance + 1e-300)
        skew = np.clip(pulled / (variance * (variance * precision + 2) + 1e-300), -most, most) * target.warped
        anchor = anchor._replace(skew=skew, lift=mean_rise(skew, variance), stiffness=stiffness, precision=precision)
        return anchor if all(np.isfinite(values).all() for values in anchor) else None

    def _moments(self, frame: Frame) -> tuple[Floats, Floats, Floats]:
        """The variances of (x, e) and of eta, and each eta's covariance with its entry in each slot and with its e.

        An entry that is bent is taken with the level.
        """
        target, rows = self.target, len(self.target.offset)
        sums = np.zeros(len(frame.centre)), np.zeros(rows), np.zeros((len(target.predictor.slots) + 1, rows))
        for signs in self.signs:
            _add_moments(target, colour(target, frame, signs.astype(float), 0.0)[0], *sums)
        return sums[0] / _DRAWS, sums[1] / _DRAWS, sums[2] / _DRAWS

    @cached_property
    def signs(self) -> np.ndarray:
        """Plus or minus one, which gives variances with less noise than normal draws do."""
        shape = _DRAWS, self.target.free + self.target.errors
        return 2 * np.random.default_rng(0).integers(2, size=shape, dtype=np.int8) - 1


@kernel
def _add_moments(target: Target, way: Floats, squares: Floats, eta_squares: Floats, shared: Floats) -> None:
    eta, slots, errors = spread(target.predictor, way), target.predictor.slots, way[target.size :]
    for i in range(len(errors)):
        eta[i] += errors[i]
        shared[len(slots), i] += eta[i] * errors[i]
    add_multiple(way[: target.size], dot(target.level, way), target.warped)
    for i in range(len(way)):
        squares[i] += way[i] * way[i]
    for i in range(len(eta)):
        eta_squares[i] += eta[i] * eta[i]
    for s in range(len(slots)):
        for i in range(len(eta)):
            shared[s, i] += eta[i] * way[slots[s, i]]
