"""Arrays that are linear in a model's Gaussian unknowns, and what keeps them so."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.models.regression.reading.formulas import Formula, UnreadableError, evaluate

type Scale = tuple[Formula, ...]  # a product, in a fixed order
type Key = tuple[str | None, Scale]  # an unknown vector, or None for the number 1, and what multiplies it

_MOST_ENTRIES = 200_000_000  # of one matrix: 2.4 GB


@dataclass(frozen=True)
class Linear:
    """Flattened, it is the sum over `terms` of scale times matrix @ unknown. With a `link`, its link function is."""

    shape: tuple[int, ...]
    terms: Mapping[Key, sp.csr_array]
    link: str = "identity"

    @classmethod
    def constant(cls, values: Any, scale: Scale = ()) -> "Linear":
        return cls(np.shape(values), {(None, scale): sp.csr_array(np.asarray(values, float).reshape(-1, 1))})

    @classmethod
    def unknown(cls, name: str, shape: tuple[int, ...], size: int, start: int = 0) -> "Linear":
        """A stretch of an unknown vector that has `size` entries."""
        return cls(shape, {(name, ()): sp.eye_array(math.prod(shape), size, k=start, format="csr")})

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def has_unknowns(self) -> bool:
        return any(name is not None for name, _ in self.terms)

    def at(self, vectors: Mapping[str, Floats], parameters: Mapping[str, Any]) -> Floats:
        total = np.zeros(self.size)
        for (name, scale), matrix in self.terms.items():
            total += evaluate(product(scale), parameters) * (matrix @ (np.ones(1) if name is None else vectors[name]))
        return total.reshape(self.shape)

    def mapped(self, matrix: sp.sparray, shape: tuple[int, ...]) -> "Linear":
        """With a matrix applied to its flattened entries."""
        matrix = sp.csr_array(matrix)
        for own in self.terms.values():
            if np.minimum((matrix != 0) @ np.diff(own.indptr).astype(np.int64), own.shape[1]).sum() > _MOST_ENTRIES:
                raise UnreadableError("every row depends on too many unknowns")
        return replace(self, shape=shape, terms={key: sp.csr_array(matrix @ own) for key, own in self.terms.items()})

    def taken(self, places: Any) -> "Linear":
        """Its flattened entries at these places. A place that is not one of them gives zero."""
        flat = np.ravel(places).astype(np.int64)
        rows = np.flatnonzero((flat >= 0) & (flat < self.size))
        return self.mapped(sp.csr_array((np.ones(len(rows)), (rows, flat[rows])), (len(flat), self.size)), places.shape)

    def broadcast(self, shape: tuple[int, ...]) -> "Linear":
        if shape == self.shape:
            return self
        return self.taken(np.broadcast_to(np.arange(self.size).reshape(self.shape), shape))

    def summed(self, axes: tuple[int, ...]) -> "Linear":
        kept = tuple(1 if axis in axes else length for axis, length in enumerate(self.shape))
        into = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), self.shape).ravel()
        matrix = sp.csr_array((np.ones(self.size), (into, np.arange(self.size))), (math.prod(kept), self.size))
        return self.mapped(matrix, tuple(length for axis, length in enumerate(self.shape) if axis not in axes))

    def __add__(self, other: "Linear") -> "Linear":
        shape, terms = np.broadcast_shapes(self.shape, other.shape), dict[Key, sp.csr_array]()
        for key, matrix in (*self.broadcast(shape).terms.items(), *other.broadcast(shape).terms.items()):
            terms[key] = terms[key] + matrix if key in terms else matrix
        return replace(self, shape=shape, terms=terms)

    def __neg__(self) -> "Linear":
        return replace(self, terms={key: -matrix for key, matrix in self.terms.items()})

    def times(self, factor: "Linear") -> "Linear":
        """By an array that holds no unknown vector."""
        shape = np.broadcast_shapes(self.shape, factor.shape)
        total, whole = Linear(shape, {}), self.broadcast(shape)
        for (_, more), column in factor.broadcast(shape).terms.items():
            terms = whole.mapped(sp.diags_array(column.toarray().ravel()), shape).terms.items()
            total += Linear(
                shape, {(name, tuple(sorted((*scale, *more), key=repr))): own for (name, scale), own in terms}
            )
        return total

    def nonzero_terms(self) -> dict[Key, sp.csr_array]:
        return {key: matrix for key, matrix in self.terms.items() if matrix.count_nonzero()}


def product(scale: Scale) -> Formula:
    return scale[0] if len(scale) == 1 else ("Mul", *scale) if scale else 1.0


def rearranged(arrays: Sequence[Linear], move: Callable[..., Any]) -> Linear:
    """What a function that only moves and repeats entries makes of these. It is tried on their entries' numbers."""
    starts = np.cumsum([0, *(own.size for own in arrays)])[:-1]
    places = np.asarray(
        move(*(start + np.arange(a.size * 1.0).reshape(a.shape) for start, a in zip(starts, arrays, strict=True)))
    )
    parts = [own.taken(np.asarray(places - start)) for start, own in zip(starts, arrays, strict=True)]
    return sum(parts[1:], parts[0])


def dot(left: Any, right: Any) -> Linear:
    """Of vectors or matrices, one of which is a plain array."""
    if isinstance(right, Linear):
        matrix, columns = sp.csr_array(left.reshape(-1, left.shape[-1])), math.prod(right.shape[1:])
        matrix = matrix if columns == 1 else sp.kron(matrix, sp.eye_array(columns))
        return right.mapped(matrix, (*left.shape[:-1], *right.shape[1:]))
    matrix = sp.kron(sp.eye_array(math.prod(left.shape[:-1])), sp.csr_array(right.reshape(right.shape[0], -1).T))
    return left.mapped(matrix, (*left.shape[:-1], *right.shape[1:]))
