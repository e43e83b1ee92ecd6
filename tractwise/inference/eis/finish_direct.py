"""Maximum likelihood on the EIS estimate itself, by Newton's method on the observed information."""

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import BETA, cells
from tractwise.inference.eis.likelihood import Evaluation, common_numbers
from tractwise.inference.eis.maximum import Maximum, Search, States, whitening_steps, with_observed
from tractwise.inference.eis.propagation import Map
from tractwise.inference.eis.region import Region, inverse
from tractwise.inference.eis.scoring import Summit

_NEAR = 0.12**2  # the squared distance from the maximum, in standard errors, within which Newton needs one step
_NEAR_FOR_FORECASTS = 0.3**2
_STALE = 0.2**2  # that from where the information was measured at which to measure it again
_MOST_STEPS = 30


def finish(summit: Summit, region: Region, search: Search) -> Maximum:
    counts, (approximation, information, *_) = region.counts, summit
    guess = cells(approximation.mean), approximation.variance
    noise = common_numbers(counts, search.draws, search.seed)
    point = Evaluation(counts, noise, search.simulate, approximation.process.at, guess)
    expected, curved, measured_at, reached = approximation.information, True, None, False
    for number in range(_MOST_STEPS):
        # The information is dear, so it waits until the maximum is near, unless the search makes no headway.
        step, distance = region.step(point.at, point.gradient, information)
        wanted = (search.errors and distance < _STALE) or number > 2
        if wanted and (measured_at is None or _square(point.at - measured_at, information) > _STALE):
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
    states = States(point.states(), point.weights.ravel())
    return Maximum(at, covariance, noise, at_bound, reached, curved, likelihood, states)


def _square(step: Floats, information: Floats) -> float:
    return float(step @ information @ step)


def _uphill(point: Evaluation, step: Floats) -> Evaluation | None:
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
