"""Symmetric weights: recovered from their row-standardised form, which is the same model, or else asked for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from tractwise.errors import InputError, first_few
from tractwise.weights.neighbours import Neighbours

_ROUNDED = 2e-2  # weights files keep as few as three decimals
_EXACT = 1e-6


def symmetrised(neighbours: Neighbours) -> Neighbours:
    """The symmetric weights behind these, if there are any; else these."""
    matrix = neighbours.matrix
    if matrix.nnz == 0 or ((matrix != 0) != (matrix != 0).T).nnz:
        return neighbours
    standardised = np.allclose(matrix.sum(1)[~neighbours.islands], 1, atol=_ROUNDED)
    if standardised and not neighbours.symmetric:
        recovered = sp.csr_array(matrix != 0, dtype=float) if _rows_are_even(matrix) else _unstandardised(matrix)
        if _asymmetry(recovered) < _ROUNDED / 10:
            note = "The weights were row-standardised. The symmetric weights behind them were recovered."
            return replace(neighbours, matrix=_averaged(recovered), notes=(*neighbours.notes, note))
    return replace(neighbours, matrix=_averaged(matrix)) if _asymmetry(matrix) < _EXACT else neighbours


def check_symmetric(neighbours: Neighbours, ids: pd.Index, prior: str) -> None:
    if not neighbours.symmetric:
        rows, columns = sp.triu(neighbours.matrix != neighbours.matrix.T).tocoo().coords
        pairs = first_few(f"{ids[a]}-{ids[b]}" for a, b in zip(rows, columns, strict=True))
        raise InputError(
            f"{prior} needs symmetric weights, and these are asymmetric for the pairs {pairs}. Symmetrise them "
            "(C.maximum(C.T) for a sparse matrix, w.symmetrize() for a libpysal W, graph.to_W().symmetrize() "
            "for a Graph, make.sym.nb in spdep, Make Symmetric in GeoDa), or use SAR, which takes them as they are."
        )


def _rows_are_even(matrix: sp.csr_array) -> bool:
    first_in_row = np.repeat(matrix.indptr[:-1], np.diff(matrix.indptr))
    return bool(np.allclose(matrix.data, matrix.data[first_in_row], rtol=_EXACT, atol=0))


def _unstandardised(matrix: sp.csr_array) -> sp.csr_array:
    """Solve d_i W_ij = d_j W_ji along a spanning tree, and give each component a mean weight of one."""
    _, component = connected_components(matrix, directed=False)
    size, roots = len(component), np.unique(component, return_index=True)[1]
    # One search from an added area, linked to every component, costs far less than a search for each.
    hub = sp.csr_array((np.ones(len(roots)), (np.zeros_like(roots), roots)), shape=(1, size + 1))
    order, parent = breadth_first_order(sp.vstack([sp.hstack([matrix, sp.csr_array((size, 1))]), hub], "csr"), size)
    degree, children = np.ones(size), order[1 + len(roots) :]
    ratios = matrix[parent[children], children] / matrix[children, parent[children]]
    for child, ratio in zip(children, ratios, strict=True):
        degree[child] = degree[parent[child]] * ratio
    links, total = (np.bincount(component, by_area) for by_area in (np.diff(matrix.indptr), degree * matrix.sum(1)))
    scale = np.divide(links, total, out=np.ones(len(total)), where=total > 0)
    return sp.csr_array(sp.diags_array(degree * scale[component]) @ matrix)


def _asymmetry(matrix: sp.csr_array) -> float:
    return float(abs(matrix - matrix.T).multiply((matrix + matrix.T).power(-1)).max())


def _averaged(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((matrix + matrix.T) / 2)
