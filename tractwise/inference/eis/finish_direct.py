"""Maximum likelihood on the EIS estimate itself, by Newton's method on the observed information."""

from collections.abc import Callable

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import BETA, TAU, cells
from tractwise.inference.eis.draws import BATCH
from tractwise.inference.eis.likelihood import Evaluation, common_numbers
from tractwise.inference.eis.maximum import Maximum, Search, States, whitening_steps, with_observed
from tractwise.inference.eis.parallel import ParallelEvaluation, ahead
from tractwise.inference.eis.propagation import Approximation, Map
from tractwise.inference.eis.region import Region, inverse
from tractwise.inference.eis.scoring import Summit
from tractwise.inference.interrupts import heed

_NEAR = 0.12**2  # the squared distance from the maximum, in standard errors, within which Newton needs one step
_NEAR_FOR_FORECASTS = 0.3**2
_TRUSTED = 1.0  # that within which a step is taken without a look at the likelihood
# Those within which a first rough step, and a later one, is the last. A long first one tells of poor information.
_ONLY_STEP, _LAST_STEP = 0.25**2, 0.1**2
_SAME_INFORMATION = 0.002  # a move in kappa or rho; on a ridge, a longer one changes the errors by a percent or more
_MOST_STEPS, _MOST_ROUGH_STEPS = 30, 4
_ROUGH_SITES = 0.1  # the tolerance of a rough step's EIS density
_ROUGH_DRAWS = 8  # the effective draws that a rough step needs


def begin(summit: Summit, region: Region, search: Search) -> Callable[[], Maximum]:
    """Start on the work that needs only one core, and give the function that finishes the search."""
    first = ahead(summit.approximation.map, lambda: _first_point(summit, region, search))
    return lambda: _finish(*first(), summit.approximation, region, search)


def _first_point(summit: Summit, region: Region, search: Search) -> tuple[ParallelEvaluation, Floats]:
    """Where rough steps from the summit end, and the information as they have corrected it.

    They use one batch of draws, and take out the probes' noise. One evaluation with all the draws is then often enough.
    """
    counts, (now, information, *_), last = region.counts, summit, None
    at, guess = now.process.at, (cells(now.mean), now.variance)
    noise = common_numbers(counts, search.draws, search.seed)
    for _ in range(_MOST_ROUGH_STEPS * search.errors):  # a forecast need not come so near
        heed()
        rough = Evaluation(counts, noise[:BATCH], False, at, guess, _ROUGH_SITES)
        gradient = rough.estimate.gradient
        if last is not None:
            information = _with_secant(information, at - last.at, last.estimate.gradient - gradient)
        step, distance = region.step(at, gradient, information)
        if not (rough.likelihood.effective_draws > _ROUGH_DRAWS and 0 <= distance < _TRUSTED):
            break
        at, guess = at + step, rough.moved(at + step).guess
        if distance < (_ONLY_STEP if last is None else _LAST_STEP):
            break
        last = rough
    return ParallelEvaluation(counts, noise, search.simulate, at, guess, map=now.map).prepared(), information


def _with_secant(information: Floats, moved: Floats, fallen: Floats) -> Floats:
    """The BFGS update, unless the likelihood is hardly curved along the move."""
    predicted = information @ moved
    expected, seen = moved @ predicted, moved @ fallen
    if not seen > 0.1 * expected > 0:
        return information
    return information + np.outer(fallen, fallen) / seen - np.outer(predicted, predicted) / expected


def _finish(
    first: ParallelEvaluation, information: Floats, approximation: Approximation, region: Region, search: Search
) -> Maximum:
    _ = first.estimate  # which fills the pool; the gradient that follows leaves a core free
    point, first_states = first, ahead(approximation.map, first.states)
    step, distance = region.step(point.at, point.gradient, information)
    if search.errors and distance < _NEAR and np.abs(step[:TAU]).max() > _SAME_INFORMATION:
        point = _uphill(point, step) or point
    expected, curved, measured_at, reached = approximation.information, True, None, False
    for number in range(_MOST_STEPS):
        # The information is dear, so it waits until the maximum is near, unless the search makes no headway.
        step, distance = region.step(point.at, point.gradient, information)
        wanted = (search.errors and distance < _NEAR) or number > 2
        if wanted and (measured_at is None or _square(point.at - measured_at, information) > _NEAR):
            (information, curved), measured_at = observed(point, expected, region, approximation.map), point.at
            step, distance = region.step(point.at, point.gradient, information)
        if reached := distance < (_NEAR if search.errors else _NEAR_FOR_FORECASTS):
            break
        if (better := _uphill(point, step)) is None:
            break
        point = better
    at, at_bound, likelihood = point.at, region.at_bound(point.at), point.likelihood
    if reached and search.errors and curved and (region.at_bound(at + step) == at_bound).all():
        # So short a step lands within a few thousandths of a standard error, and needs no evaluation.
        gain = point.gradient @ step - _square(step, information) / 2
        at, likelihood = at + step, likelihood._replace(log=float(likelihood.log + gain))
    covariance = inverse(information, region.free & ~at_bound)
    noise = covariance @ point.gradient_noise(approximation.map) @ covariance if search.errors else np.nan * covariance
    states = States(first_states() if point is first else point.states(), point.weights.ravel())
    return Maximum(at, covariance, noise, at_bound, reached, curved, likelihood, states)


def _square(step: Floats, information: Floats) -> float:
    return float(step @ information @ step)


def _uphill(point: ParallelEvaluation, step: Floats) -> ParallelEvaluation | None:
    for share in (1, 0.4, 0.1, 0.02):
        trial = point.moved(point.at + share * step)
        # The simulated regressions' gradient holds the sites fixed, so its root lies just beside the peak.
        if trial.estimate.value > point.estimate.value - (0.05 if point.simulate else 1e-4):
            return trial
    return None


def observed(point: Evaluation, expected: Floats, region: Region, map: Map) -> tuple[Floats, bool]:
    moving = region.free & ~region.at_bound(point.at)
    steps = whitening_steps(expected, moving)
    lengths = 1e-3 / np.maximum(np.abs(steps[:, :BETA]).max(1, keepdims=True), 1)
    here, *there = map(point.gradient_nearby, [np.zeros(len(moving)), *(lengths * steps)])
    return with_observed(expected, moving, steps, (here - np.array(there)) / lengths @ steps.T)
