"""New rows for a fitted model: coded as the fitted ones were, and placed among its areas."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data.categories import recoded
from tractwise.data.column_names import conformed
from tractwise.data.columns import check_numbers, holds_numbers, refuse
from tractwise.data.design import Design
from tractwise.data.formulas.coding import (
    check_reproduced,
    completed_like,
    matrix_like,
    missing_together,
    read_sizes,
    with_indicators,
)
from tractwise.data.formulas.exposure import offset_column
from tractwise.data.ids import area_ids, checked_table, keys, require_column
from tractwise.data.matching import matched
from tractwise.errors import InputError, first_few, warn_of
from tractwise.models.common.inputs import Inputs, formula_functions
from tractwise.weights.align import align, place_columns
from tractwise.weights.neighbours import Neighbours


class NewRows(NamedTuple):
    design: Design
    places: Integers  # of each row among the fitted areas, which the new areas follow
    neighbours: Neighbours | None  # in that order


def read_new_rows(inputs: Inputs, data: Any, weights: Any, has_effects: bool) -> NewRows:
    """Rows that are fitted areas, or new areas on the same map."""
    table, ids = new_table(inputs, data, placed := has_effects or inputs.is_lagged)
    places = matched(ids, inputs.design.ids, "new_data") if placed else np.full(len(ids), -1)
    _check_unmoved(inputs, table, ids, places)
    is_new = places < 0
    places[is_new] = len(inputs.table) + np.arange(is_new.sum())
    neighbours = _joint_neighbours(inputs, table[is_new], ids[is_new], weights) if placed else None
    if inputs.is_lagged and neighbours is None:
        raise InputError(
            f"spatial_lag() needs the neighbours of the new areas {first_few(ids[is_new])}. "
            "Pass weights= that cover them and the fitted areas."
        )
    design = new_design(inputs, table, ids, neighbours, places if inputs.is_lagged else None)
    return NewRows(design, places, neighbours)


def new_table(inputs: Inputs, data: Any, needs_ids: bool) -> tuple[pd.DataFrame, pd.Index]:
    """New data with its columns spelt as the fitted ones are, and its ids."""
    formula, places = inputs.parsed(), place_columns(inputs.rule, inputs.table) if inputs.rule else []
    numbers = [name for name in formula.covariates if holds_numbers(inputs.table[name])]
    names = [inputs.id_column, *formula.covariates]
    table = conformed(checked_table(data), names, [*numbers, *formula.offset_columns, inputs.size_column, *places])[0]
    ids = area_ids(table, inputs.id_column if needs_ids or inputs.id_column in table.columns else None)
    for name in formula.covariates:
        column = require_column(table, name, "The formula")
        if name in numbers:  # lest text be taken for a new category
            check_numbers(column.astype(object) if column.dtype == "category" else column, ids)
        table[name] = recoded(column, inputs.table[name])
    return table.assign(**offset_column(formula, table, ids)), ids


def new_design(
    inputs: Inputs, table: pd.DataFrame, ids: pd.Index, neighbours: Neighbours | None, places: Integers | None = None
) -> Design:
    """The terms and sizes of a `new_table`, with no outcome.

    `neighbours` are among its own rows, unless `places` puts those on a map that starts with the fitted areas.
    A neighbour that the table leaves out then keeps its fitted values.
    """
    formula, fitted, context, labels = inputs.parsed(), inputs.design, table, ids
    rows: Integers = np.arange(len(ids))
    if places is not None:
        sources, used = np.arange(max(len(fitted.ids), places.max() + 1)), list(formula.covariates)
        sources[places] = len(fitted.ids) + rows
        context = pd.concat([inputs.table[used], table[used]]).iloc[sources]
        context = context.assign(**{name: recoded(context[name], inputs.table[name]) for name in used})
        rows, labels = places, _stacked(fitted.ids, ids)[sources]
    like = formula.matrix(inputs.table, fitted.ids, formula_functions(inputs.neighbours))
    blank = inputs.table[list(formula.covariates)].isna()
    check_reproduced(with_indicators(like, blank, missing_together(blank)).values, fitted.X)
    matrix = matrix_like(like, inputs.table, formula, context, labels, formula_functions(neighbours))
    X = completed_like(matrix._replace(values=matrix.values[rows]), table, inputs.table, formula.covariates, ids)
    return replace(fitted, ids=ids, y=np.full(len(ids), np.nan), size=read_sizes(table, inputs.size_column, ids), X=X)


def _joint_neighbours(inputs: Inputs, added: pd.DataFrame, ids: pd.Index, weights: Any) -> Neighbours | None:
    """Of the fitted areas and then the new ones, if anything says where the new ones lie."""
    if added.empty:
        return inputs.neighbours
    if weights is None and (
        inputs.rule is None or not set(place_columns(inputs.rule, inputs.table)) <= set(added.columns)
    ):
        return None
    if getattr(added, "crs", None) and getattr(inputs.table, "crs", None):
        added = added.to_crs(inputs.table.crs)
    both = pd.concat([inputs.table, added], ignore_index=True)
    neighbours = align(inputs.rule if weights is None else weights, _stacked(inputs.design.ids, ids), both)
    warn_of(neighbours.respelt)
    if weights is None and inputs.neighbours and not neighbours.decay:
        return neighbours.starting_with(inputs.neighbours)
    return neighbours


def _stacked(first: pd.Index, second: pd.Index) -> pd.Index:
    return keys(first).append(keys(second))


def _check_unmoved(inputs: Inputs, table: pd.DataFrame, ids: pd.Index, places: Integers) -> None:
    """Where the ids are only row numbers, new places would quietly take the effects of fitted ones."""
    columns, known = place_columns(inputs.rule, inputs.table), places >= 0
    if inputs.id_column is None and inputs.rule is not None and set(columns) <= set(table.columns):
        moved = (table[columns].to_numpy()[known] != inputs.table[columns].to_numpy()[places[known]]).any(axis=1)
        refuse(
            moved,
            ids[known],
            "The index is a fitted area's but the place is not",
            "Give new areas an index of their own.",
        )
