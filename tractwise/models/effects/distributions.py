"""CAR and SAR as sparse PyMC distributions, with normalised densities and exact draws."""

import warnings
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor.random.utils import normalize_size_param

from tractwise.arrays import Floats
from tractwise.data.ids import area_ids
from tractwise.inference.latent import Field
from tractwise.linalg.determinant import PIECES, REACH, STEP
from tractwise.linalg.field_draws import DenseColouring, SparseColouring
from tractwise.models.effects.spatial import SPATIAL_PRIORS
from tractwise.weights.align import align, own_ids


class _Colour(Op):
    """Turn white noise into draws of a field with tau = 1."""

    def __init__(self, field: Field) -> None:
        dense = field.dense
        self._colouring = (
            DenseColouring(dense.matrix, dense.degree, field.order) if dense else SparseColouring(field.matrices)
        )

    def make_node(self, noise: Any, rho: Any) -> Apply:
        return Apply(self, [noise, rho], [noise.type()])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]]

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        noise, rho = inputs
        draws, factored = np.empty(noise.shape), None
        for index, value in np.ndenumerate(np.broadcast_to(rho, noise.shape[:-1])):
            if not -1 < value < 1:
                raise ValueError(f"rho must lie between -1 and 1, not {value}.")
            if value != factored:
                colour = self._colouring.at(factored := float(value))
            draws[index] = colour(np.array(noise[index], float))
        outputs[0][0] = draws


@numba_funcify.register(_Colour)
def _colour_under_numba(op: _Colour, node: Apply, **_: Any) -> Any:
    # The work is in cached kernels already. Calling out to them spares compiling them into every graph.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return generate_fallback_impl(op, node)


class _FieldRV(SymbolicRandomVariable):
    name = "spatial_field"
    extended_signature = "[rng],[size],(n),(),()->[rng],(n)"
    _print_name = ("SpatialField", "\\operatorname{SpatialField}")
    field: Field

    @classmethod
    def rv_op(cls, mu: Any, rho: Any, tau: Any, *, field: Field, size: Any = None, rng: Any = None) -> Any:
        size = normalize_size_param(size)
        rng = pt.random.shared_rng(seed=None) if rng is None else rng
        batch = pt.broadcast_shape(mu[..., 0], rho, tau) if rv_size_is_none(size) else tuple(size)
        next_rng, noise = pt.random.normal(size=(*batch, field.matrices[0].shape[0]), rng=rng, return_next_rng=True)
        draws = mu + _Colour(field)(noise, rho) / pt.sqrt(tau)[..., None]
        op = cls(inputs=[rng, size, mu, rho, tau], outputs=[next_rng, draws])
        op.field = field
        return op(rng, size, mu, rho, tau)

    def rebuild_rv(self, *arguments: Any, **options: Any) -> Any:
        return self.rv_op(*arguments, field=self.field, **options)


@_support_point.register(_FieldRV)
def _field_support_point(op: _FieldRV, rv: Any, rng: Any, size: Any, mu: Any, *_: Any) -> Any:
    return pt.full_like(rv, mu)


@_logprob.register(_FieldRV)
def _field_logp(op: _FieldRV, values: Any, rng: Any, size: Any, mu: Any, rho: Any, tau: Any, **_: Any) -> Any:
    field, quadratic = op.field, _quadratic_form(op.field, values[0] - mu, rho)
    log_determinant = field.log_degrees + field.order * interpolated_determinant(field.determinant, rho)
    logp = (field.matrices[0].shape[0] * pt.log(tau / (2 * np.pi)) + log_determinant - tau * quadratic) / 2
    return check_parameters(logp, rho > -1, rho < 1, tau > 0, msg="-1 < rho < 1, tau > 0")


def _quadratic_form(field: Field, x: Any, rho: Any) -> Any:
    if field.dense:
        filtered = x - rho[..., None] * (x @ field.dense.matrix) / field.dense.degree
        return pt.sum(field.dense.degree * filtered * (x if field.order == 1 else filtered), axis=-1)
    total = 0
    for matrix in reversed(field.matrices):
        entries = sp.coo_array(sp.tril(matrix) + sp.tril(matrix, -1))
        row, column = entries.coords
        total = rho * total + pt.sum(entries.data * x[..., row] * x[..., column], axis=-1)
    return total


def interpolated_determinant(table: Floats, rho: Any) -> Any:
    """`linalg.determinant.interpolate`, as a graph."""
    along = pt.log1p(rho) - pt.log1p(-rho) + REACH + STEP
    piece = pt.clip(pt.floor(along / STEP).astype("int64"), 0, PIECES + 1)
    coefficients, total = pt.as_tensor(table)[piece], 0
    for power in range(table.shape[1]):
        total = total * (along - piece * np.float64(STEP)) + coefficients[..., power]
    return total


class FieldDistribution(pm.Continuous):
    """Area effects from a `Field` that is already built."""

    rv_type = _FieldRV
    rv_op = _FieldRV.rv_op

    @classmethod
    def dist(cls, field: Field, rho: Any, tau: Any, mu: Any = 0.0, **options: Any) -> Any:
        mu, rho, tau = (pt.as_tensor(value).astype("float64") for value in (mu, rho, tau))
        return super().dist([mu + np.zeros(field.matrices[0].shape[0]), rho, tau], field=field, **options)


class _FromWeights(pm.Continuous):
    _prior: ClassVar[str]

    @classmethod
    def dist(cls, weights: Any, rho: Any, tau: Any, mu: Any = 0.0, *, ids: Any = None, **options: Any) -> Any:
        areas = own_ids(weights) if ids is None else area_ids(pd.DataFrame({"ids": list(ids)}), "ids")
        neighbours, prior = align(weights, areas), SPATIAL_PRIORS[cls._prior]
        prior.check(neighbours, areas)
        return FieldDistribution.dist(prior.field(neighbours), rho, tau, mu, **options)


class CAR(_FromWeights):
    """A conditional autoregression: normal with mean `mu` and precision tau (D - rho C).

        with pm.Model():
            phi = tw.CAR("phi", weights=graph, rho=0.9, tau=pm.Gamma("tau", 1, 1))

    `weights` is a symmetric C: a sparse matrix, a libpysal Graph or W, or an edge table or its path. `ids`
    puts the areas in order, and an edge table needs it. rho lies between -1 and 1. An island is independent.
    """

    _prior = "car"


class SAR(_FromWeights):
    """A simultaneous autoregression: normal with mean `mu` and precision tau (I - rho W)' D (I - rho W).

    W = D^-1 C. The arguments are those of `CAR`, and C need not be symmetric.
    """

    _prior = "sar"
