"""The inverse of a sparse matrix, as an operator on many columns at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import kernel
from tractwise.linalg.rows import Sparse, add_row


@dataclass(frozen=True, eq=False)
class Inverse:
    """Of the matrix that is (I + lower) pivots (I + upper) once its rows and columns are moved to their places.

    SuperLU finds the factors, but its own solves gain little from having many columns.
    """

    lower: Sparse
    pivots: Floats
    upper: Sparse
    row_places: Integers
    column_places: Integers

    @classmethod
    def of(cls, matrix: sp.sparray, definite: bool = False) -> "Inverse":
        """A positive `definite` matrix needs no exchange of rows, which keeps its factors sparser."""
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}} if definite else {}
        try:
            factors = splu(sp.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", **options)
        except RuntimeError as error:  # SuperLU's word for a singular matrix
            raise np.linalg.LinAlgError(error) from None
        lower, upper = factors.L.tocsr(), factors.U.tocsr()
        pivots = upper.diagonal()
        upper.data /= np.repeat(pivots, np.diff(upper.indptr))
        lower.setdiag(0)
        upper.setdiag(0)
        # SuperLU's own arrays of places would keep all of its storage alive.
        return cls(Sparse.of(lower), pivots, Sparse.of(upper), factors.perm_r.copy(), factors.perm_c.copy())

    @cached_property
    def T(self) -> "Inverse":
        lower, upper = (Sparse.of(part.matrix().T) for part in (self.upper, self.lower))
        return Inverse(lower, self.pivots, upper, self.column_places, self.row_places)

    @property
    def log_determinant(self) -> float:
        """Of the matrix itself, in absolute value."""
        return float(np.log(np.abs(self.pivots)).sum())

    def __matmul__(self, b: Floats) -> Floats:
        x = np.empty(b.shape)
        x[self.row_places] = b
        _substitute(self.lower, self.pivots, self.upper, x)
        return x.take(self.column_places, axis=0)


@kernel
def _substitute(lower: Sparse, pivots: Floats, upper: Sparse, x: Floats) -> None:
    for i in range(len(x)):
        add_row(x, i, 0.0, -1.0, lower, x)
    for i in range(len(x) - 1, -1, -1):
        for s in range(x.shape[1]):
            x[i, s] /= pivots[i]
        add_row(x, i, 0.0, -1.0, upper, x)
