"""An incomplete factor's pattern: the entries of the true factor that matter, as single columns.

Where the data say something about every area, a factor's entries fall off fast with distance on the map. Some six
for each area then give nearly the same Gaussian as the true factor's twenty to forty.

What is left out between two columns of one kind goes to their diagonal (Gustafsson 1978). The factor then stays exact
for a change in an effect's level, which may be almost free.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tractwise.arrays import Integers
from tractwise.linalg.analysis import assemble
from tractwise.linalg.compiled import kernel
from tractwise.linalg.pattern import Pattern

_LARGE = 50  # columns of a component that is kept together, so that a constraint on it covers one run


def thinned(row: Integers, column: Integers, kinds: Integers, border: int) -> tuple[Integers, Pattern]:
    """An order of the columns, and the pattern with these entries below the diagonal, which are by column.

    Independent columns come together, and those of one length in turn, which keeps the processor's pipeline full.
    """
    size = len(kinds)
    links = sp.csc_array((np.ones(len(row)), (row, column)), (size, size))
    component, level = connected_components(links, directed=False)[1], _levels(row, column, size)
    group = np.where(np.bincount(component)[component] < _LARGE, -1, component) * size + level
    order = np.lexsort((np.diff(links.indptr), group))
    places = np.argsort(order)
    moved = sp.csc_array((np.ones(len(row)), (places[row], places[column])), (size, size)).sorted_indices()
    levels = np.append(np.unique(group[order], return_index=True)[1], size)
    return order, assemble(moved, levels, [size], [], border, kinds[order])


@kernel
def _levels(row: Integers, column: Integers, size: int) -> Integers:
    """The length of the longest chain of columns that each depends on."""
    level = np.zeros(size, np.int64)
    for k in range(len(row)):
        level[row[k]] = max(level[row[k]], level[column[k]] + 1)
    return level
