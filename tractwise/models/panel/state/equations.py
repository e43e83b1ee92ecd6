"""An effect that is defined by equations with normal errors, as a `Block`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Integers
from tractwise.inference.latent import Block, Grid
from tractwise.inference.traced import Functions
from tractwise.models.panel.state.unknowns import Unknowns

type Values = Mapping[str, Any]  # the parameters, as they are reported


class Equations(NamedTuple):
    """(matrices[0] + factors[0] matrices[1] + ...) z is normal about zero, with independent rows of one variance.

    z is the effect, which may be followed by the coefficients and 1.
    """

    matrices: Sequence[sp.csr_array]
    factors: Callable[[Values], Sequence[Any]]
    variance: Callable[[Values], Any]


@dataclass(frozen=True)
class System:
    """`log_terms` is the rest of the log density: the log of the equations' Jacobian, and any prior."""

    unknowns: Unknowns
    equations: Sequence[Equations]
    log_terms: Callable[[Functions, Values], Any]

    def block(self, name: str, loadings: sp.csr_array, by_id: Integers, grid: Grid | None) -> Block:
        def log_determinant(functions: Functions, *drawn: Any) -> Any:
            values, rows = self._values(drawn), [own.matrices[0].shape[0] for own in self.equations]
            spreads = (
                size * functions.log(own.variance(values)) for size, own in zip(rows, self.equations, strict=True)
            )
            return 2 * self.log_terms(functions, values) - sum(spreads) - (sum(rows) - len(by_id)) * np.log(2 * np.pi)

        parts = []
        for own, i, j in self._pairs:
            product = sp.csr_array(own.matrices[i].T @ own.matrices[j])
            parts.append(product if i == j else product + product.T)
        free = sp.csr_array((0, len(by_id)))
        return Block(
            (name,), self.unknowns.names, loadings, parts, self._weights, log_determinant, free, by_id, None, grid
        )

    @cached_property
    def _pairs(self) -> list[tuple[Equations, int, int]]:
        """One for each part of the precision."""
        used = ((own, [k for k, matrix in enumerate(own.matrices) if matrix.count_nonzero()]) for own in self.equations)
        return [(own, i, j) for own, places in used for i, j in combinations_with_replacement(places, 2)]

    def _weights(self, *drawn: Any) -> list[Any]:
        values = self._values(drawn)
        laws = {id(own): ([1.0, *own.factors(values)], own.variance(values)) for own in self.equations}
        return [laws[id(own)][0][i] * laws[id(own)][0][j] / laws[id(own)][1] for own, i, j in self._pairs]

    def _values(self, drawn: Sequence[Any]) -> Values:
        return self.unknowns.reported(dict(zip(self.unknowns.names, drawn, strict=True)))
