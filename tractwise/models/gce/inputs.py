"""What GCE adds to the shared reading of rows, fitted or new: its trials, and weights that are always sparse."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data.columns import check_counts, check_exact, refuse
from tractwise.data.design import Design
from tractwise.data.matching import matched
from tractwise.errors import InputError, check_whole
from tractwise.models.common.inputs import Inputs, read_inputs
from tractwise.models.common.new_rows import new_design, new_table
from tractwise.weights.align import align
from tractwise.weights.decay import sparse_weights
from tractwise.weights.distance import Distance, apply_rule
from tractwise.weights.neighbours import Neighbours


def read_counts(text: str, data: Any, ids: str | None, weights: Any, trials: Any, missing: str) -> Inputs:
    """`read_inputs`, with T as the design's size."""
    inputs = read_inputs(text, data, ids, weights, {"trials": _trials_column(trials)}, missing, _link, plain=True)
    design = inputs.design
    check_counts(design.y, design.outcome, design.ids)
    check_exact(design.y, f"Column {design.outcome!r}", design.ids)
    largest = int(np.nanmax(design.y, initial=0))
    default = 1 if largest <= 1 else 3 * largest  # Bhati, section 2.5
    design = _with_trials(design, inputs.size_column, trials or default)
    check_exact(design.size, "The number of trials", design.ids)
    return replace(inputs, design=design)


def read_new_counts(inputs: Inputs, data: Any, weights: Any) -> tuple[pd.DataFrame, Design]:
    """Under `spatial_lag()`, the rows are a map of their own if they have `weights`, and else fitted areas."""
    table, ids = new_table(inputs, data, inputs.is_lagged)
    if not inputs.is_lagged:
        design = new_design(inputs, table, ids, None)
    elif weights is not None:
        design = new_design(inputs, table, ids, _link(weights, ids, table))
    else:
        design = new_design(inputs, table, ids, inputs.neighbours, _fitted_places(inputs, ids))
    return table, _with_trials(design, inputs.size_column, inputs.design.size[0])


def _trials_column(trials: Any) -> str | None:
    if trials is None or isinstance(trials, str):
        return trials
    if not isinstance(trials, numbers.Real):
        raise InputError(f"trials must be a whole number or the name of a column, not a {type(trials).__name__}.")
    check_whole("trials", int(trials) if isinstance(trials, float) and trials.is_integer() else trials, 1)
    return None


def _with_trials(design: Design, column: str | None, common: float) -> Design:
    if column is None:
        return replace(design, size=np.full(len(design.y), float(common)))
    fault = f"Column {column!r} is not a whole number of trials"
    refuse(design.size % 1 > 0, design.ids, fault, "Round it, or use its log as a covariate instead.")
    return design


def _link(weights: Any, ids: pd.Index, table: pd.DataFrame) -> Neighbours:
    if isinstance(weights, Distance):
        if weights.cutoff is None:
            raise InputError(
                "As weights, a Distance needs a cutoff that says who is a neighbour. "
                "To link all areas, pass it as distance= with errors='global_distance'."
            )
        weights = sparse_weights(apply_rule(weights, table, ids))
    return align(weights, ids, table)


def _fitted_places(inputs: Inputs, ids: pd.Index) -> Integers:
    places = matched(ids, inputs.design.ids, "new_data")
    way_out = "spatial_lag() needs their neighbours: pass weights= for the rows of new_data."
    refuse(places < 0, ids, "new_data has an id that was not fitted", way_out)
    if inputs.id_column is None and isinstance(ids, pd.RangeIndex) and len(ids) < len(inputs.table):
        raise InputError(f"new_data has only row numbers, which do not say which areas it holds. {way_out}")
    return places
