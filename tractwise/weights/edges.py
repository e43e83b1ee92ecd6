"""Edge tables: two columns of ids, and an optional weight."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.data.column_names import conformed, folded
from tractwise.data.columns import numeric, refuse
from tractwise.data.files.source import Source
from tractwise.data.files.tables import read_file
from tractwise.data.ids import keys
from tractwise.data.matching import Match, match
from tractwise.errors import InputError, counted, first_few, warn_of
from tractwise.weights import census
from tractwise.weights.joining import Listed, join
from tractwise.weights.neighbours import Neighbours

# As R, pandas and ArcGIS name the row numbers that they put first.
_ROW_NUMBERS = re.compile(r"column_1|unnamed: 0|objectid|oid_?|fid|rowid|field1")


def read_edges(source: Source, ids: pd.Index, table: pd.DataFrame | None) -> Neighbours:
    indented = census.read_indented(source)
    return from_edges(read_file(source, _id_columns) if indented is None else indented, ids, table, str(source))


def from_edges(
    edges: pd.DataFrame, ids: pd.Index, table: pd.DataFrame | None = None, source: str = "The edge table"
) -> Neighbours:
    """A pair counts both ways, unless the table gives some pair a different weight each way."""
    if edges.columns.has_duplicates:  # as two columns that were taken from one table of areas
        edges = edges.set_axis([f"{name} ({k + 1})" if k < 2 else name for k, name in enumerate(edges.columns)], axis=1)
    if len(ends := _id_columns(edges)) < 2:
        raise InputError(f"{source} needs two columns of ids, and has {counted(len(ends), 'column')}.")
    if isinstance(ends[0], str) and all(match(pd.Index([name]), ids, source).rows[0] >= 0 for name in ends):
        raise InputError(f"{source} starts with a pair of ids. Add a header line, such as id_a,id_b.")
    notes = list[str]()
    if census.code_columns(edges) and all(folded(name) != "weight" for name in edges.columns):
        edges, notes = census.among(edges, ids, source)
        ends = list(edges.columns)
        warn_of(notes)
    lines = pd.RangeIndex(1, len(edges) + 1)
    refuse(edges[ends].isna().any(axis=1).to_numpy(), lines, f"{source} lacks an id", "Remove those rows.")
    spellings = match(edges[ends[0]], ids, source).respelt | match(edges[ends[1]], ids, source).respelt
    written = keys(edges[ends[0]]).append(keys(edges[ends[1]]))
    codes, names = pd.factorize(written.map(lambda name: spellings.get(name, name)) if spellings else written)
    named = [name for name in edges.columns if folded(name) == "weight"]
    edges, told = conformed(edges, [], named)
    weight = numeric(edges[named[0]], lines) if named else np.ones(len(edges))
    refuse(np.isnan(weight), lines, f"{source} lacks a weight", "Fill them in, or remove those rows.")
    pairs = codes.reshape(2, -1)
    listed = sp.csr_array((np.ones(len(edges)), tuple(pairs)), shape=(len(names),) * 2)
    field = str(ends[0]) if folded(ends[1]) == "nid" else None  # ArcGIS names the first for the map's column of ids
    joined = join(Listed(source, listed, names, len(ids), field, may_be_positions=False), ids, table)
    matrix, own = _matrix(joined.rows[pairs], weight, ids, source)
    neighbours = _mirrored(matrix)
    respelt = (*Match(codes, spellings).notes("The edge table"), *joined.respelt)
    notes += [*told, *joined.notes, *respelt, *neighbours.notes]
    notes += [f"The edge table had {counted(own, 'link')} from an area to itself, which went unused."] if own else []
    if not named and (unused := [name for name in edges.columns if name not in ends]):
        notes.append(f"The edge table has no column named weight, so {first_few(unused)} went unused.")
    return replace(neighbours, notes=tuple(notes), respelt=respelt, by_row=joined.by_row)


def _matrix(pairs: Any, weight: Any, ids: pd.Index, source: str) -> tuple[sp.csr_array, int]:
    """The links between different areas, and the number of the others."""
    links = pd.DataFrame({"row": pairs[0], "column": pairs[1], "weight": weight}).drop_duplicates()
    own = links["row"] == links["column"]
    loops, links = np.count_nonzero(links["weight"][own]), links[~own]
    if len(clash := links[links.duplicated(["row", "column"])]):
        named = first_few(f"{ids[a]}-{ids[b]}" for a, b in zip(clash["row"], clash["column"], strict=True))
        raise InputError(f"{source} repeats the pairs {named} with different weights. Keep one row for each.")
    matrix = sp.csr_array((links["weight"], (links["row"], links["column"])), shape=(len(ids), len(ids)))
    matrix.eliminate_zeros()
    return matrix, int(loops)


def _id_columns(edges: pd.DataFrame) -> list[Any]:
    """The first two, after any row numbers, empty columns or weights."""
    names = [name for name in edges.columns if folded(name) != "weight"]
    while len(names) > 2 and _is_filler(edges[names[0]]):
        names = names[1:]
    return census.code_columns(edges) or sorted(names[:2], key=lambda name: folded(name) == "nid")


def _is_filler(column: pd.Series) -> bool:
    if _ROW_NUMBERS.fullmatch(folded(column.name)):
        return column.is_unique or column.nunique() <= 1
    return len(column) > 0 and bool((column.isna() | column.isin([""])).all())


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
