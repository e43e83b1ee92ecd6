"""The change of variables: (x, e) = centre(theta) + warp(L(theta)^-T (shift + z)), from a Gaussian approximation.

The approximation sets the sampler's speed and nothing else: `locate` returns the exact density. Constraints forbid some
directions of z. Those are projected out on the way to x, and stay standard normal, so that z keeps its length.
"""

from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.densities import log_density, pull
from tractwise.inference.predictor import gather, spread
from tractwise.inference.rotation import to_modes
from tractwise.inference.target import NOISE, WEIGHTS, Target, observe
from tractwise.inference.whitened.low_rank import INVERSE, apply_turn, subtract_coupling
from tractwise.inference.whitened.solves import Frame, pull_back, push
from tractwise.inference.whitened.warp import log_jacobian, unwarped, warp
from tractwise.linalg.cholesky import transpose_times
from tractwise.linalg.compiled import kernel
from tractwise.linalg.constraints import project
from tractwise.linalg.precision import add, subtract_product
from tractwise.linalg.vectors import add_multiple, dot


class Point(NamedTuple):
    z: Floats
    latent: Floats  # (x, e)
    log_density: float
    gradient: Floats  # in (x, e) before their warp


@kernel
def eta_of(target: Target, latent: Floats) -> Floats:
    eta = spread(target.predictor, latent)
    add_multiple(eta, 1.0, target.offset)
    add_multiple(eta[: target.errors], 1.0, latent[target.size :])
    return eta


@kernel
def effects_prior(target: Target, natural: Floats, prior: Floats, latent: Floats, gradient: Floats) -> float:
    """The part of its log density that depends on x. It writes the gradient into zeros."""
    x = latent[: target.size]
    add(target.pulls, natural[WEIGHTS:], gradient)
    linear = dot(x, gradient) if len(target.pulls.value) else 0.0
    subtract_product(target.prior, prior, x, gradient)
    subtract_coupling(target.dense, target, natural, x, gradient)
    return (linear + dot(x, gradient)) / 2


@kernel
def colour(target: Target, frame: Frame, z: Floats, shifted: float) -> tuple[Floats, float]:
    """The Gaussian's way from the centre to (x, e), or from its mean if not `shifted`; and z's forbidden squares."""
    top = z[: target.free].copy()
    unused = project(target.constraints, frame.forbidden, top)
    add_multiple(top, shifted, frame.shift)
    top = push(target, frame, top)
    if not target.errors:
        return top, unused
    way, eta = np.zeros(target.size + target.errors), spread(target.predictor, top)
    add_multiple(way[: target.size], 1.0, top)
    errors, noise, sd = way[target.size :], z[target.free :], frame.error_sd
    for i in range(len(errors)):
        errors[i] = sd[i] * (noise[i] + sd[i] * (shifted * frame.error_pull[i] - frame.curvature[i] * eta[i]))
    return way, unused


@kernel
def locate(likelihood: Any, target: Target, frame: Frame, z: Floats, exact: bool) -> Point:
    """The model's variables at z and, if `exact`, the log density of (theta, z)."""
    (latent, unused), natural = colour(target, frame, z, 1.0), frame.natural
    slope, slope_pull = np.empty(len(frame.skew)), np.empty(len(frame.skew))
    warp(frame.skew, frame.lift, dot(target.level, latent), target.size, latent, slope, slope_pull)
    add_multiple(latent, 1.0, frame.centre)
    eta, e, precision = eta_of(target, latent), latent[target.size :], natural[NOISE] ** -2
    score, gradient = np.empty(len(eta)), np.zeros(len(latent))
    value = observe(likelihood, target, natural, eta, score, np.empty(len(eta)), exact)
    value += effects_prior(target, natural, frame.prior, latent, gradient)
    for j in range(len(target.coefficient_priors)):
        prior, u = target.coefficient_priors[j], latent[target.effects + j]
        value += log_density(prior, u)
        gradient[target.effects + j] -= u * pull(prior, u)
    gather(target.predictor, score, gradient)
    add_multiple(gradient[target.size :], 1.0, score)
    add_multiple(gradient[target.size :], -precision, e)
    for i in range(len(slope)):
        slope_pull[i] += gradient[i] * (slope[i] - 1)
    add_multiple(gradient[: len(slope)], 1.0, slope_pull)
    add_multiple(gradient[: target.size], dot(slope_pull[: target.size], target.warped), target.level)
    if exact:
        unused += (len(target.constraints.start) - 1) * np.log(2 * np.pi)
        value += frame.constant + log_jacobian(slope) - (precision * dot(e, e) + unused) / 2
    return Point(z, latent, value if exact else np.nan, gradient)


@kernel
def remainder(target: Target, frame: Frame, point: Point) -> Floats:
    """The gradient in z of what the approximation misses: the whole one, less a standard normal's."""
    gradient, of_errors = point.gradient.copy(), point.gradient[target.size :]
    if target.errors:
        taken = np.empty(target.errors)
        for i in range(len(taken)):
            taken[i] = -of_errors[i] * frame.curvature[i] * frame.error_sd[i] ** 2
        gather(target.predictor, taken, gradient)
    gradient = pull_back(target, frame, gradient)
    for i, value in enumerate(of_errors):
        gradient[target.free + i] = value * frame.error_sd[i]
    add_multiple(gradient, 1.0, point.z)
    project(target.constraints, frame.forbidden, gradient)
    return gradient


def whiten(target: Target, frame: Frame, latent: Floats, rng: np.random.Generator) -> Floats:
    """A z that `locate` maps to (x, e). Its forbidden part is drawn afresh."""
    level = dot(target.level, way := latent - frame.centre)
    x, e = np.split(unwarped(frame.skew, frame.lift, level, target.size, way), [target.size])
    expected = (
        frame.error_pull - frame.curvature[: len(e)] * spread(target.predictor, x)[: len(e)]
    ) * frame.error_sd**2
    top = to_modes(target.rotation, x, target.free)
    transpose_times(target.pattern, frame.factor, top)
    apply_turn(target.dense, target, frame.turn, top, INVERSE)
    top -= frame.shift
    if len(frame.forbidden.columns):
        top -= (noise := rng.standard_normal(len(top)))
        project(target.constraints, frame.forbidden, top)
        top += noise
    return np.concatenate([top, (e - expected) / frame.error_sd])
