"""The Markov chain on (theta, z): a Hamiltonian move of z, then a Metropolis-Hastings move of theta."""

from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.target import Target
from tractwise.inference.whitened.building import build
from tractwise.inference.whitened.expansion import Expansion
from tractwise.inference.whitened.frame import Point, locate, remainder
from tractwise.inference.whitened.proposal import Mixture, acceptance, propose
from tractwise.inference.whitened.solves import Frame
from tractwise.linalg.cholesky import storage
from tractwise.linalg.compiled import kernel, kernel_or_python, merged
from tractwise.linalg.vectors import add_multiple, dot

STATISTICS = ("acceptance_rate", "parameter_acceptance_rate")
_TURN = 0.54 * np.pi  # a little over a quarter, which makes up for the proposals that are refused
_EXACT: Any = np.True_  # a plain True would have `locate` compiled once more, for that literal
MOST_STEPS = 48
_MOST_WEIGHTED = 6  # steps. More are needed only where the density is steep, and even kicks are the more stable.
_CAREFUL_SHARE = 0.05  # of moves take much smaller steps, which frees a chain from a steep tail


class Tuning(NamedTuple):
    expansion: Expansion
    mixture: Mixture
    walk_share: float
    steps: int  # of the Hamiltonian move. It is even.


@kernel
def advance(
    likelihood: Any,
    target: Target,
    tuning: Tuning,
    frame: Frame,
    z: Floats,
    rng: np.random.Generator,
    thin: int,
    kept: Floats,
    statistics: Floats,
) -> None:
    """Run `thin` iterations for each row of `kept`.

    A row of `kept` is (x, e, theta), and one of `statistics` holds the mean chances of acceptance.
    """
    spare = storage(target.pattern)
    point = locate(likelihood, target, frame, z, _EXACT)
    for row in range(len(kept)):
        for _ in range(thin):
            point, chance = _move_latent(likelihood, target, tuning.steps, frame, point, rng)
            statistics[row, 0] += chance / thin
            if len(frame.theta) == 0:
                continue
            proposed, correction = propose(tuning.mixture, frame.theta, rng.random() < tuning.walk_share, rng)
            if np.isnan(correction):
                continue
            there = build(likelihood, target, tuning.expansion, proposed, spare)
            moved = locate(likelihood, target, there, point.z, _EXACT)
            chance = acceptance(moved.log_density - point.log_density + correction)
            statistics[row, 1] += chance / thin
            if rng.random() < chance:
                frame, point, spare = there, moved, frame.factor
        kept[row] = 0.0
        add_multiple(kept[row, : len(point.latent)], 1.0, point.latent)
        add_multiple(kept[row, len(point.latent) :], 1.0, frame.theta)


@merged
def _move_latent(
    likelihood: Any, target: Target, usual: int, frame: Frame, start: Point, rng: np.random.Generator
) -> tuple[Point, float]:
    """Rotate exactly under N(0, I) for about a quarter turn, kicking with the remainder between steps."""
    steps = 3 * usual if rng.random() < _CAREFUL_SHARE else usual
    angle = _TURN / steps * (0.85 + 0.3 * rng.random())
    cosine, sine, steps = np.cos(angle), np.sin(angle), min(steps, MOST_STEPS)
    outer, middle = _kicks(angle) if steps <= _MOST_WEIGHTED else (angle / 2, angle)
    point, momentum = start, np.empty(len(start.z))
    for i in range(len(momentum)):
        momentum[i] = rng.standard_normal()
    gain = dot(momentum, momentum) / 2 - start.log_density
    for step in range(steps + 1):
        weight = middle if step % 2 else 2 * outer if 0 < step < steps else outer
        add_multiple(momentum, weight, remainder(target, frame, point))
        if step < steps:
            z, before = np.empty(len(momentum)), point.z
            for i in range(len(z)):
                z[i], momentum[i] = cosine * before[i] + sine * momentum[i], cosine * momentum[i] - sine * before[i]
            point = locate(likelihood, target, frame, z, step == steps - 1)
    chance = acceptance(gain + point.log_density - dot(momentum, momentum) / 2)
    return (point if rng.random() < chance else start), chance


@kernel_or_python
def _kicks(angle: float) -> tuple[float, float]:
    """The weights at the ends and at the middle of two steps, which are near Simpson's.

    The remainder is mostly cubic, so it varies along the turn as waves of one and three cycles. These weights integrate
    both exactly, and the energy's error is of second order. So the steps need not shrink as the map grows.
    """
    outer = (np.sin(angle) - np.sin(3 * angle) / 3) / (np.cos(angle) - np.cos(3 * angle))
    return outer, 2 * (np.sin(angle) - outer * np.cos(angle))
