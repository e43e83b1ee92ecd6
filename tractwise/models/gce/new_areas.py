"""New rows, coded as the fitted ones were."""

from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.columns import holds_numbers, numeric, refuse
from tractwise.data.formula import Formula
from tractwise.data.ids import area_ids, require_column
from tractwise.data.recoding import completed_like, matrix_like
from tractwise.errors import InputError
from tractwise.inference.dual.problem import Source
from tractwise.models.gce.specification import Specification
from tractwise.models.gce.supports import check_trials
from tractwise.models.inputs import Inputs, formula_functions
from tractwise.models.new_rows import matched, named_like
from tractwise.weights.align import align
from tractwise.weights.decay import sparse_weights
from tractwise.weights.distance import Distance
from tractwise.weights.neighbours import Neighbours


def new_signal(spec: Specification, basis: Floats, data: Any, weights: Any) -> tuple[pd.Index, Source]:
    inputs, table = spec.inputs, named_like(spec.inputs, data)
    formula = inputs.parsed()
    lagged = "spatial_lag" in formula.called
    ids = area_ids(table, inputs.id_column if lagged or inputs.id_column in table.reset_index() else None)
    for name in formula.covariates:
        require_column(table, name, "The formula")
        if holds_numbers(inputs.table[name]):
            numeric(table[name], ids)
    if not lagged:
        X = _coded(formula, inputs, table, ids, None)
    elif weights is not None:
        X = _coded(formula, inputs, table, ids, align(as_graph(weights, table, ids), ids, table))
    else:
        X = _among_the_fitted(formula, inputs, table, ids)
    trials = np.full(len(ids), spec.design.size[0])
    if inputs.size_column:
        trials = numeric(require_column(table, inputs.size_column, "trials"), ids)
        check_trials(trials, inputs.size_column, ids)
    support = np.array(spec.supports.signal_support)
    return ids, Source(X @ basis, support, spec.supports.log_signal_prior(table, ids), trials)


def as_graph(weights: Any, table: pd.DataFrame, ids: pd.Index) -> Any:
    """The weights as they are, or a distance rule's sparse matrix."""
    if not isinstance(weights, Distance):
        return weights
    if weights.cutoff is None:
        raise InputError(
            "As weights, a Distance needs a cutoff that says who is a neighbour. "
            "To link all areas, pass it as distance= with errors='global_distance'."
        )
    return sparse_weights(weights._apply(table, ids))


def _among_the_fitted(formula: Formula, inputs: Inputs, table: pd.DataFrame, ids: pd.Index) -> Floats:
    """New values for areas on the fitted map. Neighbours that are not given keep their fitted values."""
    rows = matched(ids, inputs.design.ids, "new_data")
    way_out = "spatial_lag() needs their neighbours: pass weights= for the rows of new_data."
    refuse(rows < 0, ids, "new_data has an id that was not fitted", way_out)
    if inputs.id_column is None and isinstance(ids, pd.RangeIndex) and len(ids) < len(inputs.table):
        raise InputError(f"new_data has only row numbers, which do not say which areas it holds. {way_out}")
    order = np.arange(len(inputs.table))
    order[rows] = len(order) + np.arange(len(rows))
    columns = list(formula.covariates)
    whole = pd.concat([inputs.table[columns], table[columns]]).iloc[order]
    return _coded(formula, inputs, whole, inputs.design.ids, inputs.neighbours)[rows]


def _coded(formula: Formula, inputs: Inputs, table: pd.DataFrame, ids: pd.Index, graph: Neighbours | None) -> Floats:
    fitted = formula.matrix(inputs.table, inputs.design.ids, formula_functions(inputs.neighbours))
    matrix = matrix_like(fitted, inputs.table, formula, table, ids, formula_functions(graph))
    return completed_like(matrix, table, inputs.table, formula.covariates, ids)
