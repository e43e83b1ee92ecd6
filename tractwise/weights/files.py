"""A GAL, GWT or SWM file joined to the data: by id, by the column that it names, or by record number.

GeoDa puts distances in a GWT file's third column, and ignores them. Other programs put weights there.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Integers
from tractwise.data.files.source import Source
from tractwise.data.matching import check_covered
from tractwise.errors import InputError, check_option, counted, first_few, warn_of
from tractwise.weights.formats import FORMATS, Links
from tractwise.weights.joining import Listed, join
from tractwise.weights.neighbours import Neighbours


def read_weights_file(source: Source, ids: pd.Index, table: pd.DataFrame | None) -> Neighbours:
    check_option(f"reading of {source}", source.part, (None, "binary", "weights"))
    links = FORMATS[source.path.suffix.lower()](source)
    names = links.first.append(links.second).unique() if links.areas is None else links.areas
    first, second = names.get_indexer(links.first), names.get_indexer(links.second)
    own = first == second
    if links.values[own].any():
        source.tell(f"left out {counted(int(own.sum()), 'link')} from an area to itself.")
    matrix = as_weights(source, links, _matrix(source, names, first[~own], second[~own], links.values[~own]))
    joined = join(Listed(source.path.name, matrix, names, links.size, links.field), ids, table, takes_order=True)
    if links.areas is not None or links.size < len(ids):
        check_covered(joined.rows, ids, str(source), "Build the weights from the same areas.")
    warn_of(source.notes)
    neighbours = joined.placed(matrix, len(ids))
    return replace(neighbours, notes=(*source.notes, *neighbours.notes))


def _matrix(source: Source, names: pd.Index, first: Integers, second: Integers, values: np.ndarray) -> sp.csr_array:
    """In the file's order. A zero is kept, since it may be a distance."""
    links = pd.DataFrame({"first": first, "second": second, "value": values}).drop_duplicates()
    for a, b, _ in links[links.duplicated(["first", "second"])][:1].itertuples(index=False):
        raise InputError(f"{source} repeats the pair {names[a]}-{names[b]} with different weights. Keep one line.")
    reverse = links.rename(columns={"first": "second", "second": "first"})
    if len(links) and not (both := pd.concat([links, reverse])).duplicated(["first", "second"]).any():
        source.tell("no pair is listed both ways, so each counts both ways.")
        links = both
    return sp.csr_array((links["value"], (links["first"], links["second"])), shape=(len(names),) * 2)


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
