"""The areas of a model whose rows are not simply its areas: it has strata, or a table of areas of its own."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Flags, Integers
from tractwise.data.columns import refuse
from tractwise.data.ids import area_ids, keys
from tractwise.data.plain_tables import shape_column
from tractwise.data.strata import areas_of, distinct_codes, first_rows
from tractwise.errors import InputError
from tractwise.weights.distance import Distance
from tractwise.weights.neighbours import Neighbours

type Link = Callable[[Any, pd.Index, pd.DataFrame], Neighbours]


class AreaMap(NamedTuple):
    ids: pd.Index
    table: pd.DataFrame  # a row for each: its outline, and the columns that are the same in all of its rows
    joined: tuple[str, ...] = ()  # the columns that the rows have from areas=

    def taken(self, areas: Flags | Integers) -> "AreaMap":
        return self._replace(ids=self.ids[areas], table=self.table.iloc[areas])


def by_area(table: pd.DataFrame, labels: pd.Index, places: Sequence[str]) -> AreaMap:
    """From the rows alone, in the order of first appearance. The columns of `places` must not vary within an area."""
    ids = areas_of(labels)
    codes = distinct_codes(ids)
    first, shapes = first_rows(codes), shape_column(table)
    own = {}
    for name, column in table.items() if len(first) < len(table) else ():
        given = column.notna().to_numpy()
        order = np.argsort(~given, kind="stable") if name in (shapes, *places) else np.arange(len(table))
        rows = order[first_rows(codes[order])]  # a place may be written in only one of an area's rows
        differs = _differs(column, rows[codes])
        if name in (shapes, *places):
            fault = f"Column {name!r} gives an area another place than its first row does"
            refuse(differs & given, labels, fault, "Give each area one, or pass a table of them as areas=.")
        if name in (shapes, *places) or not differs.any():
            own[name] = column.array[rows]
    areas = table.iloc[first]
    return AreaMap(ids[first], areas[list(own)].assign(**own) if len(first) < len(table) else areas)


def with_areas(own: AreaMap, areas: pd.DataFrame, rows: Integers, joined: Sequence[str]) -> tuple[AreaMap, Integers]:
    """The rows' `own` areas, which are these `rows` of the table of areas, then its others; and all those rows."""
    order = np.append(rows, np.setdiff1d(np.arange(len(areas)), rows))
    name, table = own.ids.name, areas.iloc[order]
    ids = own.ids
    if len(order) > len(rows):
        ids = ids.append(_written_like(area_ids(table, name)[len(rows) :], ids)).rename(name)
    theirs = own.table.reset_index(drop=True).reindex(range(len(ids)))
    shapes = shape_column(theirs)
    table = table.assign(**{col: theirs[col].array for col in theirs if col not in (*table.columns, shapes, name)})
    if shapes is not None and shape_column(table) is None:
        import geopandas

        table = geopandas.GeoDataFrame(table.assign(**{shapes: theirs[shapes].array}), geometry=shapes)
    table = table.set_axis(ids) if name is None else table.reset_index(drop=True).assign(**{name: ids.array})
    return AreaMap(ids, table, tuple(joined)), order


def linked(link: Link, weights: Any, areas: AreaMap, order: Integers | None) -> Neighbours:
    """Weights without ids follow the table of areas, where `order` is each area's row."""
    if order is None or isinstance(weights, Distance):
        return link(weights, areas.ids, areas.table)
    listed = areas.taken(np.argsort(order))
    neighbours = link(weights, listed.ids, listed.table).subset(order)
    neighbours.matrix.sort_indices()
    return neighbours


def check_order(weights: Any, neighbours: Neighbours, places: Integers, strata: Integers) -> None:
    """Without a table of areas, weights without ids follow the rows, which must leave no doubt of the order."""
    if sp.issparse(weights) or isinstance(weights, np.ndarray) or neighbours.by_row:
        rows = np.argsort(strata, kind="stable")
        if ((np.diff(places[rows]) < 0) & (np.diff(strata[rows]) == 0)).any():
            raise InputError(
                "The areas come in a different order in different strata, so weights with no ids cannot be matched "
                "to them. Pass areas= in the weights' order, or weights that carry ids."
            )


def _differs(column: pd.Series, rows: Integers) -> Flags:
    """Whether each cell is unlike that in another row."""
    if str(column.dtype) == "geometry":
        import shapely

        shapes = np.asarray(column.array)
        copies = np.array([one is not other for one, other in zip(shapes, shapes[rows], strict=True)])
        copies[copies] = ~shapely.equals_exact(shapes[copies], shapes[rows][copies])
        return copies
    try:
        codes = pd.factorize(column)[0]
    except TypeError:  # cells such as lists, which no model uses
        return np.ones(len(column), bool)
    return codes != codes[rows]


def _written_like(ids: pd.Index, others: pd.Index) -> pd.Index:
    if pd.api.types.is_string_dtype(others):
        return keys(ids).astype(others.dtype)
    if others.dtype.kind in "iuf" and keys(ids).str.fullmatch(r"\d{1,15}").all():
        with suppress(OverflowError):
            if (numbers := keys(ids).astype(others.dtype)).is_unique and not numbers.isin(others).any():
                return numbers
    return ids
