"""GeoDa puts distances in a GWT file's third column, and ignores them. Other programs put weights there."""

import numpy as np
import scipy.sparse as sp

from tractwise.data.source import Source
from tractwise.errors import InputError, first_few
from tractwise.weights.formats import Links

_SAMPLE = 2000  # links whose triangles are measured


def as_weights(source: Source, links: Links, matrix: sp.csr_array) -> sp.csr_array:
    """A file's values, or ones if they are distances."""
    unclear = source.part is None and links.areas is None and source.path.suffix.lower() == ".gwt"
    if source.part == "binary" or (unclear and _holds_distances(source, links, matrix)):
        matrix.data[:] = 1
    return matrix


def _holds_distances(source: Source, links: Links, matrix: sp.csr_array) -> bool:
    """Distances fit the sides of triangles, and their inverses, which are the usual weights, seldom do."""
    values, sums = matrix.data, matrix.sum(1)
    if len(np.unique(values)) < 2 or not (values >= 0).all() or np.allclose(sums[sums > 0], 1, atol=0.02):
        return False
    lengths = matrix.copy()
    lengths.data = np.maximum(values, 1e-9 * values.max())
    if _makes_triangles(lengths):
        if not _makes_triangles(lengths.power(-1)):
            source.tell(
                "its third column holds distances, so each pair has the weight 1, as in GeoDa. "
                f"If they are weights, pass '{source.path.name}:weights'."
            )
            return True
        if links.field is not None:  # as GeoDa's always is
            raise InputError(
                f"The third column of {source} ({first_few(values, 3)}) could be distances, as GeoDa writes, or "
                f"weights. Pass '{source}:binary' to give each pair the weight 1, or '{source}:weights' to use them."
            )
    source.tell(f"its third column was used as weights. If it holds distances, pass '{source.path.name}:binary'.")
    return False


def _makes_triangles(lengths: sp.csr_array) -> bool:
    """Whether no link is longer than a detour through a neighbour of both its ends."""
    links = lengths.tocoo()
    some = slice(None, None, max(links.nnz // _SAMPLE, 1))
    starts, ends = (lengths[axis[some]] for axis in links.coords)
    detours = (starts.multiply(ends != 0) + ends.multiply(starts != 0)).tocoo()
    return bool((links.data[some][detours.coords[0]] <= 1.001 * detours.data).all())
