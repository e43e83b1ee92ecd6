"""A latent model's exact log posterior, on arrays arranged for the kernels.

Areas are in fill-reducing order. The latent vector is x = (phi, u), where u holds the coefficients
in units of their priors' scales. `theta` holds the other parameters, each mapped to the whole line.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.errors import InputError
from tractwise.inference.densities import as_rows, constrain, constrain_all, log_density, unconstrain
from tractwise.inference.latent import Field, LatentModel, Role
from tractwise.inference.likelihoods import Outcome
from tractwise.linalg.compiled import kernel
from tractwise.linalg.dense import Dense
from tractwise.linalg.determinant import interpolate
from tractwise.linalg.pattern import Pattern, analyse, positions
from tractwise.linalg.polynomial import Polynomial, prepare, quadratic_form
from tractwise.linalg.vectors import dot

RHO, TAU, DISPERSION, NOISE = map(int, list(Role)[:4])
_NO_FIELD = Field((sp.csr_array((0, 0)),), 0, 0.0, np.zeros((0, 0)))


class Target(NamedTuple):
    outcome: Outcome
    offset: Floats
    columns: Floats  # term by area
    coefficient_priors: Floats
    parameter_priors: Floats
    roles: Integers
    effects: int  # the length of phi
    errors: int  # the length of e
    precision: Polynomial
    determinant: Floats
    order: int
    log_degrees: float
    pattern: Pattern
    diagonal: Integers  # where the factor's storage holds each column's diagonal entry
    border: Integers  # and its entry in the first coefficient's row
    dense: Dense | None
    mode_pattern: Any  # of a full matrix with a row for each of its modes; None without it

    def split(self, position: Floats) -> list[Floats]:
        """x, e and theta."""
        return np.split(position, np.cumsum([self.effects + len(self.columns), self.errors]))


class Layout:
    """A model's `target`, and the conversions between its arrays and the model's own variables."""

    def __init__(self, model: LatentModel) -> None:
        self.model = model
        terms, field = model.X.shape[1], model.field or _NO_FIELD
        by_id = model.by_id[: field.matrices[0].shape[0]]
        order, pattern, precision = prepare([matrix[by_id][:, by_id] for matrix in field.matrices], terms)
        self.areas = by_id[order] if model.field else model.by_id
        self._rows = np.argsort(self.areas)
        self._origin = model.mixing @ [prior.centre for prior in model.coefficient_priors]
        self._basis = model.mixing * [prior.scale for prior in model.coefficient_priors]
        y, trials, observed = (values[self.areas] for values in model.outcome[:3])
        effects = len(order)
        index = np.arange(effects + terms)
        self.target = Target(
            outcome=model.outcome._replace(y=y, trials=trials, observed=observed),
            offset=(model.offset + model.X @ self._origin)[self.areas],
            columns=np.ascontiguousarray((model.X @ self._basis)[self.areas].T),
            coefficient_priors=as_rows([prior.standardised() for prior in model.coefficient_priors]),
            parameter_priors=as_rows([parameter.prior for parameter in model.parameters]),
            roles=np.array([parameter.role for parameter in model.parameters], np.int64),
            effects=effects,
            errors=len(y) if model.has_noise else 0,
            precision=precision,
            determinant=field.determinant,
            order=field.order,
            log_degrees=float(field.log_degrees),
            pattern=pattern,
            diagonal=positions(pattern, index, index),
            border=positions(pattern, np.full(effects, effects), index[:effects]),
            dense=field.dense and field.dense.reordered(self.areas),
            mode_pattern=field.dense and analyse(sp.csr_array((0, 0)), len(field.dense.leading))[1],
        )

    def refuse_bounded_coefficients(self) -> None:
        if any(np.isfinite(prior[:2]).any() for prior in self.model.coefficient_priors):
            raise InputError("This sampler cannot keep a coefficient within bounds. Use method='nuts'.")

    def scalars(self, kept: Floats) -> dict[str, Floats]:
        """beta and the parameters, from draws whose last axis is (x, e, theta)."""
        effects, parameters = self.target.effects, self.model.parameters
        named = {"beta": self._origin + kept[..., effects : effects + len(self._origin)] @ self._basis.T}
        for column, parameter in enumerate(parameters, start=-len(parameters)):
            named[parameter.name] = constrain_all(parameter.prior, kept[..., column])
        return named

    def variables(self, kept: Floats) -> dict[str, Floats]:
        """`scalars`, with phi and e in the data's order.

        Those are views of `kept`, which is reordered in place and so used up: a copy would double a fit's memory.
        """
        named, target = self.scalars(kept), self.target
        for name, start, size in (("phi", 0, target.effects), ("e", target.effects + len(self._origin), target.errors)):
            if size:
                named[name] = part = kept[..., start : start + size]
                for draw in np.ndindex(kept.shape[:-1]):
                    part[draw] = part[draw][self._rows]
        return named

    def position(self, values: dict[str, Floats]) -> Floats:
        """(x, e, theta) for one value of each variable."""
        theta = [unconstrain(p.prior, float(values[p.name])) for p in self.model.parameters]
        phi, e = (values[name][self.areas] if name in values else np.zeros(0) for name in ("phi", "e"))
        return np.concatenate([phi, np.linalg.solve(self._basis, values["beta"] - self._origin), e, theta])


@kernel
def parameter_terms(target: Target, theta: Floats) -> tuple[Floats, float]:
    """The parameters by role, and every term of the log posterior that depends on them alone."""
    natural, value = np.ones(4), 0.0
    for k in range(len(theta)):
        natural[target.roles[k]], log_slope = constrain(target.parameter_priors[k], theta[k])
        value += log_slope + log_density(target.parameter_priors[k], natural[target.roles[k]])
    if target.effects:
        value += (target.effects * np.log(natural[TAU] / (2 * np.pi)) + target.log_degrees) / 2
        value += target.order * interpolate(target.determinant, natural[RHO]) / 2
    return natural, value - target.errors * np.log(natural[NOISE] ** 2 * 2 * np.pi) / 2


@kernel
def structured_part(target: Target, x: Floats) -> Floats:
    """phi + X beta."""
    total = np.zeros(len(target.offset))
    for i in range(target.effects):
        total[i] = x[i]
    for j in range(len(target.columns)):
        column, coefficient = target.columns[j], x[target.effects + j]
        for i in range(len(total)):
            total[i] += coefficient * column[i]
    return total


@kernel
def latent_terms(
    likelihood: Any, target: Target, natural: Floats, x: Floats, e: Floats, eta: Floats, score: Floats
) -> float:
    """The rest of the log posterior. Fills `score` on the way."""
    value = likelihood(target.outcome, eta, natural[DISPERSION], score, np.empty(len(eta)), True)
    value -= natural[TAU] * quadratic_form(target.precision, natural[RHO], x) / 2
    for j in range(len(target.columns)):
        value += log_density(target.coefficient_priors[j], x[target.effects + j])
    return value - dot(e, e) / (2 * natural[NOISE] ** 2)
