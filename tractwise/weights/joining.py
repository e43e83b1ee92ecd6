"""Joining weights to the data where their ids may be another numbering of the areas, or only positions.

Such a join succeeds whether it is right or not. The map can tell: under the right one, linked areas lie together.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely
from scipy.spatial import KDTree

from tractwise.arrays import Integers
from tractwise.data.column_names import find_column, folded
from tractwise.data.ids import area_ids, keys
from tractwise.data.matching import match, match_all
from tractwise.errors import InputError, first_few, warn_of
from tractwise.weights.neighbours import Neighbours
from tractwise.weights.places import outlines_of, plane_scales

_AGREES, _DISAGREES, _BETTER = 0.9, 0.5, 0.02  # shares of the links that join areas which lie together
_SAMPLE = 1000  # areas whose links are measured
_DBF_NAME = 10  # characters


class Listed(NamedTuple):
    """Weights in their own order, and what they say of their ids."""

    title: str
    matrix: sp.csr_array
    names: pd.Index
    size: int  # the number of areas, of which islands may have no name
    field: str | None = None  # the column that the names came from
    may_be_positions: bool = True  # whether programs write positions in this form without being asked


class Join(NamedTuple):
    rows: Integers  # the data's row for each name
    key: str  # in words
    notes: tuple[str, ...] = ()
    respelt: tuple[str, ...] = ()
    by_row: bool = False
    doubt: str = ""  # a warning, unless the map settles it

    def placed(self, matrix: sp.csr_array, size: int) -> Neighbours:
        links = matrix.tocoo()
        placed = sp.csr_array((links.data, tuple(self.rows[axis] for axis in links.coords)), shape=(size, size))
        return Neighbours(placed, (*self.notes, *self.respelt), self.by_row, self.respelt)


def join(listed: Listed, ids: pd.Index, table: pd.DataFrame | None, takes_order: bool = False) -> Join:
    """By the column that the weights name, else by the data's ids, else, if `takes_order`, by record number."""
    title, names, field = listed.title, listed.names, listed.field
    column = None if table is None or field is None else _named_column(table, field, ids)
    if table is not None and column is not None and not keys(table[column]).equals(keys(ids)):
        found = match(names, area_ids(table, column), title)
        if (found.rows >= 0).all():
            named = "which it names" if folded(column) == folded(field) else f"taken for its {field!r}"
            note = f"{title} was joined by the column {column!r}, {named}."
            return Join(found.rows, f"the column {column!r}", (note,), found.notes(title))
        column = None
    is_absent = field is not None and column is None and _letters(field) != _letters(ids.name)
    records = _record_numbers(names, listed.size) if listed.size == len(ids) else []
    others = [Join(rows, "the order of the data's rows", by_row=True) for rows in records]
    columns = list(_columns(table, names)) if is_absent or (records and outlines_of(table) is not None) else []
    unlabelled = ids.name is None and ids.equals(pd.RangeIndex(len(ids)))
    if records and ((takes_order and unlabelled) or (match(names, ids, title).rows < 0).any()):
        doubt = f"{title} numbers its areas, so they were taken in the order of the data's rows. Do not sort those."
        usual = others[0]._replace(doubt=doubt)
        if takes_order and len(records) == 1 and (unlabelled or not is_absent):
            return _settled(listed, usual, columns, table)
        if confirmed := _best(listed, None, [*others, *columns], table)[0]:
            return confirmed
        if takes_order:
            wanted = f"the column {field!r}" if field else "a column of those numbers, named by ids="
            raise InputError(
                f"{title} numbers its areas ({first_few(names, 3)}), and the data's ids are {first_few(ids, 3)}. "
                f"Give the data {wanted}, or make the weights again with the data's ids."
            )
    found = match_all(names, ids, title)
    usual = Join(found.rows, "the data's ids", respelt=found.notes(title))
    if not (is_absent or (records and field is None)):
        return usual
    others = [other for other in (*others, *columns) if not np.array_equal(other.rows, usual.rows)]
    if is_absent and (records or others):
        doubt = (
            f"{title} names the column {field!r}, which the data lack, so it was joined by the data's ids. If those "
            f"number the areas otherwise, the neighbours are wrong. Give the right column the name {field!r}."
        )
    elif listed.may_be_positions and sum(other.by_row for other in others) == len(records) > 0:
        doubt = (
            f"{title} numbers its areas, and the numbers were taken as the data's ids, which are in another order. "
            "If they are record numbers, the neighbours are wrong: make the weights again with the ids."
        )
    else:
        doubt = ""
    return _settled(listed, usual._replace(doubt=doubt), others, table)


def check_order(matrix: sp.csr_array, table: pd.DataFrame | None) -> tuple[str, ...]:
    """For a bare matrix: a warning if the map speaks against taking it in the order of the rows."""
    size = matrix.shape[0]
    listed = Listed("The weights matrix", matrix, pd.RangeIndex(size), size)
    return _settled(listed, Join(np.arange(size), "the order of the data's rows"), [], table).notes


def _settled(listed: Listed, usual: Join, others: list[Join], table: pd.DataFrame | None) -> Join:
    chosen, share = _best(listed, usual, others, table)
    if chosen is None and share < (_AGREES if usual.doubt else _DISAGREES):
        doubt = (
            f"{listed.title} does not fit the outlines: joined by {usual.key}, only {share:.0%} of its links are "
            "between areas that lie together. If it was made from a map, the neighbours are wrong. Make it again "
            "with the data's ids, or pass weights='queen'."
        )
        usual = usual._replace(doubt=doubt)
    if chosen is None and usual.doubt:
        warn_of([usual.doubt])
        return usual._replace(notes=(usual.doubt,))
    return chosen or usual


def _best(listed: Listed, usual: Join | None, others: list[Join], table: Any) -> tuple[Join | None, float]:
    """The join that the outlines bear out, if one is, and the share of the usual one's links that fit them."""
    outlines, size = outlines_of(table), listed.size
    if outlines is None or len(outlines) != size or not 0 < listed.matrix.nnz <= size * size / 2:
        return None, np.nan
    joins, boxes = [usual, *others] if usual else others, shapely.bounds(np.array(outlines))
    shares = np.array([_together(own.placed(listed.matrix, size).matrix, boxes, outlines) for own in joins])
    best = int(np.argmax(shares)) if shares.max() > shares[0] + _BETTER else 0
    if not shares[best] >= _AGREES:
        return None, shares[0]
    chosen = joins[best]
    note = f"{listed.title} was joined by {chosen.key}, which the outlines bear out."
    if usual and chosen is not usual:
        warn_of([note := f"{note} By {usual.key}, only {shares[0]:.0%} of its links would fit them."])
    return chosen._replace(notes=(note,) if chosen.doubt or chosen is not usual else ()), shares[0]


def _together(matrix: sp.csr_array, boxes: Any, outlines: Any) -> float:
    """The share of links between areas whose boxes touch, or that are about as near as so many links could be."""
    known, degrees = np.isfinite(boxes).all(axis=1), np.diff(matrix.indptr)
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2 * plane_scales(outlines)
    some = np.flatnonzero(known & (degrees > 0))[:: len(boxes) // _SAMPLE + 1]
    places, ends = matrix[some].tocoo().coords
    places, ends = places[known[ends]], ends[known[ends]]
    if not len(places):
        return np.nan
    nearest = KDTree(centres[known]).query(centres[some], degrees[some].max() + 1)[0]
    starts = some[places]
    near = np.linalg.norm(centres[starts] - centres[ends], axis=1) <= 1.25 * nearest[places, degrees[starts]]
    touch = np.minimum(boxes[starts, 2:], boxes[ends, 2:]) >= np.maximum(boxes[starts, :2], boxes[ends, :2])
    return float((near | touch.all(axis=1)).mean())


def _named_column(table: pd.DataFrame, field: str, ids: pd.Index) -> Any:
    """It may have lost its underscores since, or have been cut to a DBF's length then."""
    if (column := find_column(table, field)) is not None or folded(field) == folded(ids.name):
        return column
    cut = len(field) == _DBF_NAME
    alike = [own for own in table.columns if _letters(field) in (_letters(own), cut and _letters(str(own)[:_DBF_NAME]))]
    return alike[0] if len(alike) == 1 and _is_key(table[alike[0]]) else None


def _letters(name: Any) -> str:
    return re.sub(r"[\W_]", "", folded(name))


def _is_key(column: pd.Series) -> bool:
    return (column.dtype.kind in "iuf" or column.dtype == "str") and column.is_unique


def _columns(table: pd.DataFrame | None, names: pd.Index) -> Iterator[Join]:
    """By each column that holds all the names."""
    for name, column in () if table is None else table.items():
        if _is_key(column) and (rows := keys(column).get_indexer(names)).min(initial=0) >= 0:
            yield Join(rows, f"the column {name!r}")


def _record_numbers(names: pd.Index, size: int) -> list[Integers]:
    """The rows that the names would be if they counted the records, from 1 or from 0."""
    if not all(name.isdecimal() and len(name) < 10 and str(int(name)) == name for name in names):
        return []
    numbers = np.array([int(name) for name in names], int)
    fitting = [numbers - base for base in (1, 0) if ((numbers >= base) & (numbers < size + base)).all()]
    return fitting if len(names) else fitting[:1]
