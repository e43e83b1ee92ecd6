"""New rows for a fitted model: coded as the fitted ones were, and placed among its areas."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data import limits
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
from tractwise.data.formulas.effect_values import effect_values
from tractwise.data.formulas.exposure import offset_column
from tractwise.data.ids import checked_table, id_values, keys, require_column
from tractwise.data.matching import matched
from tractwise.data.strata import areas_of, distinct_codes, row_ids, stratum_codes, with_columns, with_index_column
from tractwise.errors import InputError, first_few, warn_of
from tractwise.models.common.area_map import by_area
from tractwise.models.common.inputs import Inputs
from tractwise.models.common.spatial_lags import formula_functions
from tractwise.weights.align import align, place_columns
from tractwise.weights.neighbours import Neighbours


class NewRows(NamedTuple):
    design: Design
    places: Integers  # of each row among the fitted areas, which the distinct new areas follow
    neighbours: Neighbours | None  # in that order


def read_new_rows(inputs: Inputs, data: Any, weights: Any, has_effects: bool) -> NewRows:
    """Rows of fitted areas, or of new areas on the same map."""
    table, labels = new_table(inputs, data, placed := has_effects or inputs.is_lagged)
    ids = areas_of(labels)
    places = matched(ids, inputs.areas, "new_data") if placed else np.full(len(ids), -1)
    _check_unmoved(inputs, table, ids, places)
    is_new = places < 0
    places[is_new] = len(inputs.areas) + distinct_codes(ids[is_new])
    neighbours = _joint_neighbours(inputs, table[is_new], labels[is_new], weights) if placed else None
    if inputs.is_lagged and neighbours is None:
        raise InputError(
            f"spatial_lag() needs the neighbours of the new areas {first_few(ids[is_new].unique())}. "
            "Pass weights= that cover them and the fitted areas."
        )
    design = new_design(inputs, table, labels, neighbours, places if inputs.is_lagged else None)
    design = replace(design, in_time=_periods(inputs, table))
    return NewRows(replace(design, on_map=places) if inputs.area_map else design, places, neighbours)


def new_table(inputs: Inputs, data: Any, needs_ids: bool) -> tuple[pd.DataFrame, pd.Index]:
    """New data with its columns spelt as the fitted ones are, and its rows' labels."""
    formula, places = inputs.parsed(), place_columns(inputs.rule, inputs.area_table) if inputs.rule else []
    numbers = [name for name in formula.fixed_columns if holds_numbers(inputs.table[name])]
    names, table = [inputs.id_column, *inputs.row_keys, *formula.covariates], checked_table(data)
    table = with_columns(table, [inputs.id_column, *inputs.row_keys]) if inputs.area_map else table
    table = with_index_column(table, formula.groups)
    table = conformed(table, names, [*numbers, *formula.offset_columns, inputs.size_column, *places])[0]
    wanted = {*formula.covariates, *formula.offset_columns, inputs.size_column} - set(table.columns)
    lacking = [name for name in (inputs.area_map.joined if inputs.area_map else ()) if name in wanted]
    if inputs.calendar:
        require_column(table, inputs.calendar.name, "For new_data, time")
    ids = _labels(inputs, table, needs_ids or bool(lacking))
    if lacking:
        own = matched(areas_of(ids), inputs.areas, "new_data")
        way_out = f"Give new_data the columns {first_few(lacking, 10)}, which the fitted areas have from areas=."
        refuse(own < 0, ids, "new_data has an area that was not fitted", way_out)
        table = table.assign(**{name: inputs.area_table[name].array[own] for name in lacking})
    for name in formula.covariates:
        column = require_column(table, name, "The formula")
        if name in numbers:  # lest text be taken for a new category
            check_numbers(column.astype(object) if column.dtype == "category" else column, ids)
        if name in formula.fixed_columns:  # a group may have new levels
            table[name] = recoded(column, inputs.table[name])
    return table.assign(**offset_column(formula, table, ids)), ids


def new_design(
    inputs: Inputs, table: pd.DataFrame, ids: pd.Index, neighbours: Neighbours | None, places: Integers | None = None
) -> Design:
    """The terms and sizes of a `new_table`, with no outcome.

    `neighbours` are among its own rows, unless `places` puts those on a map that starts with the fitted areas.
    A neighbour that the table leaves out then keeps its fitted values.
    """
    formula, fitted = inputs.parsed(), inputs.design
    around, context, labels, functions = (
        inputs.surroundings(formula),
        table,
        ids,
        formula_functions(neighbours, calendar=inputs.calendar),
    )
    like = formula.matrix(around.table, around.labels, around.functions(inputs.neighbours, inputs.calendar)).first(
        len(fitted.y)
    )
    blank = inputs.table[list(formula.covariates)].isna()
    check_reproduced(with_indicators(like, blank, missing_together(blank)).values, fitted.X)
    if places is not None:
        used, strata = list(around.table), list(inputs.row_keys)
        both = pd.concat([inputs.table[strata], _recoded(table[strata], inputs.table)])
        around = around.below(table[used], ids, places, stratum_codes(both, strata)[len(fitted.y) :])
        context, labels, functions = (
            _recoded(around.table, inputs.table),
            around.labels,
            around.functions(neighbours, inputs.calendar),
        )
    matrix = matrix_like(like, inputs.table, formula, context, labels, functions).first(len(ids))
    X = completed_like(matrix, table, inputs.table, formula.covariates, ids)
    effects = effect_values(formula, table, X, fitted.terms, (inputs.table, fitted.effect_terms))
    size = read_sizes(table, inputs.size_column, ids)
    return Design(ids, fitted.outcome, np.full(len(ids), np.nan), size, X, fitted.terms, effects)


def _periods(inputs: Inputs, table: pd.DataFrame) -> Integers | None:
    if not (calendar := inputs.calendar):
        return None
    periods = calendar.positions(given := table[calendar.name])
    way_out = f"The first is {calendar.labels[0]}. Add such rows to the data with blank outcomes, and fit again."
    refuse(periods < 0, pd.Index(given), "new_data has a period before those that were fitted", way_out)
    limits.check_forecast(int(periods.max()) + 1 - len(calendar), len(inputs.areas))
    return periods


def _recoded(table: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{name: recoded(column, fitted[name]) for name, column in table.items()})


def _labels(inputs: Inputs, table: pd.DataFrame, needs_ids: bool) -> pd.Index:
    """New rows can do without their strata while each area has one, and no lag is taken."""
    if not (needs_ids or inputs.id_column in table.columns):
        return row_ids(table, None, ())
    has_strata = inputs.is_lagged or set(inputs.row_keys) <= set(table.columns)
    strata = inputs.row_keys if has_strata or id_values(table, inputs.id_column).has_duplicates else ()
    return row_ids(table, inputs.id_column, strata)


def _joint_neighbours(inputs: Inputs, added: pd.DataFrame, ids: pd.Index, weights: Any) -> Neighbours | None:
    """Of the fitted areas and then the new ones, if anything says where the new ones lie."""
    if added.empty:
        return inputs.neighbours
    fitted, columns = inputs.area_table, place_columns(inputs.rule, inputs.area_table)
    if weights is None and (inputs.rule is None or not set(columns) <= set(added.columns)):
        return None
    ids, added, _ = by_area(added, ids, columns if inputs.rule else ())
    if getattr(added, "crs", None) and getattr(fitted, "crs", None):
        added = added.to_crs(fitted.crs)
    both = pd.concat([fitted, added], ignore_index=True)
    neighbours = align(inputs.rule if weights is None else weights, keys(inputs.areas).append(keys(ids)), both)
    warn_of(neighbours.respelt)
    if weights is None and inputs.neighbours and not neighbours.decay:
        return neighbours.starting_with(inputs.neighbours)
    return neighbours


def _check_unmoved(inputs: Inputs, table: pd.DataFrame, ids: pd.Index, places: Integers) -> None:
    """Where the ids are only row numbers, new places would quietly take the effects of fitted ones."""
    columns, known = place_columns(inputs.rule, inputs.area_table), places >= 0
    if inputs.id_column is None and inputs.rule is not None and set(columns) <= set(table.columns):
        moved = (table[columns].to_numpy()[known] != inputs.area_table[columns].to_numpy()[places[known]]).any(axis=1)
        refuse(
            moved,
            ids[known],
            "The index is a fitted area's but the place is not",
            "Give new areas an index of their own.",
        )
