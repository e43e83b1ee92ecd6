"""Fisher scoring on the approximate likelihood of `propagation`. It starts every fit, and is all of a large one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import KAPPA, RHO, Counts
from tractwise.inference.eis.propagation import Approximation
from tractwise.inference.eis.region import Region

_MOST_STEPS = 80
_NEARBY = 100  # a squared distance in standard errors


class Summit(NamedTuple):
    approximation: Approximation
    information: Floats  # as the climb has corrected it
    reached: bool
    gain: float = 0.0  # that one more step would bring


def starting_values(counts: Counts, held: Floats) -> Floats:
    """`held` gives the parameters before the coefficients, and is NaN where they are free."""
    lag = min(0.25, max(1 - np.nansum(np.abs(held[[KAPPA, RHO]])), 0) / 3)
    own = np.where(np.isnan(held), [lag, lag, *np.log([0.3, 0.25, 0.3, 0.05])], held)
    return np.concatenate([own, resting_coefficients(counts, own)])


def resting_coefficients(counts: Counts, own: Floats) -> Floats:
    """Those at which a process with this kappa and rho stays near the counts."""
    state = counts.rough_state()
    drift = (1 - own[KAPPA]) * state - own[RHO] * (counts.W.matrix() @ state.T).T
    beta = np.linalg.lstsq(counts.X.reshape(state.size, -1), drift.ravel())[0]
    if counts.unconditional:
        beta[-1] = own[KAPPA] / (1 - own[RHO]) * state.mean()
    return beta


def climb(
    now: Approximation,
    region: Region,
    tolerance: float,
    on_step: Callable[[], None],
    until: Callable[[Floats], bool] | None = None,
) -> Summit:
    """Sites and parameters move together, to the maximum or `until` the parameters are of no more interest.

    The expected information can be far from the observed, and steps then creep or cycle. So near the maximum
    it is corrected by Powell's damped BFGS update, in coordinates where it is the identity.
    """
    free, block = region.free, np.ix_(region.free, region.free)
    correction, last = np.eye(free.sum()), None
    for _ in range(_MOST_STEPS):
        at, information = now.process.at, now.information.copy()
        own = np.diag(information[block])  # zero for rho if no area has a neighbour
        root = np.linalg.cholesky(information[block] + 1e-12 * np.diag(np.where(own > 0, own, 1)))
        if last is not None:
            moved, fallen = (at - last[0])[free], (last[1] - now.score)[free]
            correction = _corrected(correction, root.T @ moved, np.linalg.solve(root, fallen))
        information[block] = root @ correction @ root.T
        step, distance = region.step(at, now.score, information)
        on_step()
        if distance < tolerance and now.updated(at).unrest(now) < 100 * tolerance:
            return Summit(now, information, True, float(step @ now.score - step @ information @ step / 2))
        for share in (1, 0.3, 0.1, 0.02):
            following = now.updated(at + share * step)
            if until and until(following.process.at):
                return Summit(following, information, False)
            if (now.score + following.score) @ step * share / 2 > -0.05:  # the gain, by the trapezoid rule
                break
        if not np.isfinite(following.score).all():
            break
        now, last = following, (at, now.score) if distance < _NEARBY else None
    return Summit(now, information, False)


def _corrected(curvature: Floats, moved: Floats, fallen: Floats) -> Floats:
    predicted = curvature @ moved
    expected, seen = moved @ predicted, moved @ fallen
    if not expected > 1e-12:
        return curvature
    trust = 1.0 if seen >= 0.3 * expected else 0.7 * expected / (expected - seen)
    fallen = trust * fallen + (1 - trust) * predicted
    updated = curvature - np.outer(predicted, predicted) / expected + np.outer(fallen, fallen) / (moved @ fallen)
    values, vectors = np.linalg.eigh(updated)
    return vectors * np.clip(values, 0.01, 20) @ vectors.T
