"""Weights in the data's row order."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from tractwise.arrays import Flags, Floats, Integers
from tractwise.errors import counted
from tractwise.linalg.determinant import tabulate
from tractwise.weights.decay import Decay


@dataclass(frozen=True, eq=False)
class Neighbours:
    matrix: sp.csr_array  # C: positive weights, none on the diagonal
    notes: tuple[str, ...] = ()  # what was done to the user's weights, for the report
    by_row: bool = False  # whether a file was joined to the data by the order of its rows
    respelt: tuple[str, ...] = ()  # those of the notes that tell of ids which the weights write differently

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def __str__(self) -> str:
        links = counted(self.matrix.nnz // 2, "pair") if self.symmetric else counted(self.matrix.nnz, "directed link")
        return f"{links}, {counted(self.components, 'component')}, {counted(int(self.islands.sum()), 'island')}"

    @cached_property
    def decay(self) -> Decay | None:
        """The distance rule behind the weights, if there is one."""
        return None

    @cached_property
    def is_dense(self) -> bool:
        return False

    @cached_property
    def islands(self) -> Flags:
        return np.diff(self.matrix.indptr) == 0

    @cached_property
    def components(self) -> int:
        return int(connected_components(self.matrix, directed=False)[0])

    @cached_property
    def symmetric(self) -> bool:
        return not (self.matrix != self.matrix.T).nnz

    @cached_property
    def degree(self) -> Floats:
        """The diagonal of D: row sums, and for an island the mean positive weight."""
        return np.where(self.islands, self.matrix.data.mean() if self.matrix.nnz else 1.0, self.matrix.sum(1))

    @cached_property
    def standardised(self) -> sp.csr_array:
        """W = D^-1 C."""
        return sp.csr_array(sp.diags_array(1 / self.degree) @ self.matrix)

    @cached_property
    def determinant(self) -> Floats:
        """log|I - rho W|, tabulated."""
        return tabulate(self.matrix, self.degree)

    @property
    def held(self) -> Any:
        """C in the form that is quickest to multiply by."""
        return self.matrix

    @property
    def mean_degree(self) -> float:
        return float(self.degree.mean())

    def check_reach(self, ids: Any) -> None:
        """Refuse weights that would leave some area effect unbounded."""

    def times(self, values: Floats) -> Floats:
        return self.matrix @ values

    def rows(self, areas: Integers) -> Any:
        return self.matrix[areas]

    def lag(self, values: Floats) -> Floats:
        """The weighted mean over the neighbours that have a value; zero where none has."""
        known = ~np.isnan(values)
        total, weight = self.times(np.column_stack([np.where(known, values, 0), known])).T
        return np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)

    def nearest_first(self, area: int) -> Integers:
        """The areas that can be reached from this one, itself first."""
        return breadth_first_order(self.matrix, area, directed=False, return_predecessors=False)

    def starting_with(self, fitted: "Neighbours") -> "Neighbours":
        """With the links among the first areas as they were fitted, whatever a rule finds there today."""
        links, first = self.matrix, len(fitted)
        blocks = [[fitted.matrix, links[:first, first:]], [links[first:, :first], links[first:, first:]]]
        return replace(self, matrix=sp.block_array(blocks, format="csr"))

    def subset(self, keep: Flags | Integers) -> "Neighbours":
        return replace(self, matrix=self.matrix[keep][:, keep])
