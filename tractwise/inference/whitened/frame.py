"""The change of variables: (x, e) = m(theta) + L(theta)^-T z, from a Gaussian approximation.

The approximation sets the sampler's speed and nothing else: `locate` returns the exact density.
"""

from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.densities import pull
from tractwise.inference.target import (
    DISPERSION,
    NOISE,
    RHO,
    TAU,
    Target,
    latent_terms,
    parameter_terms,
    structured_part,
)
from tractwise.inference.whitened.expansion import Expansion, nodes_at
from tractwise.inference.whitened.low_rank import (
    FORWARD,
    INVERSE,
    TRANSPOSE,
    Turn,
    add_missed,
    apply_turn,
    coupling,
    find_turn,
)
from tractwise.linalg.cholesky import backward, factorise, forward, transpose_times
from tractwise.linalg.compiled import kernel
from tractwise.linalg.polynomial import fill
from tractwise.linalg.vectors import dot, weighted_dot


class Frame(NamedTuple):
    """The Gaussian approximation at one theta."""

    theta: Floats
    natural: Floats
    constant: float  # the terms in theta alone, and the Jacobian
    factor: Floats
    shift: Floats  # L' m
    linear: Floats  # the approximate score is linear - curvature * (eta - offset)
    curvature: Floats
    error_sd: Floats  # of e, given x
    turn: Turn  # T, for dense weights


class Point(NamedTuple):
    z: Floats
    x: Floats
    e: Floats
    eta: Floats
    score: Floats
    log_density: float
    pull: Floats  # of dense weights on phi


@kernel
def build(likelihood: Any, target: Target, expansion: Expansion, theta: Floats, factor: Floats) -> Frame:
    """The frame at theta, written into `factor`. Its constant is not finite if theta is impossible."""
    natural, constant = parameter_terms(target, theta)
    size, columns, effects = len(target.offset), target.columns, target.effects
    linear, curvature, slope, bend = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    nodes = nodes_at(expansion, theta)
    likelihood(target.outcome, nodes[0], natural[DISPERSION], linear, curvature, False)
    likelihood(target.outcome, nodes[1], natural[DISPERSION], slope, bend, False)
    for i in range(size):
        weight = expansion.high_weight[i]
        curvature[i] += weight * (bend[i] - curvature[i])
        linear[i] += weight * (slope[i] - linear[i])
        linear[i] += curvature[i] * (nodes[0, i] + weight * (nodes[1, i] - nodes[0, i]) - target.offset[i])
        slope[i], bend[i] = linear[i], curvature[i]

    # Each e meets one area only, so it is eliminated by hand and never enters the sparse factor.
    error_sd, error_precision = np.empty(target.errors), natural[NOISE] ** -2
    for i in range(target.errors):
        variance = 1 / (curvature[i] + error_precision)
        error_sd[i] = np.sqrt(variance)
        slope[i] *= error_precision * variance
        bend[i] *= error_precision * variance
        constant += np.log(error_sd[i])

    fill(target.precision, natural[RHO], natural[TAU], factor)
    for i in range(effects):
        factor[target.diagonal[i]] += bend[i]
        for j in range(len(columns)):
            factor[target.border[i] + j] = bend[i] * columns[j, i]
    for j in range(len(columns)):
        corner = target.diagonal[effects + j] - j
        for k in range(j, len(columns)):
            factor[corner + k] = weighted_dot(columns[j], columns[k], bend)
        factor[corner + j] += expansion.coefficient_precision[j]
    constant -= factorise(target.pattern, factor)
    turn, log_turn = find_turn(target.dense, target, natural, factor)

    shift = np.zeros(effects + len(columns))
    _gather(target, slope, shift)
    forward(target.pattern, factor, shift)
    apply_turn(target.dense, target, turn, shift, TRANSPOSE)
    return Frame(theta, natural, constant + log_turn, factor, shift, linear, curvature, error_sd, turn)


@kernel
def locate(likelihood: Any, target: Target, frame: Frame, z: Floats, exact: bool) -> Point:
    """The model's variables at z and, if `exact`, the log density of (theta, z)."""
    x, e = frame.shift.copy(), np.empty(target.errors)
    for i in range(len(x)):
        x[i] += z[i]
    apply_turn(target.dense, target, frame.turn, x, FORWARD)
    backward(target.pattern, frame.factor, x)
    coupled, coupled_term = coupling(target.dense, target, frame.natural, x)
    eta = structured_part(target, x)
    for i in range(len(e)):
        sd = frame.error_sd[i]
        e[i] = sd * (z[len(x) + i] + sd * (frame.linear[i] - frame.curvature[i] * eta[i]))
        eta[i] += e[i]
    for i in range(len(eta)):
        eta[i] += target.offset[i]
    score, value = np.empty(len(eta)), np.nan
    if exact:
        value = frame.constant + coupled_term + latent_terms(likelihood, target, frame.natural, x, e, eta, score)
    else:
        likelihood(target.outcome, eta, frame.natural[DISPERSION], score, np.empty(len(eta)), False)
    return Point(z, x, e, eta, score, value, coupled)


@kernel
def remainder(target: Target, expansion: Expansion, frame: Frame, point: Point) -> Floats:
    """The gradient in z of what the approximation misses."""
    gradient, missed, size = np.zeros(len(point.z)), point.score.copy(), len(point.x)
    for i in range(len(missed)):
        missed[i] += frame.curvature[i] * (point.eta[i] - target.offset[i]) - frame.linear[i]
    for i in range(target.errors):
        gradient[size + i] = missed[i] * frame.error_sd[i]
        missed[i] *= (frame.error_sd[i] / frame.natural[NOISE]) ** 2
    for j in range(len(target.columns)):
        u = point.x[target.effects + j]
        gradient[target.effects + j] = u * (expansion.coefficient_precision[j] - pull(target.coefficient_priors[j], u))
    _gather(target, missed, gradient)
    add_missed(target.dense, frame.turn, point.pull, point.x, gradient)
    forward(target.pattern, frame.factor, gradient)
    apply_turn(target.dense, target, frame.turn, gradient, TRANSPOSE)
    return gradient


def whiten(target: Target, frame: Frame, x: Floats, e: Floats) -> Floats:
    """The z that `locate` maps to x and e."""
    top = x.copy()
    transpose_times(target.pattern, frame.factor, top)
    if target.dense:
        apply_turn(target.dense, target, frame.turn, top, INVERSE)
    expected = (frame.linear - frame.curvature * structured_part(target, x))[: len(e)] * frame.error_sd**2
    return np.concatenate([top - frame.shift, (e - expected) / frame.error_sd])


@kernel
def _gather(target: Target, by_area: Floats, out: Floats) -> None:
    """Add a gradient in eta to a gradient in x."""
    for i in range(target.effects):
        out[i] += by_area[i]
    for j in range(len(target.columns)):
        out[target.effects + j] += dot(target.columns[j], by_area)
