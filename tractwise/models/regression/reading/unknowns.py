"""A graph's free variables, as scalar parameters and as vectors of coefficients or of an effect."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.inference.densities import Density
from tractwise.models.common.prior_variables import Standardise
from tractwise.models.common.priors import Prior, density
from tractwise.models.effects.areas import Unstructured
from tractwise.models.effects.base import Effect
from tractwise.models.effects.distributions import Marginal
from tractwise.models.effects.transforms import Unconstrained
from tractwise.models.effects.variables import EffectRV
from tractwise.models.regression.reading.expressions import Expressions, Scalar, as_formula, as_linear, is_unknown
from tractwise.models.regression.reading.formulas import Formula, UnreadableError, complement
from tractwise.models.regression.reading.linear import Linear

# By the name of a `tw.Prior`: its arguments, from the inputs of PyMC's Op.
_ARGUMENTS: dict[str, Callable[..., dict[str, float]]] = {
    "Normal": lambda mu, sigma: {"mu": mu, "sigma": sigma},
    "StudentT": lambda nu, mu, sigma: {"nu": nu, "mu": mu, "sigma": sigma},
    "Cauchy": lambda alpha, beta: {"alpha": alpha, "beta": beta},
    "Laplace": lambda mu, b: {"mu": mu, "b": b},
    "HalfNormal": lambda _, sigma: {"sigma": sigma},
    "HalfStudentT": lambda nu, sigma: {"nu": nu, "sigma": sigma},
    "HalfCauchy": lambda *inputs: {"beta": inputs[-1]},
    "TruncatedNormal": lambda mu, sigma, *ends: (
        {"mu": mu, "sigma": sigma}
        | {key: end for key, end in zip(("lower", "upper"), ends, strict=True) if np.isfinite(end)}
    ),
    "Exponential": lambda scale: {"lam": 1 / scale},
    "Gamma": lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale},
    "InverseGamma": lambda alpha, beta: {"alpha": alpha, "beta": beta},
    "GammaPrecision": lambda alpha, beta: {"alpha": alpha, "beta": beta},
    "LogNormal": lambda mu, sigma: {"mu": mu, "sigma": sigma},
    "Uniform": lambda lower, upper: {"lower": lower, "upper": upper},
    "Beta": lambda alpha, beta: {"alpha": alpha, "beta": beta},
}
_LEAST_AS_EFFECT = 64  # independent normals with a known sd. Fewer are coefficients, whose columns are dense.


@dataclass
class Vector:
    """An unknown vector: some of the graph's variables, less their mean. It has `priors`, or else an `effect`."""

    variables: dict[str, Linear]  # each as a stretch of the vector
    size: int
    mean: Linear | None = None
    priors: list[Density] = field(default_factory=list)
    mixing: Floats | None = None
    effect: Effect | None = None
    arguments: tuple[Formula, ...] = ()  # the effect's parameters
    marginal: Marginal | None = None  # if the graph has integrated out the vector's second half

    def as_effect(self) -> bool:
        """Turn coefficients into an effect, if they are normals about zero with one sd."""
        first = self.priors[0]
        if self.mixing is not None or set(self.priors) != {density(Prior("Normal", sigma=first.scale))}:
            return False
        self.effect, self.arguments, self.priors = Unstructured(pd.RangeIndex(self.size)), (first.scale,), []
        return True


class Unknowns:
    """`vectors` are in the graph's order, so that each one's mean depends on earlier ones alone.

    The parameter that is `mirrored` is one less the graph's variable of that name.
    """

    def __init__(self, graph: Any, mirrored: str | None = None) -> None:
        self.expressions, self.parameters, self.vectors = Expressions(), dict[str, Density](), dict[str, Vector]()
        for variable in graph.free_RVs:
            self.expressions.known[variable] = value = self._read(variable)
            self._check_transform(variable, graph.rvs_to_transforms[variable], value)
            if mirrored and variable.name == mirrored:
                self.expressions.known[variable] = Scalar(complement(mirrored))
                self.parameters[mirrored] = _of_complement(self.parameters[mirrored], mirrored)
        self._mirrored = mirrored
        for name, vector in self.vectors.items():
            if vector.effect and not vector.marginal and vector.size != sum(v.size for v in vector.variables.values()):
                raise UnreadableError(f"it has only a part of the effect that {name} belongs to")

    def _read(self, variable: Any) -> Scalar | Linear:
        op, name = variable.owner.op, variable.name
        if hasattr(op, "coefficients"):
            priors, mixing = op.coefficients
            return self._entered(name, (len(priors),), priors=priors, mixing=mixing)
        if isinstance(op, EffectRV):
            return self._effect(variable)
        kind = next((own for own in _ARGUMENTS if _is(op, own)), None)
        if kind is None:
            raise UnreadableError(f"the prior of {name} is not one of {', '.join(_ARGUMENTS)}, nor one of our effects")
        inputs = op.dist_params(variable.owner)
        values, size = [self.expressions.value(own) for own in inputs], self._size(variable)
        shape = np.broadcast_shapes(*(np.shape(own) if not is_unknown(own) else own.shape for own in values), size)
        if not any(map(is_unknown, values)):
            return self._with_known_prior(name, kind, shape, values)
        mean, sd = as_linear(values[0]), as_formula(values[-1])
        if kind != "Normal" or mean is None or sd is None:
            raise UnreadableError(f"the prior of {name} depends on other variables, and not as a normal effect's does")
        effect = Unstructured(pd.RangeIndex(math.prod(shape)))
        return self._entered(name, shape, mean=mean.broadcast(shape), effect=effect, arguments=(sd,))

    def _size(self, variable: Any) -> tuple[int, ...]:
        size = self.expressions.value(variable.owner.op.size_param(variable.owner))
        return () if size is None else tuple(map(int, size))

    def _with_known_prior(self, name: str, kind: str, shape: tuple[int, ...], values: list[Any]) -> Scalar | Linear:
        table = np.column_stack([np.broadcast_to(own, shape).ravel().astype(float) for own in values])
        distinct, which = np.unique(table, axis=0, return_inverse=True)
        try:
            densities = [density(Prior(kind, **_ARGUMENTS[kind](*row))) for row in distinct]
        except InputError as error:
            raise UnreadableError(f"the prior of {name} is not valid ({error})") from None
        if not shape and np.isfinite(densities[0].lower):
            self.parameters[name] = densities[0]
            return Scalar(name)
        value = self._entered(name, shape, priors=[densities[k] for k in which.ravel()])
        if value.size >= _LEAST_AS_EFFECT:
            self.vectors[name].as_effect()
        return value

    def _effect(self, variable: Any) -> Linear:
        law, name = variable.owner.op.law, variable.name
        inputs, mu = law.split(variable.owner.op.dist_params(variable.owner))
        arguments = tuple(own for x in inputs if (own := as_formula(self.expressions.value(x))) is not None)
        if variable.ndim > 1:
            raise UnreadableError(f"{name} holds several copies of an effect")
        if len(arguments) < len(inputs):
            raise UnreadableError(f"the prior of {name} depends on a variable that is not a scalar with a lower bound")
        mean = None if mu is None else as_linear(self.expressions.value(mu))
        if mu is not None and mean is None:
            raise UnreadableError(f"the mean of {name} is not linear in the coefficients and the effects")
        start, marginal = (
            law.whole.variables.index(law.piece.name) * law.size,
            law if isinstance(law, Marginal) else None,
        )
        for key, vector in self.vectors.items():
            if vector.effect is law.whole and len(vector.variables) * law.size < vector.size and not marginal:
                if vector.arguments != arguments or mu is None or mu.name not in vector.variables:
                    raise UnreadableError(f"{name} is no longer a part of the effect that {key} belongs to")
                vector.variables[name] = Linear.unknown(key, (law.size,), vector.size, start)
                return vector.variables[name]
        more = {"mean": mean, "effect": law.whole, "arguments": arguments, "marginal": marginal}
        return self._entered(name, (law.size,), law.whole.size, start, **more)

    def _entered(self, name: str, shape: tuple[int, ...], size: int = 0, start: int = 0, **law: Any) -> Linear:
        own = Linear.unknown(name, shape, size := size or math.prod(shape), start)
        self.vectors[name] = vector = Vector({name: own}, size, **law)
        if any(np.isfinite(prior[:2]).any() for prior in vector.priors):
            raise UnreadableError(f"the prior of {name} has bounds, which only a scalar parameter may have")
        return own if vector.mean is None else own + vector.mean

    def _check_transform(self, variable: Any, transform: Any, value: Scalar | Linear) -> None:
        """One such as `ordered` narrows the prior, though the log density does not show it."""
        if transform is None or isinstance(transform, Unconstrained | Standardise):
            return
        if isinstance(value, Scalar):
            ends = (transform.backward(pt.constant(np.float64(end)), *variable.owner.inputs) for end in (-700, 700))
            (low, high), (lower, upper) = sorted(map(self.expressions.value, ends)), self.parameters[variable.name][:2]
            if (low <= lower or np.isclose(low, lower)) and (high >= min(upper, 1e300) or np.isclose(high, upper)):
                return
        raise UnreadableError(f"the transform of {variable.name} may narrow its prior")

    def mirror(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters from the graph's scalars, or those from the parameters."""
        return {name: 1 - values[name] if name == self._mirrored else values[name] for name in self.parameters}

    def variables(self, vectors: Mapping[str, Floats], parameters: Mapping[str, Any]) -> dict[str, Any]:
        """The value of each of the graph's free variables."""
        found = self.mirror(parameters)
        for vector in self.vectors.values():
            mean = 0.0 if vector.mean is None else vector.mean.at(vectors, parameters)
            found |= {name: own.at(vectors, parameters) + mean for name, own in vector.variables.items()}
        return found


def _of_complement(prior: Density, name: str) -> Density:
    """The density of 1 - x."""
    if prior.lower < 0 or prior.upper > 1:
        raise UnreadableError(f"the prior of {name} lets a share leave the range from 0 to 1")
    ends = {"lower": 1 - prior.upper, "upper": 1 - prior.lower, "centre": 1 - prior.centre}
    return prior._replace(**ends, log_x=prior.log_rest, log_rest=prior.log_x)


def _is(op: Any, kind: str) -> bool:
    return isinstance(op, getattr(pm, kind)) if hasattr(pm, kind) else type(op).__name__ == kind
