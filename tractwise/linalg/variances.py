"""The variances of an intrinsic field on a graph, from the diagonal of a sparse inverse."""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from numba import uint64
from scipy.sparse.csgraph import connected_components

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import kernel


class Variances(NamedTuple):
    component: Integers  # of each node
    variances: Floats  # of a field that sums to zero in each component; zero for a lone node
    log_determinant: float  # the log of the product of the Laplacian's positive eigenvalues


def intrinsic_variances(links: sp.csr_array) -> Variances:
    """Of the field whose precision is the Laplacian of these symmetric weights."""
    _, component = connected_components(links, directed=False)
    sizes, degree = np.bincount(component), np.asarray(links.sum(1))
    # Adding to one diagonal entry of each component gives the same field about a random level, which centring removes.
    pins = np.zeros(len(degree))
    pins[np.unique(component, return_index=True)[1]] = held = links.data.mean() if links.nnz else 1.0
    solver = qdldl.Solver(sp.csc_matrix(sp.diags_array(degree + pins) - links))
    below, pivots, order = solver.factors()
    below.sort_indices()
    diagonal = np.empty(len(degree))
    diagonal[order] = _inverse_diagonal(
        below.indptr.astype(np.int64), below.indices.astype(np.uint32), below.data, pivots
    )
    means = solver.solve(np.ones(len(degree))) / sizes[component]
    variances = diagonal - 2 * means + (np.bincount(component, means) / sizes)[component]
    return Variances(component, variances, float(np.log(pivots).sum() + np.log(sizes / held).sum()))


@kernel
def _inverse_diagonal(start: Integers, rows: Integers, below: Floats, pivots: Floats) -> Floats:
    """Of (I + below) pivots (I + below)', by Takahashi's recursion, which needs the inverse on that pattern alone."""
    size = len(pivots)
    inverse, diagonal, column, sums = np.zeros(len(below)), np.empty(size), np.zeros(size), np.zeros(size)
    for j in range(size - 1, -1, -1):
        own = range(start[j], start[j + 1])
        for k in own:
            column[rows[k]], sums[rows[k]] = below[k], 0.0
        for k in own:
            i, last = rows[k], rows[start[j + 1] - 1]
            total = below[k] * diagonal[i]
            for m in range(uint64(start[i]), uint64(start[i + 1])):
                if rows[m] > last:
                    break
                total += inverse[m] * column[rows[m]]
                sums[rows[m]] += inverse[m] * below[k]
            sums[i] += total
        diagonal[j] = 1 / pivots[j]
        for k in own:
            inverse[k], column[rows[k]] = -sums[rows[k]], 0.0
            diagonal[j] -= inverse[k] * below[k]
    return diagonal
