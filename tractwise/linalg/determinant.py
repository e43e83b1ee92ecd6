"""log|I - rho W| as a function of rho, interpolated once for a map.

In t = log((1 + rho) / (1 - rho)) it is analytic in a wide strip and tends to a straight line at
each end, so a spline on a hundred exact values is good to about 1e-9 per area.
"""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import splu

from tractwise.arrays import Floats
from tractwise.linalg.cholesky import factorise, storage
from tractwise.linalg.compiled import kernel
from tractwise.linalg.precision import fill, prepare
from tractwise.linalg.threads import cores

REACH, PIECES = 20.0, 100
STEP = 2 * REACH / PIECES
_DEGREE = 9
_MANY = 1500  # areas, from which a factorisation is worth a thread
_POLYNOMIAL_REACH = 14.0
TABLE_SHAPE = PIECES + 2, _DEGREE + 1


def tabulate(weights: sp.csr_array, degree: Floats) -> Floats:
    """Polynomial pieces of log|I - rho W| with W = weights / degree, highest power first.

    Row k is a polynomial in t + REACH - (k - 1) STEP. The first and last rows are the straight tails.
    """
    exact, log_degrees = _exact(weights, degree), np.log(degree).sum()
    return _pieces(lambda rho: exact(rho) - log_degrees, len(degree))


def tabulate_spectrum(eigenvalues: Floats) -> Floats:
    """The same from W's eigenvalues."""
    return _pieces(lambda rho: np.log1p(-rho * eigenvalues).sum())


def tabulate_polynomial(matrices: Sequence[sp.sparray]) -> Floats:
    """The same for log|A0 + rho A1 + rho^2 A2|, where that matrix is positive definite between -1 and 1."""
    exact = functools.cache(_by_cholesky(matrices))  # every point of a tail asks for the same two

    def continued(rho: float) -> float:
        # A double root at -1 or 1 is lost to rounding before the table ends, so the straight tails start sooner.
        if (beyond := 2 * np.arctanh(abs(rho)) - _POLYNOMIAL_REACH) <= 0:
            return exact(rho)
        inner, edge = (exact(np.sign(rho) * np.tanh(t / 2)) for t in (_POLYNOMIAL_REACH - 1, _POLYNOMIAL_REACH))
        return edge + np.round(edge - inner) * beyond

    return _pieces(continued, matrices[0].shape[0])


def _pieces(exact: Callable[[float], float], areas: int = 0) -> Floats:
    grid = np.linspace(-REACH, REACH, PIECES + 1)
    with ThreadPoolExecutor(cores()) as pool:
        exact(0.0)  # so that any compiling is done on the caller's thread, which hears Ctrl-C
        values = np.array(list((pool.map if areas > _MANY else map)(exact, np.tanh(grid / 2))))
    spline = make_interp_spline(grid, values, k=_DEGREE)
    table = np.zeros(TABLE_SHAPE)
    for power in range(_DEGREE + 1):
        table[1:-1, _DEGREE - power] = spline(grid[:-1], power) / math.factorial(power)
    # A tail's slope counts the eigenvalues of W at -1 or 1.
    left, right = np.round(np.diff(values)[[0, -1]] / STEP)
    table[0, -2:], table[-1, -2:] = (left, values[0] - left * STEP), (right, values[-1])
    return table


@kernel
def interpolate(table: Floats, rho: float) -> float:
    if not -1 < rho < 1:
        return -np.inf
    along = np.log1p(rho) - np.log1p(-rho) + REACH + STEP
    piece = min(max(int(np.floor(along / STEP)), 0), PIECES + 1)
    total = 0.0
    for coefficient in table[piece]:
        total = total * (along - piece * STEP) + coefficient
    return total


def _exact(weights: sp.csr_array, degree: Floats) -> Callable[[float], float]:
    """rho -> log|D - rho C|."""
    diagonal = sp.diags_array(degree)
    if (weights != weights.T).nnz:
        return lambda rho: np.log(np.abs(splu(sp.csc_array(diagonal - rho * weights)).U.diagonal())).sum()
    return _by_cholesky([diagonal, -weights])


def _by_cholesky(matrices: Sequence[sp.sparray]) -> Callable[[float], float]:
    _, pattern, parts = prepare(matrices)

    def at(rho: float) -> float:
        fill(parts, np.power(rho, np.arange(len(matrices)), dtype=float), values := storage(pattern))
        return 2 * factorise(pattern, values)

    return at
