"""The six error structures: each is a way to link the areas' errors (Bhati, section 2.3)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.weights.decay import sparse_weights

type _Blocks = Iterable[tuple[slice, Any]]


@dataclass(frozen=True)
class Link:
    """A = `scale` times the row-standardised I + C. It is never stored: C comes a block of rows at a time."""

    blocks: Callable[[], _Blocks] | None = None
    scale: float = 1.0

    def spread(self, X: Floats) -> tuple[Floats, float]:
        """A' X, and the mean share of a row of A that lies off the diagonal."""
        if self.blocks is None:
            return self.scale * X, 0.0
        spread, own = np.zeros_like(X), 0.0
        for rows, block in self.blocks():
            diagonal = 1 / (1 + block.sum(1))
            shared = diagonal[:, None] * X[rows]
            spread += block.T @ shared
            spread[rows] += shared
            own += diagonal.sum()
        return self.scale * spread, 1 - own / len(X)

    def combine(self, errors: Floats) -> Floats:
        """A e."""
        if self.blocks is None:
            return errors
        return np.concatenate([(errors[rows] + block @ errors) / (1 + block.sum(1)) for rows, block in self.blocks()])


@dataclass(frozen=True)
class Structure:
    meaning: str
    link: Callable[[int, Any, Any], Link]  # from the number of areas, their weights and their distances
    needs: tuple[str, ...] = ()
    against: str | None = None  # the structure that H* compares it with
    pooled: bool = True

    def lacks(self, given: dict[str, Any]) -> list[str]:
        return [option for option in self.needs if given[option] is None]


def _sparse(matrix: sp.csr_array) -> Link:
    return Link(partial(list, [(slice(None), matrix)]))  # unlike a lambda, this can go to another process


def _local(_: int, weights: sp.csr_array, distances: Any) -> Link:
    pairs = weights.tocoo()
    return _sparse(sp.csr_array((pairs.data * distances.between(*pairs.coords), pairs.coords), weights.shape))


def _global(_: int, __: Any, distances: Any) -> Link:
    return _sparse(sparse_weights(distances)) if getattr(distances, "cutoff", None) else Link(distances.blocks)


STRUCTURES = {
    "none": Structure("the moments hold exactly", lambda *_: Link(scale=0)),
    "noisy": Structure("every area's error has the weight 1/N", lambda areas, *_: Link(scale=1 / areas), pooled=False),
    "heteroskedastic": Structure("each area's error has its own weight", lambda *_: Link(), against="none"),
    "contiguity": Structure(
        "shared among neighbours", lambda _, weights, __: _sparse(weights), ("weights",), "heteroskedastic"
    ),
    "local_distance": Structure(
        "shared among neighbours, less with distance", _local, ("weights", "distance"), "heteroskedastic"
    ),
    "global_distance": Structure(
        "shared among all areas, less with distance", _global, ("distance",), "heteroskedastic"
    ),
}
_EXAMPLES = {
    "weights": "weights ('queen', 'rook', an edge table or a libpysal Graph)",
    "distance": "distance (a tw.weights.Distance, or your own matrix of distances)",
}


def check_needs(name: str, given: dict[str, Any]) -> None:
    if lacking := STRUCTURES[name].lacks(given):
        raise InputError(f"errors={name!r} needs {' and '.join(_EXAMPLES[option] for option in lacking)}.")
