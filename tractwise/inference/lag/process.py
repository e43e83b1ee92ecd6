"""The algebra of A y = mu + e, where A = I - rho W, when some of y may be blank."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import BarycentricInterpolator, PPoly
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from tractwise.arrays import Flags, Floats
from tractwise.linalg.determinant import PIECES, REACH, STEP

_FULL = 0.05  # the share of entries beyond which dense algebra is quicker
_BLOCK = 2**21  # entries of a right-hand side


def factored(matrix: Any) -> tuple[Callable[[Floats], Floats], Any]:
    """A function that solves with the matrix, and the pivots, whose product is its determinant but for the sign."""
    if sp.issparse(matrix) and matrix.nnz < _FULL * matrix.shape[0] ** 2:
        # Every matrix here is positive definite or diagonally dominant, so no rows need be exchanged.
        factor = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return factor.solve, factor.U.diagonal()
    dense = lu_factor(matrix.toarray() if sp.issparse(matrix) else matrix, check_finite=False)
    return lambda right: lu_solve(dense, right, check_finite=False), np.diag(dense[0])


def nodes_for(rho: Floats) -> tuple[Floats, Floats]:
    """A few values of rho, and by draw the weights that interpolate a smooth function from its values there.

    They are Chebyshev's points in atanh(rho), and spare each draw a factorisation of its own.
    """
    t = np.arctanh(rho.ravel())
    if np.ptp(t) < 1e-12:
        return np.tanh(t[:1]), np.ones((len(t), 1))
    count = 6 + int(8 * np.ptp(t))
    nodes = t.min() + np.ptp(t) * (1 + np.cos(np.linspace(0, np.pi, count))) / 2
    weights = (-1.0) ** np.arange(count) * np.r_[0.5, np.ones(count - 2), 0.5]
    return np.tanh(nodes), BarycentricInterpolator(nodes, np.eye(count), wi=weights)(t)


@dataclass(frozen=True, eq=False)
class Process:
    """An island is its own neighbour, so W's rows sum to one and the outcome's origin moves only the intercept."""

    links: sp.csr_array  # row-standardised, with rows of zeros for the islands
    blank: Flags

    @cached_property
    def islands(self) -> Flags:
        return np.diff(self.links.indptr) == 0

    @cached_property
    def W(self) -> sp.csr_array:
        return sp.csr_array(self.links + sp.diags_array(self.islands.astype(float)))

    def A(self, rho: float) -> Any:
        """Dense, if the weights are."""
        matrix = sp.csc_array(sp.eye_array(len(self.blank)) - rho * self.W)
        return matrix.toarray() if self.is_dense else matrix

    @property
    def is_dense(self) -> bool:
        return bool(self.W.nnz >= _FULL * len(self.blank) ** 2)

    def solve(self, rho: float, right: Floats) -> Floats:
        return factored(self.A(rho))[0](right)

    def blanks(self, rho: float) -> tuple[Any, Callable[[Floats], Floats], Any]:
        """A's columns B for the blank areas, and B'B `factored`: at sigma = 1, their precision given the others."""
        columns = self.A(rho)[:, self.blank]
        return columns, *factored(columns.T @ columns)

    def filled(self, rho: float, y: Floats, mu: Floats) -> Floats:
        """Each column of y, with its blanks at their expectation given the rest."""
        y = np.where(self.blank[:, None], 0, y)
        if self.blank.any():
            columns, solve, _ = self.blanks(rho)
            y[self.blank] = solve(columns.T @ (mu - y + rho * (self.W @ y)))
        return y

    def expected(self, rho: float, y: Floats, mu: Floats) -> Floats:
        """mu + rho W y; for a blank area, its expectation given the observed ones."""
        y = self.filled(rho, y, mu)
        return np.where(self.blank[:, None], y, mu + rho * (self.W @ y))

    def spread(self, rho: float) -> Floats:
        """The sd of an outcome about `expected`, in units of sigma."""
        spread = np.ones(len(self.blank))
        if self.blank.any():
            spread[self.blank] = np.sqrt(_diagonal(self.blanks(rho)[1], sp.eye_array(self.blank.sum(), format="csc")))
        return spread

    def left_out(self, rho: float, y: Floats, mu: Floats) -> tuple[Floats, Floats]:
        """The mean and spread of each outcome, given all the observed ones but itself."""
        A, y, spread, seen = self.A(rho), self.filled(rho, y, mu), self.spread(rho), ~self.blank
        precision = (A * A).sum(0)[seen]
        if self.blank.any():
            columns, solve, _ = self.blanks(rho)
            precision -= _diagonal(solve, sp.csc_array(columns.T @ A[:, seen]))
        y[seen] -= (A.T @ (A @ y - mu))[seen] / precision[:, None]
        spread[seen] = precision**-0.5
        return y, spread

    def spillover_squares(self, rho: float) -> float:
        """The sum of the squares of W A^-1, which is the slope of log|A'A + s W'W| at s = 0."""
        A = self.A(rho)
        if self.is_dense:
            return float(np.sum(factored(A)[0](self.W.toarray()) ** 2))
        step = 1e-20  # an imaginary one, which loses no digits
        pivots = factored(A.T @ A + 1j * step * (self.W.T @ self.W))[1]
        return float(np.sum(pivots.imag / pivots.real) / step)


@dataclass(frozen=True, eq=False)
class Determinant:
    """log|A| and its slopes, from the map's table, in which an island's row of W is zero."""

    table: Floats
    islands: int

    def __call__(self, rho: Any, slope: int = 0) -> Any:
        own = (np.log1p(-rho), -1 / (1 - rho), -1 / (1 - rho) ** 2)[slope]
        return self.of_links(rho, slope) + self.islands * own

    def of_links(self, rho: Any, slope: int = 0) -> Any:
        pieces, t = PPoly(self.table.T, STEP * np.arange(-1, PIECES + 2) - REACH), 2 * np.arctanh(rho)
        pace = 2 / (1 - rho**2)
        return (pieces(t, slope) + (rho * pieces(t, 1) if slope == 2 else 0)) * pace**slope


def _diagonal(solve: Callable[[Floats], Floats], B: sp.csc_array) -> Floats:
    """Of B' M^-1 B."""
    found, used = np.zeros(B.shape[1]), np.flatnonzero(np.diff(B.indptr))
    for some in np.array_split(used, len(used) * B.shape[0] // _BLOCK + 1) if len(used) else ():
        block = B[:, some].toarray()
        found[some] = np.sum(block * solve(block), axis=0)
    return found
