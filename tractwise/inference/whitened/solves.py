"""A frame's factor at work: solves with it, and the mean of a quadratic that it only approximates."""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.predictor import gather, spread
from tractwise.inference.rotation import prior_times, to_modes, to_periods
from tractwise.inference.target import Target
from tractwise.inference.whitened.expansion import Expansion
from tractwise.inference.whitened.low_rank import FORWARD, TRANSPOSE, Turn, apply_turn
from tractwise.linalg.cholesky import backward, forward, transpose_times
from tractwise.linalg.compiled import kernel
from tractwise.linalg.constraints import Forbidden, project
from tractwise.linalg.vectors import dot


class Frame(NamedTuple):
    """The Gaussian approximation at one theta."""

    theta: Floats
    natural: Floats
    constant: float  # the terms in theta alone, and the Jacobian
    factor: Floats
    shift: Floats  # L' m
    linear: Floats  # the approximate score is linear - curvature * (eta - offset)
    curvature: Floats
    bend: Floats  # the curvature once e is integrated out
    error_sd: Floats  # of e, given x
    turn: Turn  # T, for dense weights
    forbidden: Forbidden


@kernel
def refined_mean(target: Target, expansion: Expansion, frame: Frame, gradient: Floats) -> Floats:
    """L' m, by conjugate gradients from the expansion's centre. Any rule in theta alone leaves the sampler exact."""
    _add_multiple(gradient, -1.0, precision_times(target, expansion, frame, expansion.centre))
    shift, left = to_modes(target.rotation, expansion.centre, target.free), pull_back(target, frame, gradient)
    transpose_times(target.pattern, frame.factor, shift)
    direction, before = np.zeros(len(left)), np.inf
    for step in range(expansion.refinements):
        project(target.constraints, frame.forbidden, left)
        squares = dot(left, left) + 1e-300
        kept, before = squares / before, squares
        for i in range(len(left)):
            direction[i] = left[i] + kept * direction[i]
        x = push(target, frame, direction.copy())
        change = precision_times(target, expansion, frame, x)
        length = squares / (dot(x, change) + 1e-300)
        _add_multiple(shift, length, direction)
        if step + 1 < expansion.refinements:
            _add_multiple(left, -length, pull_back(target, frame, change))
    return shift


@kernel
def _add_multiple(total: Floats, factor: float, vector: Floats) -> None:
    for i in range(len(total)):
        total[i] += factor * vector[i]


@kernel
def precision_times(target: Target, expansion: Expansion, frame: Frame, x: Floats) -> Floats:
    """The exact quadratic's precision times x, where the factor is by modes and so only near it."""
    product, by_row = prior_times(target.rotation, frame.factor, x), spread(target.predictor, x)
    for i in range(len(by_row)):
        by_row[i] *= frame.bend[i]
    gather(target.predictor, by_row, product)
    for j in range(len(target.coefficient_priors)):
        product[target.effects + j] += expansion.coefficient_precision[j] * x[target.effects + j]
    return product


@kernel
def push(target: Target, frame: Frame, whitened: Floats) -> Floats:
    """L^-T times a vector, which it uses up."""
    apply_turn(target.dense, target, frame.turn, whitened, FORWARD)
    backward(target.pattern, frame.factor, whitened)
    return to_periods(target.rotation, whitened, target.size)


@kernel
def pull_back(target: Target, frame: Frame, gradient: Floats) -> Floats:
    """L^-1 times a gradient in x, which it uses up. Room for e at its end stays there."""
    whitened = to_modes(target.rotation, gradient, len(gradient) - target.size + target.free)
    forward(target.pattern, frame.factor, whitened)
    apply_turn(target.dense, target, frame.turn, whitened, TRANSPOSE)
    return whitened
