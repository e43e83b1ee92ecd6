"""A GAL, GWT or SWM file joined to the data: by id, by the column that it names, or by record number."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Integers
from tractwise.data.columns import refuse
from tractwise.data.source import Source
from tractwise.errors import InputError, check_option, counted, warn_of
from tractwise.weights.formats import FORMATS
from tractwise.weights.neighbours import Neighbours
from tractwise.weights.numbering import Listed, join
from tractwise.weights.third_column import as_weights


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
    fault = f"The data have an id that {source} lacks"
    if links.areas is not None or links.size < len(ids):
        refuse(~np.isin(np.arange(len(ids)), joined.rows), ids, fault, "Build the weights from the same areas.")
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
