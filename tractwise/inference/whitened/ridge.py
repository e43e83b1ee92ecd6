"""Coordinates in which the ridges between competing variances are short and straight.

The data fix the sum of two variances, such as the spatial and the independent one, far better than either. So on the
log scale the posterior is an L with two long arms. Polar coordinates of the sds straighten it, and put each arm's far
end at a finite angle, where a proposal cannot miss it. Their total can then be paired with a third variance.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.latent import Parameter, Role
from tractwise.linalg.compiled import kernel

_LEVELS, _SLOPES, _SOFTNESSES = np.linspace(-4, 4, 9), np.linspace(0, 1, 5), (2.0, 6.0)
_MOST_STAGES, _LEAST_GAIN = 4, 0.03  # in the mean log density of a normal that is fitted to the draws


class Stage(NamedTuple):
    """The log variances are level + slope theta[shape] + first_power theta[first], and second_power theta[second].

    They become an angle, whose tangent is exp(their difference / softness), and the log of their sum. With no softness,
    the stage instead turns a log sd and the log odds of a share into the logs of the two variances behind them.
    """

    first: int
    second: int
    first_power: float = 1.0
    second_power: float = 1.0
    softness: float = 0.0
    level: float = 0.0
    shape: int = 0
    slope: float = 0.0


class Ridge(NamedTuple):
    stages: Floats = np.zeros((0, len(Stage._fields)))

    def then(self, stage: Stage) -> "Ridge":
        return Ridge(np.vstack([self.stages, stage]))


def find(parameters: Sequence[Parameter], draws: Floats) -> Ridge:
    """The coordinates in which a normal distribution fits these draws of theta best."""
    sample, names = np.ascontiguousarray(draws[:: len(draws) // 300 + 1]), [own.name for own in parameters]
    powers = {k: float(own.variance_power) for k, own in enumerate(parameters) if own.variance_power}
    pairs = [(names.index(own.shapes), k) for k, own in enumerate(parameters) if own.shapes]
    shapes = {scale: k for scale, k in pairs if parameters[scale].role is Role.TAU}
    found = [_extended(Ridge(), sample, powers, shapes)]
    for sd, share in (pair for pair in pairs if pair[0] not in shapes):
        split = Ridge().then(Stage(sd, share))
        found.append(_extended(split, sample, dict(sorted((powers | {sd: 1.0, share: 1.0}).items())), shapes))
    return min(found, key=lambda ridge: _misfit(ridge, sample))


def _extended(ridge: Ridge, sample: Floats, powers: dict[int, float], shapes: dict[int, int]) -> Ridge:
    """Add the best stage, and then more for as long as they help."""
    least = np.inf
    while len(powers) > 1 and len(ridge.stages) < _MOST_STAGES:
        points, log_slopes = straighten(ridge, sample)
        misfit, stage = min(_best_stage(points, *pair, powers, shapes) for pair in itertools.combinations(powers, 2))
        if (misfit := misfit - log_slopes.mean()) > least - _LEAST_GAIN:
            break
        ridge, least = ridge.then(stage), misfit
        powers = {k: 1.0 if k == stage.second else power for k, power in powers.items() if k != stage.first}
        shapes = {k: shape for k, shape in shapes.items() if k != stage.second}
    return ridge


def _best_stage(
    points: Floats, first: int, second: int, powers: dict[int, float], shapes: dict[int, int]
) -> tuple[float, Stage]:
    """Its misfit, and the stage. The level, slope and softness are chosen in turn."""
    centre, shape = np.median(points, axis=0), shapes.get(first, first)
    balanced = powers[second] * centre[second] - powers[first] * centre[first]

    @functools.cache
    def tried(level: float, slope: float, softness: float) -> tuple[float, Stage]:
        level = balanced + level - slope * centre[shape]
        stage = Stage(first, second, powers[first], powers[second], softness, level, shape, slope)
        return _misfit(Ridge(np.array([stage], float)), points), stage

    choices = [_LEVELS, _SLOPES if first in shapes else [0.0], _SOFTNESSES]
    best = [0.0, choices[1][len(choices[1]) // 2], _SOFTNESSES[0]]
    for k in (0, 2, 1, 0):
        best[k] = min(choices[k], key=lambda value: tried(*best[:k], value, *best[k + 1 :]))
    return tried(*best)


def _misfit(ridge: Ridge, sample: Floats) -> float:
    points, log_slopes = straighten(ridge, sample)
    points -= points.mean(0)
    return float(np.linalg.slogdet(points.T @ points)[1] / 2 - log_slopes.mean())


@kernel
def straighten(ridge: Ridge, thetas: Floats) -> tuple[Floats, Floats]:
    """For each row, the new coordinates and their log Jacobian."""
    points, log_slopes = thetas.copy(), np.zeros(len(thetas))
    for stage in ridge.stages:
        first, second, softness = int(stage[0]), int(stage[1]), stage[4]
        constant = np.log(abs(stage[2] * stage[3]) / softness if softness else 2.0)
        for k in range(len(points)):
            point = points[k]
            if softness:
                a, b = _log_variances(stage, point)
                gap = (a - b) / softness
                point[first], point[second] = np.arctan(np.exp(gap)), np.logaddexp(a, b)
                log_slopes[k] += constant - np.logaddexp(gap, -gap)
            else:
                rest = 2 * point[first] - np.logaddexp(point[second], 0.0)
                point[first], point[second] = rest + point[second], rest
                log_slopes[k] += constant
    return points, log_slopes


@kernel
def bend(ridge: Ridge, point: Floats) -> Floats:
    """The inverse of `straighten` for one point; NaN if an angle is out of range."""
    theta = point.copy()
    for k in range(len(ridge.stages) - 1, -1, -1):
        stage = ridge.stages[k]
        first, second, softness = int(stage[0]), int(stage[1]), stage[4]
        a, b = theta[first], theta[second]
        if softness:
            gap = softness * np.log(np.tan(a)) if 0 < a < np.pi / 2 else np.nan
            rest = b - np.logaddexp(gap, 0.0)
            theta[first] = (rest + gap - stage[5] - stage[7] * theta[int(stage[6])]) / stage[2]
            theta[second] = rest / stage[3]
        else:
            theta[first], theta[second] = np.logaddexp(a, b) / 2, a - b
    return theta


@kernel
def _log_variances(stage: Floats, point: Floats) -> tuple[float, float]:
    first = stage[5] + stage[7] * point[int(stage[6])] + stage[2] * point[int(stage[0])]
    return first, stage[3] * point[int(stage[1])]
