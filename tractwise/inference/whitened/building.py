"""Building the frame at one theta: from a factorisation, or from the expansion's table."""

from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.predictor import add_curvature, gather
from tractwise.inference.target import NOISE, WEIGHTS, Target, observe, parameter_terms
from tractwise.inference.whitened.expansion import Expansion, values_at
from tractwise.inference.whitened.frame import effects_prior, eta_of
from tractwise.inference.whitened.low_rank import TRANSPOSE, apply_turn, find_turn
from tractwise.inference.whitened.solves import Frame, pull_back, refine_shift
from tractwise.inference.whitened.table import look_up, weights_at
from tractwise.linalg.cholesky import factorise
from tractwise.linalg.compiled import kernel, merged
from tractwise.linalg.constraints import forbid, project, solve_column, take_column
from tractwise.linalg.field_draws import JITTER
from tractwise.linalg.precision import fill
from tractwise.linalg.singles import multiplied
from tractwise.linalg.vectors import add_multiple

_NO_TOTAL: Any = np.False_  # a plain False would have `observe` compiled once more, for that literal


@kernel
def build(likelihood: Any, target: Target, expansion: Expansion, theta: Floats, factor: Floats) -> Frame:
    """The frame at theta, written into `factor`. Its constant is not finite if theta is impossible."""
    natural, constant = parameter_terms(target, theta)
    rows, errors, values = len(target.offset), target.errors, values_at(expansion, theta)
    centre, prior = values[rows : rows + target.size + errors], np.empty(len(target.prior.column))
    fill(target.prior.parts, natural[WEIGHTS:], prior)
    skew, lift = _skews(target, expansion, natural, prior, values[rows + len(centre) :])

    weights, rest = weights_at(expansion.table, theta), np.zeros(target.free + 3 * errors)
    shift, error_pull, error_sd = (
        rest[: target.free],
        rest[target.free :][:errors],
        rest[target.free + errors :][:errors],
    )
    if len(weights):
        look_up(expansion.table, weights, np.int64(0), factor)
        look_up(expansion.table, weights, len(factor), rest)
        score = curvature = bend = steepening = rest[len(rest) - errors :]  # of these, only e's curvature is needed
    else:
        eta = eta_of(target, centre)
        score, curvature, steepening = _averaged(likelihood, target, natural, eta, expansion.gap, values)
        bend = _without_errors(natural, centre[target.size :], score, curvature, error_pull, error_sd)
        _fill_precision(target, expansion, natural, bend, factor)
        factorise(target.pattern, factor)
    turn, log_turn = find_turn(target.dense, target, natural, factor)
    forbidden, log_root = _forbidden(target, factor, turn)
    constant += _log_determinant(target, factor, error_sd) + log_turn - log_root
    frame = Frame(
        theta, natural, constant, factor, prior, centre, skew, lift, shift,
        error_pull, error_sd, curvature, bend, steepening, turn, forbidden,
    )  # fmt: skip
    if not len(weights):
        _find_shift(target, expansion, frame, score)
    project(target.constraints, forbidden, shift)
    return frame


@kernel
def _skews(target: Target, expansion: Expansion, natural: Floats, prior: Floats, held: Floats) -> tuple[Floats, Floats]:
    skew, lift, of_errors = held[: len(expansion.base)], held[len(expansion.base) :], natural[NOISE] ** -2
    for i in range(len(skew)):
        scale = 1 / (expansion.base[i] + (prior[target.prior.diagonal[i]] if i < target.size else of_errors))
        skew[i], lift[i] = scale * skew[i], scale * lift[i]
    return skew, lift


@kernel
def _without_errors(natural: Floats, e: Floats, score: Floats, curvature: Floats, pull: Floats, sd: Floats) -> Floats:
    """Each e meets one row only, so it is eliminated by hand. That changes the score, and gives the bend."""
    bend, precision = curvature.copy(), natural[NOISE] ** -2
    for i in range(len(e)):
        variance = 1 / (curvature[i] + precision)
        pull[i], sd[i] = score[i] - precision * e[i], np.sqrt(variance)
        score[i] -= curvature[i] * variance * pull[i]
        bend[i] *= precision * variance
    return bend


@kernel
def _log_determinant(target: Target, factor: Floats, error_sd: Floats) -> float:
    """Of the linear map from z."""
    negated, product = 0.0, 1.0
    for place in target.predictor.diagonal:
        negated, product = multiplied(negated, product, abs(factor[np.uint64(place)]))
    for sd in error_sd:
        negated, product = multiplied(negated, product, abs(sd))
    return np.log(product) - negated


@merged
def _forbidden(target: Target, factor: Floats, turn: Any) -> tuple[Any, float]:
    count, columns = len(target.constraints.start) - 1, np.empty(len(target.constraints.value))
    work = np.zeros(target.free if count else 0)
    for c in range(count):
        solve_column(target.constraints, c, target.pattern, factor, work)
        apply_turn(target.dense, target, turn, work, TRANSPOSE)
        take_column(target.constraints, c, work, columns)
    return forbid(target.constraints, columns, work)


@merged
def _find_shift(target: Target, expansion: Expansion, frame: Frame, score: Floats) -> None:
    gradient = np.zeros(target.size)
    effects_prior(target, frame.natural, frame.prior, frame.centre, gradient)
    for j in range(len(target.coefficient_priors)):
        gradient[target.effects + j] -= expansion.coefficient_precision[j] * frame.centre[target.effects + j]
    gather(target.predictor, score, gradient)
    whitened = pull_back(target, frame, gradient)
    if expansion.refinements:
        refine_shift(target, expansion, frame, whitened)
    else:
        add_multiple(frame.shift, 1.0, whitened)


@merged
def _averaged(
    likelihood: Any, target: Target, natural: Floats, eta: Floats, gap: Floats, sd: Floats
) -> tuple[Floats, Floats, Floats]:
    """The score at `eta` and the curvature, of the likelihood's mean over the two values; and the curvature's rise."""
    score, curvature, other, rise = np.empty(len(eta)), np.empty(len(eta)), np.empty(len(eta)), np.empty(len(eta))
    for i in range(len(eta)):
        eta[i] += gap[i] - sd[i]
    observe(likelihood, target, natural, eta, score, curvature, _NO_TOTAL)
    add_multiple(eta, 2.0, sd)
    observe(likelihood, target, natural, eta, other, rise, _NO_TOTAL)
    for i in range(len(eta)):
        rise[i] -= curvature[i]
        curvature[i] = max(curvature[i] + rise[i] / 2, 0.0)  # an inflated zero can bend upwards
    for i in range(len(eta)):
        score[i] = (score[i] + other[i]) / 2 + curvature[i] * gap[i]
    return score, curvature, rise


@merged
def _fill_precision(target: Target, expansion: Expansion, natural: Floats, bend: Floats, factor: Floats) -> None:
    """Its parts are the prior's, and then one for each area's mean curvature if the factor is by modes."""
    weights, own, area = np.zeros(len(target.precision.start) - 1), len(natural) - WEIGHTS, target.rotation.area
    add_multiple(weights[:own], 1.0, natural[WEIGHTS:])
    share, by_area, diagonal = 1 / max(len(target.rotation.basis), 1), weights[own:], target.predictor.diagonal
    for i in range(len(area)):
        by_area[area[i]] += share * bend[i]
    fill(target.precision, weights, factor)
    lift = 1 + JITTER * min(len(target.constraints.start) - 1, 100) ** 2  # many constraints lose more digits to it
    for i in target.constraints.loose:
        factor[diagonal[i]] *= lift
    if not len(area):
        add_curvature(target.predictor, bend, factor)
    for j, precision in enumerate(expansion.coefficient_precision):
        factor[diagonal[target.free - target.pattern.border + j]] += precision
