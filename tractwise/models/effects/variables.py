"""Any effect as a PyMC variable, with a normalised density, exact draws and exact constraints."""

import warnings
from collections.abc import Callable, Sequence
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
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor.random.utils import normalize_size_param

from tractwise.arrays import Floats
from tractwise.data.limits import check_memory
from tractwise.inference.latent import RANGES
from tractwise.linalg.determinant import PIECES, REACH, STEP, interpolate
from tractwise.models.effects.base import Effect, Piece
from tractwise.models.effects.transforms import Unconstrained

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


class HeldByRows(ByRows):
    """A gradient takes its result as a constant. `disconnected_grad` would not do, as nutpie rewrites that away."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] for _ in node.inputs]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [disconnected_type() for _ in inputs]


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


class ArrayFunctions:
    """`traced.Functions` for plain numbers."""

    log = staticmethod(np.log)

    @staticmethod
    def look_up(table: Floats, x: Any) -> Any:
        return interpolate(table, float(x))


class Law:
    """The normal law of an effect's vector, or of one `piece` of it, given the whole effect's parameters."""

    def __init__(self, whole: Effect, piece: Piece | None = None) -> None:
        self.whole, self.piece = whole, piece or Piece(whole.variables[0], whole.distribution, whole)
        held = (effect := self.piece.effect).constraints.shape[0]
        what = f"The PyMC graph of {whole.title}, with {held:,} constraints,"
        check_memory(what, _BY_CONSTRAINT * held * effect.size, "Use method='mcmc', which needs no graph.")
        self.effect, self.size, self.constraints = effect, effect.size, effect.constraints
        self._ranges = {own.name: RANGES[own.role] for own in whole.unknowns((1.0, 1.0))}

    def split(self, inputs: Sequence[Any]) -> tuple[Sequence[Any], Any]:
        """A variable's inputs as its parameters, and its mean or None."""
        return inputs[: len(self._ranges)], inputs[-1] if len(inputs) > len(self._ranges) else None

    def spread(self, *values: Any) -> Any:
        return self.effect.spread(*self.piece.values(*values)) if self.effect.spread else 1.0

    def draws(self, noise: Any, *values: Any) -> Any:
        """From standard normals, `effect.size` of them for each draw."""
        return ByRows(self._coloured)(noise, *values)

    def log_density(self, x: Any, *values: Any) -> Any:
        effect, (held, _) = self.effect, self.constraints.shape
        own = self.piece.values(*values)
        log_determinant, squares = effect.log_determinant(GraphFunctions, *own), self._squares(x, *own)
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
        return self.effect.coloured(noise, *self.piece.values(*values))


def quadratic_form(matrix: sp.csr_array, x: Any) -> Any:
    below, squares = sp.coo_array(sp.tril(matrix, -1)), pt.sum(matrix.diagonal() * x**2, axis=-1)
    return squares + 2 * pt.sum(below.data * x[..., below.row] * x[..., below.col], axis=-1) if below.nnz else squares


class EffectRV(SymbolicRandomVariable):
    """Its inputs are the effect's parameters, and then its mean if it has one."""

    name = "gaussian_effect"
    law: Law

    @classmethod
    def rv_op(cls, *inputs: Any, law: Law, size: Any = None, rng: Any = None) -> Any:
        (values, mu), size = law.split(inputs), normalize_size_param(size)
        rng, has_mean = pt.random.shared_rng(seed=None) if rng is None else rng, mu is not None
        scalars = [*values, mu[..., 0]] if has_mean else values
        batch = pt.broadcast_shape(*scalars) if rv_size_is_none(size) else tuple(size)
        next_rng, noise = pt.random.normal(size=(*batch, law.effect.size), rng=rng, return_next_rng=True)
        signature = f"[rng],[size]{',()' * len(values)}{',(n)' * has_mean}->[rng],(n)"
        draws, name = law.draws(noise, *values) + (mu if has_mean else 0.0), law.piece.distribution
        op = cls(inputs=[rng, size, *inputs], outputs=[next_rng, draws], extended_signature=signature, name=name)
        op.law, op._print_name = law, (name, f"\\operatorname{{{name}}}")
        return op(rng, size, *inputs)

    def rebuild_rv(self, *arguments: Any, **options: Any) -> Any:
        return self.rv_op(*arguments, law=self.law, **options)


@_support_point.register(EffectRV)
def _effect_support_point(op: EffectRV, rv: Any, rng: Any, size: Any, *inputs: Any) -> Any:
    mu = op.law.split(inputs)[1]
    return pt.full_like(rv, 0.0 if mu is None else mu)


@_logprob.register(EffectRV)
def _effect_logp(op: EffectRV, given: Any, rng: Any, size: Any, *inputs: Any, **_: Any) -> Any:
    values, mu = op.law.split(inputs)
    return op.law.checked(op.law.log_density(given[0] if mu is None else given[0] - mu, *values), *values)


@_default_transform.register(EffectRV)
def _effect_transform(op: EffectRV, rv: Any) -> Any:
    law = op.law
    needed = law.effect.spread or law.constraints.shape[0]
    return Unconstrained(law.constraints, law.spread, len(law.whole.parameters)) if needed else None


class LawDistribution(pm.Continuous):
    rv_type = EffectRV
    rv_op = EffectRV.rv_op

    @classmethod
    def dist(cls, law: Law, *values: Any, mu: Any = 0.0, **options: Any) -> Any:
        inputs, mean = [pt.as_tensor(value).astype("float64") for value in values], pt.as_tensor(mu).astype("float64")
        if not (isinstance(mu, int | float) and mu == 0):
            inputs.append(mean if mean.type.shape[-1:] == (law.size,) else mean + np.zeros(law.size))
        return super().dist(inputs, law=law, **options)


def add_effect(effect: Effect, *values: Any) -> Any:
    """Add its variables to the graph, and return the one that the rows load on."""
    u = 0.0
    for piece in effect.pieces():
        u = LawDistribution(piece.name, Law(effect, piece), *values, mu=u, dims=effect.dimension)
    return u
