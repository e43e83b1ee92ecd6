"""New rows for a fitted model: coded as the fitted ones were, and placed among its areas."""

from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data.categories import matrix_like
from tractwise.data.columns import holds_numbers, refuse
from tractwise.data.design import Design, coded_like, read_sizes
from tractwise.data.ids import area_ids, checked_table, keys
from tractwise.data.matching import RESPELT, match
from tractwise.data.names import conformed
from tractwise.data.source import warn_of
from tractwise.errors import InputError, first_few
from tractwise.models.inputs import Inputs, formula_functions
from tractwise.models.specification import Specification
from tractwise.results.regression.new_areas import NewRows
from tractwise.weights.align import align, place_columns
from tractwise.weights.neighbours import Neighbours


def read_new_rows(spec: Specification, data: Any, weights: Any, has_effects: bool) -> NewRows:
    inputs, table = spec.inputs, named_like(spec.inputs, data)
    formula, count = inputs.parsed(), len(inputs.table)
    lagged = "spatial_lag" in formula.called
    needs_ids = has_effects or lagged
    ids = area_ids(table, inputs.id_column if needs_ids or inputs.id_column in table.columns else None)
    places = matched(ids, inputs.design.ids, "new_data") if needs_ids else np.full(len(ids), -1)
    _check_unmoved(inputs, table, ids, places)
    is_new = places < 0
    places[is_new] = count + np.arange(is_new.sum())
    neighbours = _joint_neighbours(inputs, table[is_new], ids[is_new], weights) if needs_ids else None
    rows: Integers = np.arange(len(ids))
    context, context_ids = table, ids
    if lagged:
        if neighbours is None:
            raise InputError(
                f"spatial_lag() needs the neighbours of the new areas {first_few(ids[is_new])}. "
                "Pass weights= that cover them and the fitted areas."
            )
        # A neighbour that the new data leave out keeps its fitted values.
        sources = np.arange(len(neighbours))
        sources[places] = count + rows
        used = [name for name in formula.covariates if name in table.columns]
        context = pd.concat([inputs.table[used], table[used]]).iloc[sources]
        rows, context_ids = places, _stacked(inputs.design.ids, ids)[sources]
    like = formula.matrix(inputs.table, inputs.design.ids, formula_functions(inputs.neighbours))
    matrix = matrix_like(like, inputs.table, formula, context, context_ids, formula_functions(neighbours))
    X = coded_like(matrix._replace(values=matrix.values[rows]), table, inputs.table, formula.covariates, ids)
    design = Design(
        ids,
        inputs.design.outcome,
        np.full(len(ids), np.nan),
        read_sizes(table, inputs.size_column, ids),
        X,
        inputs.design.terms,
    )
    spec.family.check_sizes(design, inputs.size_column)
    return NewRows(design, places, neighbours)


def named_like(inputs: Inputs, data: Any) -> pd.DataFrame:
    """New data, with its columns spelt as the fitted ones are."""
    formula, places = inputs.parsed(), place_columns(inputs.rule, inputs.table) if inputs.rule else []
    numbers = [name for name in formula.covariates if holds_numbers(inputs.table[name])]
    names = [inputs.id_column, *formula.covariates]
    return conformed(checked_table(data), names, [*numbers, inputs.size_column, *places])[0]


def matched(ids: pd.Index, known: pd.Index, source: str) -> Integers:
    """Where each id is among the known ones, or -1. A prediction has no report, so a loose match is a warning."""
    found = match(ids, known, source)
    warn_of(found.notes(source))
    return found.rows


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
    warn_of([note for note in neighbours.notes if RESPELT in note])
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
