"""What an effect must say about itself, and what follows from that."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.data.design import Design
from tractwise.data.ids import keys
from tractwise.inference.latent import Block, Grid, Role
from tractwise.inference.predictor import slots_of
from tractwise.inference.traced import Functions
from tractwise.linalg.dense import Dense
from tractwise.linalg.field_draws import DenseColouring, SparseColouring
from tractwise.models.common.new_rows import NewRows
from tractwise.models.common.priors import Prior
from tractwise.models.families.base import VAGUE, Unknown

type Posterior = Mapping[str, Floats]  # each variable with a row for each draw; a parameter is one column
type ByRow = Callable[[Integers], Floats]  # draws of what is added to eta in these rows
type Scales = tuple[float, float]  # how much eta can be expected to vary in all, and beyond the covariates

_RATE = -math.log(0.01)  # of an sd's default prior, so that P(sd > 1) = 0.01


class Piece(NamedTuple):
    """One of an effect's variables in the PyMC graph: the variable before it, if there is one, plus `effect`."""

    name: str
    distribution: str  # as the graph prints it
    effect: "Effect"
    values: Callable[..., Sequence[Any]] = lambda *values: values  # of its parameters, from those of the whole


class Effect:
    """A vector u ~ N(0, Q^-1) with `constraints` @ u = 0, where Q is the sum of `weights` times `parts`.

    u is its `variables` end to end, each with a value for every one of `labels`. The rows load on the first.
    """

    name: str  # in `fit.effects`
    title: str
    labels: pd.Index
    dimension: str
    variables: tuple[str, ...]
    dense: Dense | None = None
    grid: Grid | None = None  # for an effect in time
    spread: Any = None  # a method that gives the size of u, by which NUTS then divides it to avoid a funnel

    @property
    def equations(self) -> list[str]:
        """Its prior in words, for the report."""
        raise NotImplementedError

    @property
    def symbol(self) -> str:
        """What stands for it in the equation of eta."""
        return self.variables[0]

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        raise NotImplementedError

    def matrices(self) -> Sequence[sp.sparray]:
        """The parts of the precision."""
        raise NotImplementedError

    def weights(self, *values: Any) -> Sequence[Any]:
        """Of the parts, in plain arithmetic: the parameters' values may be arrays, or variables of a graph."""
        raise NotImplementedError

    def log_determinant(self, functions: Functions, *values: Any) -> Any:
        """Of the precision, among the u that meet the constraints."""
        raise NotImplementedError

    def sums(self) -> sp.sparray:
        """The constraints, in any scale. Rows that share an entry must be orthogonal."""
        return sp.csr_array((0, self.size))

    def loadings(self, design: Design) -> sp.csr_array:
        """What a unit of each level adds to each row's eta."""
        raise NotImplementedError

    def extended(self, new: NewRows, posterior: Posterior, rng: np.random.Generator) -> ByRow:
        """Its draws in new rows."""
        return self.by_row(new.design, posterior)

    def check(self) -> None:
        """Refuse data that the effect cannot be fitted with."""

    def cautions(self) -> list[str]:
        """Notes on data that suit it badly."""
        return []

    @property
    def distribution(self) -> str:
        """The name of its law in the PyMC graph."""
        return self.title

    def pieces(self) -> list[Piece]:
        """Its variables in the PyMC graph. The last is the one that the rows load on."""
        return [Piece(self.variables[0], self.distribution, self)]

    def in_graph(self, pt: Any, u: Any, design: Design, X: Any) -> Any:
        """What that variable adds to eta. An effect that depends on a covariate must read it from the graph's `X`."""
        slots, loadings = slots_of([self.loadings(design)], len(design.y))
        return pt.sum(loadings * u[slots], axis=0)

    @property
    def shown_at(self) -> pd.Index:
        """The rows of its table in `fit.effects`."""
        return self.labels

    def shown(self, posterior: Posterior, rows: Integers) -> Floats:
        """The draws of these rows of that table."""
        return posterior[self.variables[0]][:, rows].astype(float, copy=False)

    @property
    def size(self) -> int:
        return len(self.variables) * len(self.labels)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return tuple(unknown.name for unknown in self.unknowns((1.0, 1.0)))

    @cached_property
    def parts(self) -> tuple[sp.csr_array, ...]:
        return tuple(map(sp.csr_array, self.matrices()))

    @cached_property
    def constraints(self) -> sp.csr_array:
        """With orthonormal rows."""
        sums = sp.csr_array(self.sums(), dtype=float)
        return sp.csr_array(sums.multiply(sums.power(2).sum(1)[:, None] ** -0.5)) if sums.shape[0] else sums

    def block(self, design: Design) -> Block:
        """What the engines are told."""
        return self.block_with(self.loadings(design))

    def block_with(self, loadings: sp.csr_array) -> Block:
        levels = len(self.labels)
        loadings.resize((loadings.shape[0], self.size))
        by_id = (keys(self.labels).argsort() + np.arange(0, self.size, levels)[:, None]).ravel()
        prior = self.parts, self.weights, self.log_determinant, self.constraints
        return Block(self.variables, self.parameters, loadings, *prior, by_id, self.dense, self.grid)

    def by_row(self, design: Design, posterior: Posterior) -> ByRow:
        """Its draws in the rows of the data."""
        loadings, levels = self.loadings(design), posterior[self.variables[0]]
        if (np.diff(loadings.indptr) != 1).any():
            return lambda rows: levels @ loadings[rows].toarray().T
        return lambda rows: levels[:, loadings.indices[rows]] * loadings.data[rows]

    def coloured(self, noise: Floats, *values: Floats) -> Floats:
        """Draws of u from rows of white noise, with each row's own values of the parameters."""
        drawn = np.empty(noise.shape)
        for chosen, weights, sizes in self.by_shape(*values):
            drawn[chosen] = self._colouring.at(weights)(noise[chosen].astype(float)) * sizes[:, None]
        return drawn

    def by_shape(self, *values: Floats) -> Iterator[tuple[Integers, Floats, Floats]]:
        """The draws whose precisions are multiples of one matrix, its weights, and by how much each draw's u is larger.

        They can share a factorisation.
        """
        weights = np.column_stack(np.broadcast_arrays(*self.weights(*map(np.ravel, values))))
        largest = np.abs(weights).max(1)
        shapes = weights / largest[:, None]
        kinds = np.unique(shapes.round(12), axis=0, return_inverse=True)[1].ravel()
        for chosen in np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1]):
            yield chosen, shapes[chosen[0]], largest[chosen] ** -0.5

    @cached_property
    def _colouring(self) -> SparseColouring | DenseColouring:
        if self.dense:
            return DenseColouring(self.dense.matrix, self.dense.degree, len(self.parts) - 1)
        return SparseColouring(self.parts, self.constraints)


class Scaled(Effect):
    """An effect whose precision is one matrix over sd^2."""

    @cached_property
    def unit_determinant(self) -> float:
        """The log determinant at sd = 1."""
        return 0.0

    def weights(self, *values: Any) -> Sequence[Any]:
        return [values[0] ** -2.0]

    def log_determinant(self, functions: Functions, *values: Any) -> Any:
        return self.unit_determinant - 2.0 * (self.size - self.constraints.shape[0]) * functions.log(values[0])

    def spread(self, *values: Any) -> Any:
        return values[0]


def total(effects: Sequence[ByRow]) -> ByRow | None:
    """The sum of several effects' draws, if there are any."""
    return (lambda rows: functools.reduce(np.add, (effect(rows) for effect in effects))) if effects else None


def standard_deviation(of: str, meaning: str, scales: Scales, unit: float = 1.0) -> Unknown:
    """The parameter sd_<of>, with Simpson and others' (2017) penalised-complexity prior. `unit` turns it into eta's."""
    default, vague = Prior("Exponential", lam=_RATE * unit / scales[0]), Prior("GammaPrecision", **VAGUE)
    return Unknown(storable_name(f"sd_{of}"), Role.SD, meaning, default, vague, 0.3 * scales[1] / unit, 2)


def storable_name(name: str) -> str:
    """netCDF reads a slash as a path, and PyMC a double colon."""
    return name.replace(" / ", "/").replace("/", " per ").replace("::", ":")


def one_each(levels: Integers, count: int, values: Floats | None = None) -> sp.csr_array:
    """Loadings by which each row takes one of so many levels, times its value."""
    values = np.ones(len(levels)) if values is None else values
    return sp.csr_array((values, levels, np.arange(len(levels) + 1)), shape=(len(levels), count))
