"""Edge tables: two columns of ids, and an optional weight."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Integers
from tractwise.data.columns import numeric, refuse
from tractwise.data.ids import keys
from tractwise.data.tables import read_file
from tractwise.errors import InputError, counted, first_few
from tractwise.weights.neighbours import Neighbours


def read_edges(path: Path, ids: pd.Index) -> Neighbours:
    if path.suffix.lower() in (".gal", ".gwt", ".swm"):
        raise InputError(f"{path} is not an edge table. Read it with libpysal and pass the Graph or W.")
    return from_edges(read_file(path, lambda table: list(table.columns[:2])), ids, str(path))


def from_edges(edges: pd.DataFrame, ids: pd.Index, source: str = "The edge table") -> Neighbours:
    """A pair counts both ways, unless the table gives some pair a different weight each way."""
    if edges.shape[1] < 2:
        raise InputError(f"{source} needs two columns of ids, and has {counted(edges.shape[1], 'column')}.")
    if isinstance(edges.columns[0], str) and keys(edges.columns[:2]).isin(keys(ids)).all():
        raise InputError(f"{source} starts with a pair of ids. Add a header line, such as id_a,id_b.")
    lines = pd.RangeIndex(1, len(edges) + 1)
    refuse(edges.iloc[:, :2].isna().any(axis=1).to_numpy(), lines, f"{source} lacks an id", "Remove those rows.")
    row, column = np.split(locate(keys([*edges.iloc[:, 0], *edges.iloc[:, 1]]), ids, source), 2)
    named = [name for name in edges.columns[2:] if str(name).lower() == "weight"]
    weight = numeric(edges[named[0]], lines) if named else np.ones(len(edges))
    refuse(np.isnan(weight), lines, f"{source} lacks a weight", "Fill them in, or remove those rows.")
    links = pd.DataFrame({"row": row, "column": column, "weight": weight}).drop_duplicates()
    clash = links[links.duplicated(["row", "column"])]
    if len(clash):
        pairs = first_few(f"{ids[a]}-{ids[b]}" for a, b in zip(clash["row"], clash["column"], strict=True))
        raise InputError(f"{source} repeats the pairs {pairs} with different weights. Keep one row for each.")
    matrix = sp.csr_array((links["weight"], (links["row"], links["column"])), shape=(len(ids), len(ids)))
    matrix.eliminate_zeros()
    neighbours = _mirrored(matrix)
    if edges.shape[1] > 2 and not named:
        note = f"The edge table has no column named weight, so {first_few(edges.columns[2:])} went unused."
        return Neighbours(neighbours.matrix, (*neighbours.notes, note))
    return neighbours


def locate(names: pd.Index, ids: pd.Index, source: str) -> Integers:
    """The data's row for each name."""
    known = keys(ids)
    rows = known.get_indexer(names)
    if (rows < 0).any():
        unknown = names[rows < 0].unique()
        if unknown.str.lstrip("0").isin(known.str.lstrip("0")).any():
            way_out = "One side has lost its leading zeros: read ids as text, as tw.read_table(..., ids=...) does."
        elif len(unknown) == len(names.unique()):
            way_out = f"The data's ids are {first_few(ids, 3)}: name the right column with ids=."
        else:
            way_out = "Add those areas to the data (their counts may be blank), or remove them from the weights."
        raise InputError(
            f"{source} has {counted(len(unknown), 'id')} that the data lack: {first_few(unknown)}. {way_out}"
        )
    return rows


def _mirrored(matrix: sp.csr_array) -> Neighbours:
    both_ways = sp.csr_array(matrix.multiply(matrix.T != 0))
    one_way = sp.csr_array(matrix - both_ways)
    if one_way.nnz == 0 or (abs(both_ways - both_ways.T) > 1e-6 * abs(both_ways)).nnz:
        return Neighbours(matrix)
    note = (
        f"The edge table lists {counted(one_way.nnz, 'pair')} once and {both_ways.nnz // 2:,} twice. All count "
        "both ways. For one-way links, pass a libpysal Graph or a sparse matrix."
    )
    return Neighbours(sp.csr_array(matrix + one_way.T), (note,) if both_ways.nnz else ())
