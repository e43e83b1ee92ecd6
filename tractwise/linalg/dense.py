"""Dense symmetric weights C, through the spectrum of D^-1/2 C D^-1/2, which is also W's."""

from typing import NamedTuple

import numpy as np
from numba import uint64
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, lapack
from threadpoolctl import threadpool_limits

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import kernel
from tractwise.linalg.vectors import dot

_LEAST_EIGENVALUE, _FEWEST_MODES, _MOST_MODES = 0.25, 8, 300


class Dense(NamedTuple):
    """C itself, and the approximation that keeps its leading eigenvalues and sets the others to their mean.

    `degree` and `modes` are in the order of `rows`, which says where each area is in `matrix`.
    """

    matrix: Floats
    rows: Integers
    degree: Floats
    modes: Floats  # each row is D^1/2 times an eigenvector
    leading: Floats
    rest: float

    def reordered(self, areas: Integers, entries: Integers, size: int) -> "Dense":
        """With the areas in that order, and the modes spread to those `entries` of a vector of this size."""
        modes = np.zeros((len(self.modes), size))
        modes[:, entries] = self.modes[:, areas]
        return self._replace(rows=self.rows[areas], degree=self.degree[areas], modes=modes)


def decompose(C: Floats, degree: Floats) -> tuple[Floats, Dense]:
    """Every eigenvalue, and the leading modes, from one reduction to tridiagonal form."""
    size, root = len(C), np.sqrt(degree)
    scaled = C / root
    scaled /= root[:, None]
    with threadpool_limits(1):  # the last digits would depend on the number of threads
        work = int(lapack.dsytrd_lwork(size, lower=1)[0])
        reduced, diagonal, beside, scales, _ = lapack.dsytrd(scaled.T, lower=1, lwork=work, overwrite_a=1)
        values = np.clip(eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf"), -1, 1)
        rank = min(int(np.clip(np.sum(values > _LEAST_EIGENVALUE), _FEWEST_MODES, _MOST_MODES)), size - 1)
        vectors = eigh_tridiagonal(
            diagonal, beside, select="i", select_range=(size - rank, size - 1), lapack_driver="stebz"
        )[1]
        # The reflectors start one row down. Seen one element on, they start on the diagonal, and need no copy.
        reflectors = reduced.ravel("F")[1 : 1 + size * (size - 1)].reshape(size - 1, size).T
        padded = np.vstack([vectors[1:], np.zeros(rank)])
        reflectors[-1] = 0
        vectors[1:] = lapack.dormqr("L", "N", reflectors, scales, padded, 64 * (rank + 65))[0][:-1]
    modes = np.ascontiguousarray(vectors.T * root)
    return values, Dense(C, np.arange(size), degree, modes, values[-rank:].copy(), float(values[:-rank].mean()))


@kernel
def product(dense: Dense, x: Floats) -> Floats:
    """C x. Memory is the bottleneck, so only the lower triangle is read."""
    size = len(dense.rows)
    spread, total, result = np.empty(size), np.zeros(size), np.empty(size)
    for i in range(size):
        spread[dense.rows[i]] = x[i]
    for i in range(size):
        row, scale = dense.matrix[i, :i], spread[i]
        total[i] += dot(row, spread)
        for j in range(i):
            total[uint64(j)] += scale * row[uint64(j)]
    for i in range(size):
        result[i] = total[dense.rows[i]]
    return result
