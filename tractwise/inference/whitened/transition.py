"""The Markov chain on (theta, z): a Hamiltonian move of z, then a Metropolis-Hastings move of theta."""

from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.target import Target
from tractwise.inference.whitened.expansion import Expansion
from tractwise.inference.whitened.frame import Frame, Point, build, locate, remainder
from tractwise.inference.whitened.proposal import Mixture, acceptance, propose
from tractwise.linalg.borrowing import borrowed
from tractwise.linalg.cholesky import storage
from tractwise.linalg.compiled import kernel

STATISTICS = ("acceptance_rate", "parameter_acceptance_rate")
QUARTER_TURN = np.pi / 2
MOST_STEPS = 48
_CAREFUL_SHARE = 0.1  # of moves take much smaller steps, which frees a chain from a steep tail


class Tuning(NamedTuple):
    expansion: Expansion
    mixture: Mixture
    walk_share: float
    angle: float  # of one Hamiltonian step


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
    target, tuning = borrowed(target), borrowed(tuning)
    spare = storage(target.pattern)
    point = locate(likelihood, target, frame, z, True)
    for row in range(len(kept)):
        for _ in range(thin):
            point, chance = _move_latent(likelihood, target, tuning, frame, point, rng)
            statistics[row, 0] += chance / thin
            if len(frame.theta) == 0:
                continue
            proposed, correction = propose(tuning.mixture, frame.theta, rng.random() < tuning.walk_share, rng)
            if np.isnan(correction):
                continue
            there = build(likelihood, target, tuning.expansion, proposed, spare)
            moved = locate(likelihood, target, there, point.z, True)
            chance = acceptance(moved.log_density - point.log_density + correction)
            statistics[row, 1] += chance / thin
            if rng.random() < chance:
                frame, point, spare = there, moved, frame.factor
        column = 0
        for part in (point.x, point.e, frame.theta):
            for value in part:
                kept[row, column] = value
                column += 1


@kernel
def _move_latent(
    likelihood: Any, target: Target, tuning: Tuning, frame: Frame, start: Point, rng: np.random.Generator
) -> tuple[Point, float]:
    """Rotate exactly under N(0, I) for about a quarter turn, kicking with the remainder between steps."""
    longest = tuning.angle / 3 if rng.random() < _CAREFUL_SHARE else tuning.angle
    steps = min(int(np.ceil(QUARTER_TURN / longest)), MOST_STEPS)
    angle = min(QUARTER_TURN / steps, longest) * (0.85 + 0.3 * rng.random())
    cosine, sine = np.cos(angle), np.sin(angle)
    point, momentum, gain = start, np.empty(len(start.z)), -start.log_density
    kick = remainder(target, tuning.expansion, frame, point)
    for i in range(len(momentum)):
        momentum[i] = rng.standard_normal()
        gain += momentum[i] ** 2 / 2
    for step in range(steps):
        z, push = np.empty(len(momentum)), angle if step else angle / 2
        for i in range(len(z)):
            kicked = momentum[i] + push * kick[i]
            z[i], momentum[i] = cosine * point.z[i] + sine * kicked, cosine * kicked - sine * point.z[i]
        point = locate(likelihood, target, frame, z, step == steps - 1)
        kick = remainder(target, tuning.expansion, frame, point)
    for i in range(len(momentum)):
        gain -= (momentum[i] + angle / 2 * kick[i]) ** 2 / 2
    chance = acceptance(gain + point.log_density)
    return (point if rng.random() < chance else start), chance
