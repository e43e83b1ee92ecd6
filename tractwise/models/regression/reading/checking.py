"""Holds what was read to the graph's own log density, at points that lie far apart."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.densities import as_rows, constrain_all, log_density, unconstrain
from tractwise.inference.latent import Block, LatentModel, Role
from tractwise.inference.ranges import add_ranges
from tractwise.models.effects.variables import ArrayFunctions
from tractwise.models.regression.reading.assembly import Reading
from tractwise.models.regression.reading.formulas import UnreadableError, evaluate

_REACHES = (0.1, 0.5, 1.0, 2.0, 2.0, 3.0)  # of the points from a rough fit: in eta, and in each parameter's logarithm
_TOLERANCE = 1e-6  # of the densities' size. PyTensor holds some constants in single precision.


def check_density(reading: Reading, graph_density: Callable[[Mapping[str, Any]], Any]) -> None:
    """`graph_density` gives the log prior and the log likelihood from the graph's free variables."""
    model, rng, ours, theirs = reading.model, np.random.default_rng(0), [], []
    centre = np.linalg.lstsq(model.X, model.rough_eta - model.offset)[0]
    for reach in _REACHES:
        values = _point(model, centre, reach, rng)
        ours.append([_log_prior(model, values) + _change_of_variables(reading, values), _log_likelihood(model, values)])
        theirs.append(graph_density(reading.to_graph(values)))
    if not np.isfinite(theirs).all():
        raise UnreadableError("its log density is not finite everywhere, as when a count is out of its range")
    gaps, allowed = np.subtract(ours, theirs), _TOLERANCE * (np.abs(theirs) + np.abs(theirs[0]) + 100)
    for part, agrees in zip(("prior", "likelihood"), (np.abs(gaps - gaps[0]) <= allowed).all(0), strict=True):
        if not agrees:
            raise UnreadableError(f"its {part} is not the one that its variables appear to give")


def _point(model: LatentModel, centre: Floats, reach: float, rng: np.random.Generator) -> dict[str, Any]:
    sizes = np.abs(model.X).max(0)
    step = rng.standard_normal(len(sizes)) / np.where(sizes > 0, sizes, 1)
    values: dict[str, Any] = {"beta": centre + step * reach / max(np.abs(model.X @ step).max(), 1)}
    values["e"] = rng.uniform(-reach, reach, len(model.X))
    for own in model.parameters:
        free = unconstrain(own.prior, own.start) + rng.uniform(-reach, reach, 1)
        values[own.name] = constrain_all(own.prior, free)[0]
    for block in model.blocks:
        u = rng.standard_normal(len(block.by_id))
        u -= block.constraints.T @ (block.constraints @ u)
        values[block.variables[0]] = u * reach / max(np.abs(block.loadings @ u).max(), 1)
    return values


def _log_likelihood(model: LatentModel, values: Mapping[str, Any]) -> float:
    eta = model.offset + model.X @ values["beta"] + model.has_noise * values["e"]
    eta += sum(block.loadings @ values[block.variables[0]] for block in model.blocks)
    by_role = {own.role: float(values[own.name]) for own in model.parameters}
    score, curvature = np.empty((2, len(eta)))
    dispersion, zeros = by_role.get(Role.DISPERSION, 1.0), by_role.get(Role.ZEROS, 0.0)
    plain = model.likelihood(model.outcome, eta, dispersion, score, curvature, True)
    return plain + add_ranges(model.ranges, eta, dispersion, zeros, score, curvature, True)


def _log_prior(model: LatentModel, values: Mapping[str, Any]) -> float:
    """Up to a constant."""
    priors = as_rows([*model.coefficient_priors, *(own.prior for own in model.parameters)])
    scalars = [*np.linalg.solve(model.mixing, values["beta"]), *(values[own.name] for own in model.parameters)]
    total = sum(log_density(prior, float(value)) for prior, value in zip(priors, scalars, strict=True))
    for sd in (values[own.name] for own in model.parameters if own.role is Role.NOISE):
        total -= len(model.X) * np.log(sd) + np.sum(values["e"] ** 2) / (2 * sd**2)
    for block in model.blocks:
        given = [values[name] for name in block.parameters]
        total += (
            block.log_determinant(ArrayFunctions, *given) - _squares(block, values[block.variables[0]], given)
        ) / 2
    return total


def _squares(block: Block, u: Floats, given: list[float]) -> float:
    if dense := block.dense:
        filtered = u - given[0] * (u @ dense.matrix) / dense.degree
        return float(given[1] * (dense.degree * filtered) @ (u if len(block.parts) == 2 else filtered))
    return sum(weight * u @ (part @ u) for weight, part in zip(block.weights(*given), block.parts, strict=True))


def _change_of_variables(reading: Reading, values: Mapping[str, Any]) -> float:
    """What turns the density of the model's variables into that of the graph's."""
    parameters = reading.parameters_of(values)
    total = 0.0 if reading.coefficients else values["beta"][0] ** 2 / 2  # of the idle one that stands in
    for name, vector in reading.unknowns.vectors.items():
        scale = evaluate(reading.scales[name], parameters)
        if vector.effect:
            total += (vector.size - vector.effect.constraints.shape[0]) * np.log(abs(scale))
        if vector.marginal:
            given = (evaluate(own, parameters) for own in vector.arguments)
            total -= vector.marginal.log_completion(values[reading.names[name]] / scale, *given)
    return total
