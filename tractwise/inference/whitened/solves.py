"""A frame's factor at work: solves with it, and the mean of a quadratic that it only approximates."""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.predictor import gather, spread
from tractwise.inference.rotation import to_modes, to_periods
from tractwise.inference.target import Target
from tractwise.inference.whitened.expansion import Expansion
from tractwise.inference.whitened.low_rank import FORWARD, TRANSPOSE, Turn, apply_turn
from tractwise.linalg.cholesky import backward, forward
from tractwise.linalg.compiled import kernel, kernel_or_python, merged
from tractwise.linalg.constraints import Forbidden, project
from tractwise.linalg.precision import subtract_product
from tractwise.linalg.vectors import add_multiple, dot


class Frame(NamedTuple):
    """The approximation at one theta."""

    theta: Floats
    natural: Floats
    constant: float  # the terms in theta alone, and the linear map's Jacobian
    factor: Floats
    prior: Floats  # the values of the target's `prior`
    centre: Floats  # of (x, e)
    skew: Floats
    lift: Floats
    shift: Floats  # L' times the way from the centre to the mean
    error_pull: Floats  # the gradient in e at the centre
    error_sd: Floats  # of e, given x
    curvature: Floats
    bend: Floats  # the curvature once e is integrated out
    steepening: Floats  # the rise in curvature from the lower value of eta to the higher
    turn: Turn  # T, for dense weights
    forbidden: Forbidden


@merged
def refine_shift(target: Target, expansion: Expansion, frame: Frame, left: Floats) -> None:
    """By conjugate gradients, from L^-1 times the gradient. Any rule in theta alone leaves the sampler exact."""
    direction, before = np.zeros(len(left)), np.inf
    for step in range(expansion.refinements):
        project(target.constraints, frame.forbidden, left)
        squares = dot(left, left) + 1e-300
        kept, before = squares / before, squares
        for i in range(len(left)):
            direction[i] = left[i] + kept * direction[i]
        x = push(target, frame, direction.copy())
        change = restoring(target, expansion, frame, x)
        length = squares / (1e-300 - dot(x, change))
        add_multiple(frame.shift, length, direction)
        if step + 1 < expansion.refinements:
            add_multiple(left, length, pull_back(target, frame, change))


@kernel
def restoring(target: Target, expansion: Expansion, frame: Frame, x: Floats) -> Floats:
    """Minus the exact quadratic's precision times x."""
    product, by_row = np.zeros(len(x)), spread(target.predictor, x)
    subtract_product(target.prior, frame.prior, x, product)
    for i in range(len(by_row)):
        by_row[i] *= -frame.bend[i]
    gather(target.predictor, by_row, product)
    for j in range(len(target.coefficient_priors)):
        product[target.effects + j] -= expansion.coefficient_precision[j] * x[target.effects + j]
    return product


@kernel_or_python
def push(target: Target, frame: Frame, whitened: Floats) -> Floats:
    """L^-T times a vector, which it uses up."""
    apply_turn(target.dense, target, frame.turn, whitened, FORWARD)
    backward(target.pattern, frame.factor, whitened)
    return to_periods(target.rotation, whitened, target.size)


@kernel_or_python
def pull_back(target: Target, frame: Frame, gradient: Floats) -> Floats:
    """L^-1 times a gradient in x, which it uses up. Room for e at its end stays there."""
    whitened = to_modes(target.rotation, gradient, len(gradient) - target.size + target.free)
    forward(target.pattern, frame.factor, whitened)
    apply_turn(target.dense, target, frame.turn, whitened, TRANSPOSE)
    return whitened
