"""One iteration: slice updates of each coefficient and parameter, and Metropolis updates of each phi and e.

Every width and proposal follows from the other unknowns, so there is nothing to tune.
"""

from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Flags, Floats, Integers
from tractwise.inference.densities import log_density
from tractwise.inference.predictor import spread
from tractwise.inference.slice.interval import FOUND, begin, narrow
from tractwise.inference.target import DISPERSION, NOISE, WEIGHTS, Target, parameter_terms
from tractwise.linalg.compiled import kernel, kernel_of_sums
from tractwise.linalg.vectors import dot, weighted_dot

STATISTICS = ("acceptance_rate",)
MOST_PARTS = 3  # of the precision
_PROPOSAL_SDS, _SLICE_SDS = 2.4, 4.0


class Scheme(NamedTuple):
    """The precision's parts A0, A1 and A2 by rows, and the lines along which the coefficients move."""

    row_start: Integers
    columns: Integers
    values: Floats  # part by entry
    diagonal: Floats  # part by area
    full: Floats  # A1, and A2 if there is one, where the weights are dense
    directions: Floats  # each a row, in the coefficients
    moves: Floats  # the same in eta
    rough_eta: Floats
    disperses: Flags  # by parameter: whether the likelihood takes it


class _State(NamedTuple):
    x: Floats
    e: Floats
    theta: Floats
    eta: Floats
    forms: Floats  # phi' A phi for each part
    curvature: Floats  # of the likelihood, at the rough eta


@kernel
def advance(
    likelihood: Any,
    site: Any,
    target: Target,
    scheme: Scheme,
    position: Floats,
    rng: np.random.Generator,
    thin: int,
    kept: Floats,
    statistics: Floats,
) -> None:
    """Run `thin` iterations from `position`, which is (x, e, theta) and moves, for each row of `kept`."""
    size, areas = target.size, len(target.offset)
    x, e, theta = position[:size], position[size : size + target.errors], position[size + target.errors :]
    state, spare = _State(x, e, theta, spread(target.predictor, x), np.zeros(3), np.empty(areas)), np.empty(areas)
    for i in range(areas):
        state.eta[i] += target.offset[i] + (e[i] if target.errors else 0.0)
    for i in range(target.effects):
        for part, product in enumerate(_row_products(scheme, i, x)):
            state.forms[part] += x[i] * product
    for row in range(len(kept)):
        for _ in range(thin):
            natural = parameter_terms(target, theta)[0]
            likelihood(target.outcome, scheme.rough_eta, natural[DISPERSION], spare, state.curvature, False)
            for j in range(len(scheme.moves)):
                _move_coefficients(site, target, scheme.directions[j], scheme.moves[j], natural, state, rng)
            accepted = _move_effects(site, target, scheme, natural, state, rng) + _move_errors(
                site, target, natural, state, rng
            )
            statistics[row, 0] += (
                accepted / (target.effects + target.errors) if target.effects + target.errors else 1
            ) / thin
            for k in range(len(theta)):
                _move_parameter(likelihood, target, k, scheme.disperses[k], state, rng)
        for column in range(len(position)):
            kept[row, column] = position[column]


@kernel
def _move_coefficients(
    site: Any, target: Target, direction: Floats, move: Floats, natural: Floats, state: _State, rng: np.random.Generator
) -> None:
    (y, trials, observed), eta, u = target.outcome[:3], state.eta, state.x[target.effects :]

    def height(step: float) -> float:
        value = 0.0
        for j in range(len(u)):
            value += log_density(target.coefficient_priors[j], u[j] + step * direction[j])
        for i in range(len(eta)):
            if observed[i]:
                value += site(y[i], trials[i], eta[i] + step * move[i], natural[DISPERSION])
        return value

    width = _SLICE_SDS / np.sqrt(weighted_dot(move, move, state.curvature) + dot(direction, direction))
    search = begin(height(0.0), width, rng)
    while search.stage != FOUND:
        search = narrow(search, height(search.point), rng)
    for j in range(len(u)):
        u[j] += search.point * direction[j]
    for i in range(len(eta)):
        eta[i] += search.point * move[i]


@kernel
def _move_effects(
    site: Any, target: Target, scheme: Scheme, natural: Floats, state: _State, rng: np.random.Generator
) -> int:
    (y, trials, observed), weights, own = target.outcome[:3], natural[WEIGHTS:], scheme.diagonal
    phi, eta, forms, curvature, accepted = state.x, state.eta, state.forms, state.curvature, 0
    for i in range(target.effects):
        products = _row_products(scheme, i, phi)
        pull = precision = 0.0
        for part in range(len(weights)):
            pull, precision = pull + weights[part] * products[part], precision + weights[part] * own[part, i]
        area = y[i], trials[i], observed[i], eta[i], natural[DISPERSION], curvature[i]
        step = _metropolis(site, area, pull, precision, rng)
        for part in range(3):
            forms[part] += step * (2 * products[part] + step * own[part, i])
        phi[i], eta[i], accepted = phi[i] + step, eta[i] + step, accepted + (step != 0)
    return accepted


@kernel
def _move_errors(site: Any, target: Target, natural: Floats, state: _State, rng: np.random.Generator) -> int:
    (y, trials, observed), precision = target.outcome[:3], natural[NOISE] ** -2
    e, eta, curvature, accepted = state.e, state.eta, state.curvature, 0
    for i in range(len(e)):
        area = y[i], trials[i], observed[i], eta[i], natural[DISPERSION], curvature[i]
        step = _metropolis(site, area, precision * e[i], precision, rng)
        e[i], eta[i], accepted = e[i] + step, eta[i] + step, accepted + (step != 0)
    return accepted


@kernel
def _metropolis(site: Any, area: Any, pull: float, precision: float, rng: np.random.Generator) -> float:
    """A normal step in one area's eta, or zero if it is refused. The prior's log slope is minus `pull`."""
    y, trials, observed, eta, dispersion, curvature = area
    step = _PROPOSAL_SDS * rng.standard_normal() / np.sqrt(precision + curvature)
    gain = -step * (pull + step * precision / 2)
    if observed:
        gain += site(y, trials, eta + step, dispersion) - site(y, trials, eta, dispersion)
    return step if gain > -rng.standard_exponential() else 0.0


@kernel
def _move_parameter(
    likelihood: Any, target: Target, k: int, disperses: bool, state: _State, rng: np.random.Generator
) -> None:
    theta, forms, start, squares = state.theta, state.forms, state.theta[k], dot(state.e, state.e)
    score, curvature = np.empty(len(state.eta)), np.empty(len(state.eta))

    def height(step: float) -> float:
        theta[k] = start + step
        natural, value = parameter_terms(target, theta)
        value -= dot(natural[WEIGHTS:], forms) / 2
        if disperses:
            value += likelihood(target.outcome, state.eta, natural[DISPERSION], score, curvature, True)
        return value - squares / (2 * natural[NOISE] ** 2)

    search = begin(height(0.0), 1.0, rng)
    while search.stage != FOUND:
        search = narrow(search, height(search.point), rng)
    theta[k] = start + search.point


@kernel_of_sums
def _row_products(scheme: Scheme, i: int, phi: Floats) -> tuple[float, float, float]:
    """Element i of A0 phi, A1 phi and A2 phi."""
    zeroth, first, second, values, columns = 0.0, 0.0, 0.0, scheme.values, scheme.columns
    for k in range(scheme.row_start[i], scheme.row_start[i + 1]):
        zeroth += values[0, k] * phi[columns[k]]
        first += values[1, k] * phi[columns[k]]
        second += values[2, k] * phi[columns[k]]
    if len(scheme.full):
        zeroth, first = scheme.diagonal[0, i] * phi[i], dot(scheme.full[0, i], phi)
        second = dot(scheme.full[1, i], phi) if len(scheme.full) > 1 else 0.0
    return zeroth, first, second
