"""Other peaks of the approximate likelihood, and profile intervals for kappa and rho.

A lasting state and large area effects both make an area's counts persist. In a short or sparse panel the likelihood
can be flat between the two explanations, or have a peak for each.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis import finish_iterative
from tractwise.inference.eis.counts import BETA, KAPPA, RHO, TAU
from tractwise.inference.eis.region import LEAST_SIGMA, Region, inverse
from tractwise.inference.eis.scoring import Summit, climb, resting_coefficients
from tractwise.inference.eis.solvers import Direct

_WEAK = 0.07  # the error of kappa or rho above which its likelihood is not taken to be quadratic
_SAME_PEAK = 0.15  # in kappa
_EDGE = 0.98  # of rho, and of a stationary start's largest eigenvalue, where a profile ends
_CUTOFF, _FAR = 1.959964, 2.6  # roots of the deviance: where an interval ends, and where a walk does
_ROUGH = 0.3  # a squared distance from a profile's point, in standard errors, that one step's gain accounts for


def outlasts(kappa: float, periods: int) -> bool:
    """Whether a shock fades so little within the panel that it looks like an area's own effect."""
    return bool(0.6 < kappa < 1 and periods * (1 - kappa) < 3)


@dataclass(frozen=True, eq=False)
class Landscape:
    region: Region
    tolerance: float
    seed: int
    on_step: Callable[[], None]

    def peaks(self, first: Summit) -> list[Summit]:
        """This peak, and any other that is reached from the far end of the ridge. The highest is first."""
        at = first.approximation.process.at
        if not self.region.free[KAPPA]:
            return [first]
        starts = [0.85 if at[KAPPA] < 0.55 else 0.15, *[-0.6] * bool(self._is_weak(first) and at[KAPPA] > -0.3)]
        found = [first]
        for kappa in starts:
            known = np.array([own.approximation.process.at[KAPPA] for own in found if own.reached])

            def is_back(at: Floats, known: Floats = known) -> bool:
                return bool((np.abs(at[KAPPA] - known) < _SAME_PEAK).any())

            if (start := self._moved(at, KAPPA, kappa, 0.9)) is not None:
                start[TAU:BETA] = np.where(self.region.at_bound(at)[TAU:BETA], np.log(0.1), start[TAU:BETA])
                other = self._climb(first, start, self.region, self.tolerance, is_back)
                found += [other] if other and not is_back(other.approximation.process.at) else []
        return sorted(found, key=lambda own: -self._height(own)) if len(found) > 1 else found

    def intervals(self, peaks: list[Summit]) -> tuple[Summit, Floats]:
        """The highest peak, which a profile may find, and the bounds of kappa and rho: NaN where none is needed."""
        bounds = np.full((2, 2), np.nan)
        for _ in range(3):
            best = peaks[0]
            if len(peaks) == 1 and not self._is_weak(best):
                break
            top = self._height(best)
            rivals = [own for own in peaks if 2 * (top - self._height(own)) < _CUTOFF**2]
            walks = {k: self._profile(rivals, k, top) for k in (KAPPA, RHO) if self.region.free[k]}
            points = [point for walk in walks.values() for point in walk[1]]
            height, highest = max(points, key=lambda point: point[0], default=(top, best))
            for k, (ends, _) in walks.items():
                bounds[k] = ends
            if height < top + 0.1:
                break
            higher = self._climb(highest, highest.approximation.process.at, self.region, self.tolerance)
            if higher is None or self._height(higher) < top + 0.05:
                break
            peaks = [higher, *peaks]
        return peaks[0], bounds

    def _profile(self, peaks: list[Summit], k: int, top: float) -> tuple[list[float], list[tuple[float, Summit]]]:
        """Walk outwards from the outermost peaks. Gives the interval, and the highest point on each side."""
        ends, highest = [], []
        held = replace(self.region, free=self.region.free & (np.arange(len(self.region.free)) != k))
        for side in (-1, 1):
            now = peak = max(peaks, key=lambda own: side * own.approximation.process.at[k])
            stride = np.clip(1.1 * self._errors(now)[k], 0.03, 0.2)
            value, height = now.approximation.process.at[k], self._height(now)
            end, root, best = np.nan, np.sqrt(2 * max(top - height, 0)), (height, now)
            while root < _FAR:
                at = now.approximation.process.at
                tries = (self._moved(at, k, value + side * share * stride, self._edge) for share in (1, 0.5, 0.25))
                start = next((own for own in tries if own is not None), None)
                if start is None or (following := self._climb(now, start, held, _ROUGH)) is None:
                    if root <= _CUTOFF:  # the interval runs to the end of the range
                        whole = self.region.free[1 - k] and abs(value) < 1 and self._edge < 1 and start is None
                        end = side if whole else value if now is not peak else np.nan
                    break
                height = self._height(following)
                further = np.sqrt(2 * max(top - height, 0))
                if root <= _CUTOFF < further:
                    end = value + (start[k] - value) * (_CUTOFF - root) / (further - root)
                stride = np.clip(stride * 1.1 / max(further - root, 0.6), 0.02, 0.2)
                now, value, root = following, start[k], further
                best = max(best, (height, now), key=lambda point: point[0])
            ends.append(end)
            highest.append(best)
        return ends, highest

    @property
    def _edge(self) -> float:
        counts = self.region.counts
        return _EDGE if counts.needs_stationarity else 1 + 8 / len(counts.y)

    def _moved(self, at: Floats, k: int, value: float, edge: float) -> Floats | None:
        """With another kappa or rho, and the same long run. None if that takes the largest eigenvalue past `edge`."""
        region, moved = self.region, at.copy()
        moved[k] = value
        for _ in range(20 * int(region.free[1 - k])):
            if region.max_eigenvalue(*moved[:TAU]) > edge or moved[RHO] > _EDGE:
                moved[1 - k] *= 0.8
        if abs(value) > edge or abs(moved[RHO]) > _EDGE or not 0 <= region.max_eigenvalue(*moved[:TAU]) <= edge:
            return None
        moved[BETA:] += resting_coefficients(region.counts, moved) - resting_coefficients(region.counts, at)
        if region.free[TAU] and max(at[KAPPA], moved[KAPPA]) < 1:
            moved[TAU] = max(at[TAU] + np.log((1 - moved[KAPPA]) / (1 - at[KAPPA])), np.log(LEAST_SIGMA))
        return moved

    def _climb(
        self,
        near: Summit,
        start: Floats,
        region: Region,
        tolerance: float,
        until: Callable[[Floats], bool] | None = None,
    ) -> Summit | None:
        """None if it breaks down, which a far start may do with no harm to the fit."""
        try:
            found = climb(near.approximation.updated(start), region, tolerance, self.on_step, until)
        except np.linalg.LinAlgError:
            return None
        return found if np.isfinite(found.approximation.log_kernel) else None

    def _height(self, summit: Summit) -> float:
        approximation, rest = summit.approximation, summit.gain if summit.reached else 0
        if isinstance(solver := approximation.solver, Direct):
            return approximation.log_kernel - solver.log_determinant_ratio / 2 + rest
        return finish_iterative.likelihood(approximation, self.seed).log + rest

    def _errors(self, summit: Summit) -> Floats:
        approximation = summit.approximation
        moving = self.region.free & ~self.region.at_bound(approximation.process.at)
        return np.sqrt(np.abs(np.diag(inverse(approximation.information, moving))[:TAU]))

    def _is_weak(self, summit: Summit) -> bool:
        at = summit.approximation.process.at
        return bool(self._errors(summit).max() > _WEAK) or outlasts(at[KAPPA], len(self.region.counts.y))
