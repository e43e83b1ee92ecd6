"""The change of variables: (x, e) = m(theta) + L(theta)^-T z, from a Gaussian approximation.

The approximation sets the sampler's speed and nothing else: `locate` returns the exact density. Constraints forbid some
directions of z. Those are projected out on the way to x, and stay standard normal, so that z keeps its length.
"""

from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.densities import pull
from tractwise.inference.predictor import add_curvature, gather, spread
from tractwise.inference.rotation import prior_times, to_modes
from tractwise.inference.target import NOISE, WEIGHTS, Target, latent_terms, observe, parameter_terms
from tractwise.inference.whitened.expansion import Expansion, nodes_at
from tractwise.inference.whitened.low_rank import (
    INVERSE,
    TRANSPOSE,
    add_missed,
    apply_turn,
    coupling,
    find_turn,
)
from tractwise.inference.whitened.solves import Frame, pull_back, push, refined_mean
from tractwise.linalg.cholesky import factorise, transpose_times
from tractwise.linalg.compiled import kernel
from tractwise.linalg.constraints import forbid, project, solve_column, take_column
from tractwise.linalg.field_draws import JITTER
from tractwise.linalg.precision import add, fill, quadratic_form
from tractwise.linalg.vectors import dot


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
    size, diagonal, terms = len(target.offset), target.predictor.diagonal, len(target.coefficient_priors)
    linear, curvature, slope, bend = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    nodes = nodes_at(expansion, theta)
    observe(likelihood, target, natural, nodes[0], linear, curvature, False)
    observe(likelihood, target, natural, nodes[1], slope, bend, False)
    for i in range(size):
        weight = expansion.high_weight[i]
        curvature[i] = max(curvature[i] + weight * (bend[i] - curvature[i]), 0.0)  # an inflated zero can bend upwards
        linear[i] += weight * (slope[i] - linear[i])
        linear[i] += curvature[i] * (nodes[0, i] + weight * (nodes[1, i] - nodes[0, i]) - target.offset[i])
        slope[i], bend[i] = linear[i], curvature[i]

    # Each e meets one row only, so it is eliminated by hand and never enters the sparse factor.
    error_sd, error_precision = np.empty(target.errors), natural[NOISE] ** -2
    for i in range(target.errors):
        variance = 1 / (curvature[i] + error_precision)
        error_sd[i] = np.sqrt(variance)
        slope[i] *= error_precision * variance
        bend[i] *= error_precision * variance
        constant += np.log(error_sd[i])

    fill(target.precision, _weights(target, natural, bend), factor)
    lift = 1 + JITTER * min(len(target.constraints.start) - 1, 100) ** 2  # many constraints lose more digits to it
    for i in target.constraints.loose:
        factor[diagonal[i]] *= lift
    if not len(target.rotation.spans):
        add_curvature(target.predictor, bend, factor)
    for j in range(terms):
        factor[diagonal[target.free - terms + j]] += expansion.coefficient_precision[j]
    constant -= factorise(target.pattern, factor)
    turn, log_turn = find_turn(target.dense, target, natural, factor)

    shift, columns = np.zeros(target.free), np.empty(len(target.constraints.value))
    for c in range(len(target.constraints.start) - 1):
        solve_column(target.constraints, c, target.pattern, factor, shift)
        apply_turn(target.dense, target, turn, shift, TRANSPOSE)
        take_column(target.constraints, c, shift, columns)
    forbidden, log_root = forbid(target.constraints, columns, shift)

    frame = Frame(
        theta,
        natural,
        constant + log_turn - log_root,
        factor,
        shift,
        linear,
        curvature,
        bend,
        error_sd,
        turn,
        forbidden,
    )
    gradient = np.zeros(target.size)
    gather(target.predictor, slope, gradient)
    add(target.pulls, natural[WEIGHTS:], gradient)
    mean = (
        refined_mean(target, expansion, frame, gradient)
        if len(target.rotation.spans)
        else pull_back(target, frame, gradient)
    )
    for i in range(len(shift)):
        shift[i] = mean[i]
    project(target.constraints, forbidden, shift)
    return frame


@kernel
def _weights(target: Target, natural: Floats, bend: Floats) -> Floats:
    """Of the precision's parts: the prior's, and then each area's mean curvature if the factor is by modes."""
    weights, own, area = np.zeros(len(target.precision.start) - 1), len(natural) - WEIGHTS, target.rotation.area
    for k in range(own):
        weights[k] = natural[WEIGHTS + k]
    share, by_area = 1 / max(len(target.rotation.basis), 1), weights[own:]
    for i in range(len(area)):
        by_area[area[i]] += share * bend[i]
    return weights


@kernel
def locate(likelihood: Any, target: Target, frame: Frame, z: Floats, exact: bool) -> Point:
    """The model's variables at z and, if `exact`, the log density of (theta, z)."""
    x, e = z[: target.free].copy(), np.empty(target.errors)
    unused = project(target.constraints, frame.forbidden, x) + len(target.constraints.start[1:]) * np.log(2 * np.pi)
    for i in range(len(x)):
        x[i] += frame.shift[i]
    x = push(target, frame, x)
    coupled, coupled_term = coupling(target.dense, target, frame.natural, x)
    eta = spread(target.predictor, x)
    for i in range(len(e)):
        sd = frame.error_sd[i]
        e[i] = sd * (z[target.free + i] + sd * (frame.linear[i] - frame.curvature[i] * eta[i]))
        eta[i] += e[i]
    for i in range(len(eta)):
        eta[i] += target.offset[i]
    score, value = np.empty(len(eta)), np.nan
    if exact:
        value = latent_terms(likelihood, target, frame.natural, x, e, eta, score)
        if len(target.rotation.spans):
            squares = dot(x, prior_times(target.rotation, frame.factor, x))
        else:
            squares = quadratic_form(target.precision, frame.natural[WEIGHTS:], x)
        value += frame.constant + coupled_term - (squares + unused) / 2
    else:
        observe(likelihood, target, frame.natural, eta, score, np.empty(len(eta)), False)
    return Point(z, x, e, eta, score, value, coupled)


@kernel
def remainder(target: Target, expansion: Expansion, frame: Frame, point: Point) -> Floats:
    """The gradient in z of what the approximation misses."""
    by_modes, missed = len(target.rotation.spans) > 0, np.empty(len(point.score))
    gradient = np.zeros(target.size + target.errors)
    for i in range(len(missed)):
        missed[i] = point.score[i] + frame.curvature[i] * (point.eta[i] - target.offset[i]) - frame.linear[i]
    of_errors = missed[: target.errors] * frame.error_sd
    if by_modes:  # the factor misses part of the quadratic too, so take the whole gradient, less a standard normal's
        for i in range(len(missed)):
            missed[i] = point.score[i]
        for i in range(target.errors):
            missed[i] += frame.curvature[i] * point.e[i]
        for i, value in enumerate(prior_times(target.rotation, frame.factor, point.x)):
            gradient[i] = -value
        add(target.pulls, frame.natural[WEIGHTS:], gradient)
    for i in range(target.errors):
        missed[i] *= (frame.error_sd[i] / frame.natural[NOISE]) ** 2
    for j in range(len(target.coefficient_priors)):
        u, held = point.x[target.effects + j], 0.0 if by_modes else expansion.coefficient_precision[j]
        gradient[target.effects + j] += u * (held - pull(target.coefficient_priors[j], u))
    gather(target.predictor, missed, gradient)
    add_missed(target.dense, frame.turn, point.pull, point.x, gradient)
    gradient = pull_back(target, frame, gradient)
    for i in range(target.free if by_modes else 0):
        gradient[i] += point.z[i]
    for i in range(target.errors):
        gradient[target.free + i] = of_errors[i]
    project(target.constraints, frame.forbidden, gradient)
    return gradient


def whiten(target: Target, frame: Frame, x: Floats, e: Floats, rng: np.random.Generator) -> Floats:
    """A z that `locate` maps to x and e. Its forbidden part is drawn afresh."""
    top = to_modes(target.rotation, x.copy(), target.free)
    transpose_times(target.pattern, frame.factor, top)
    if target.dense:
        apply_turn(target.dense, target, frame.turn, top, INVERSE)
    top -= frame.shift
    if len(frame.forbidden.columns):
        top -= (noise := rng.standard_normal(len(top)))
        project(target.constraints, frame.forbidden, top)
        top += noise
    expected = (frame.linear - frame.curvature * spread(target.predictor, x))[: len(e)] * frame.error_sd**2
    return np.concatenate([top, (e - expected) / frame.error_sd])
