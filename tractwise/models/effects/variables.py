"""Any effect as a PyMC variable, with a normalised density, exact draws and exact constraints."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor.random.utils import normalize_size_param

from tractwise.arrays import Floats
from tractwise.data.limits import check_memory
from tractwise.inference.latent import RANGES
from tractwise.linalg.determinant import PIECES, REACH, STEP
from tractwise.models.effects.base import Effect
from tractwise.models.effects.transforms import Centred, Unconstrained

_BY_CONSTRAINT = 32  # bytes for each value of an effect: the graph holds its constraints as dense rows
_TOLERANCE = 1e-5  # of a constraint, relative to the vector's length


class ByRows(Op):
    """A Python function of rows of vectors and of each row's parameters, which returns rows of the same shape."""

    def __init__(self, function: Callable[..., Floats]) -> None:
        self._function = function

    def make_node(self, vectors: Any, *values: Any) -> Apply:
        return Apply(self, [vectors, *values], [vectors.type()])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]]

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        vectors, *values = inputs
        values = [np.broadcast_to(value, vectors.shape[:-1]).ravel() for value in values]
        outputs[0][0] = self._function(vectors.reshape(-1, vectors.shape[-1]), *values).reshape(vectors.shape)


@numba_funcify.register(ByRows)
def _under_numba(op: ByRows, node: Apply, **_: Any) -> Any:
    # The work is in cached kernels already. Calling out to them spares compiling them into every graph.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return generate_fallback_impl(op, node)


class GraphFunctions:
    """`traced.Functions` for a graph."""

    log = staticmethod(pt.log)

    @staticmethod
    def look_up(table: Floats, x: Any) -> Any:
        along = pt.log1p(x) - pt.log1p(-x) + REACH + STEP
        piece = pt.clip(pt.floor(along / STEP).astype("int64"), 0, PIECES + 1)
        coefficients, total = pt.as_tensor(table)[piece], 0
        for power in range(table.shape[1]):
            total = total * (along - piece * np.float64(STEP)) + coefficients[..., power]
        return total


class Law:
    """The normal law of an effect's vector, given its parameters."""

    def __init__(self, effect: Effect) -> None:
        held = effect.constraints.shape[0]
        what = f"The PyMC graph of {effect.title}, with {held:,} constraints,"
        check_memory(what, _BY_CONSTRAINT * held * effect.size, "Use method='mcmc', which needs no graph.")
        self.effect, self.size, self.constraints = effect, effect.size, effect.constraints
        self._ranges = {own.name: RANGES[own.role] for own in effect.unknowns((1.0, 1.0))}

    def draws(self, noise: Any, *values: Any) -> Any:
        """From standard normals, `effect.size` of them for each draw."""
        return ByRows(self._coloured)(noise, *values)

    def log_density(self, x: Any, *values: Any) -> Any:
        effect, (held, _) = self.effect, self.constraints.shape
        log_determinant, squares = effect.log_determinant(GraphFunctions, *values), self._squares(x, *values)
        density = (log_determinant - squares - (self.size - held) * np.log(2 * np.pi)) / 2
        if not held:
            return density
        missed = pt.sum((x @ self.constraints.toarray().T) ** 2, axis=-1)
        return pt.switch(missed <= _TOLERANCE**2 * pt.sum(x**2, axis=-1) + 1e-20, density, -np.inf)

    def checked(self, density: Any, *values: Any) -> Any:
        pairs = zip(values, self._ranges.values(), strict=True)
        inside = [test for value, (lower, upper) in pairs for test in (value > lower, value < upper)]
        said = ", ".join(f"{lower:g} < {name} < {upper:g}" for name, (lower, upper) in self._ranges.items())
        return check_parameters(density, *inside, msg=said.replace(" < inf", ""))

    def _squares(self, x: Any, *values: Any) -> Any:
        effect = self.effect
        if dense := effect.dense:
            (rho, tau), is_first_order = values, len(effect.parts) == 2
            filtered = x - rho[..., None] * (x @ dense.matrix) / dense.degree
            return tau * pt.sum(dense.degree * filtered * (x if is_first_order else filtered), axis=-1)
        pairs = zip(effect.weights(*values), effect.parts, strict=True)
        return sum(weight * quadratic_form(part, x) for weight, part in pairs)

    def _coloured(self, noise: Floats, *values: Floats) -> Floats:
        for value, (name, (lower, upper)) in zip(values, self._ranges.items(), strict=True):
            if len(outside := value[~((lower < value) & (value < upper))]):
                raise ValueError(f"{name} must lie between {lower:g} and {upper:g}, not {outside[0]}.")
        return self.effect.coloured(noise, *values)


def quadratic_form(matrix: sp.csr_array, x: Any) -> Any:
    entries = sp.coo_array(sp.tril(matrix) + sp.tril(matrix, -1))
    return pt.sum(entries.data * x[..., entries.row] * x[..., entries.col], axis=-1)


class _EffectRV(SymbolicRandomVariable):
    name = "gaussian_effect"
    _print_name = ("GaussianEffect", "\\operatorname{GaussianEffect}")
    law: Law

    @classmethod
    def rv_op(cls, mu: Any, *values: Any, law: Law, size: Any = None, rng: Any = None) -> Any:
        size = normalize_size_param(size)
        rng = pt.random.shared_rng(seed=None) if rng is None else rng
        batch = pt.broadcast_shape(mu[..., 0], *values) if rv_size_is_none(size) else tuple(size)
        next_rng, noise = pt.random.normal(size=(*batch, law.effect.size), rng=rng, return_next_rng=True)
        signature = f"[rng],[size],(n){',()' * len(values)}->[rng],(n)"
        draws = mu + law.draws(noise, *values)
        op = cls(inputs=[rng, size, mu, *values], outputs=[next_rng, draws], extended_signature=signature)
        op.law = law
        return op(rng, size, mu, *values)

    def rebuild_rv(self, *arguments: Any, **options: Any) -> Any:
        return self.rv_op(*arguments, law=self.law, **options)


@_support_point.register(_EffectRV)
def _effect_support_point(op: _EffectRV, rv: Any, rng: Any, size: Any, mu: Any, *_: Any) -> Any:
    return pt.full_like(rv, mu)


@_logprob.register(_EffectRV)
def _effect_logp(op: _EffectRV, given: Any, rng: Any, size: Any, mu: Any, *values: Any, **_: Any) -> Any:
    return op.law.checked(op.law.log_density(given[0] - mu, *values), *values)


@_default_transform.register(_EffectRV)
def _effect_transform(op: _EffectRV, rv: Any) -> Any:
    law = op.law
    return Unconstrained(law.constraints, law.effect.spread) if law.effect.spread or law.constraints.shape[0] else None


class LawDistribution(pm.Continuous):
    rv_type = _EffectRV
    rv_op = _EffectRV.rv_op

    @classmethod
    def dist(cls, law: Law, *values: Any, mu: Any = 0.0, **options: Any) -> Any:
        mu, *values = (pt.as_tensor(value).astype("float64") for value in (mu, *values))  # type: ignore[assignment]
        return super().dist([mu + np.zeros(law.size), *values], law=law, **options)


class GraphBuilder:
    """What `Effect.variable` builds with. It spares the effects an import of PyMC, which takes seconds."""

    @staticmethod
    def effect(name: str, effect: Effect, *values: Any, mu: Any = 0.0) -> Any:
        return LawDistribution(name, Law(effect), *values, mu=mu, dims=effect.dimension)

    @staticmethod
    def scattered(name: str, centre: Any, sd: Any, dimension: str) -> Any:
        """Independent normals about a vector."""
        return pm.Normal(name, centre, sd, dims=dimension, default_transform=Centred())
