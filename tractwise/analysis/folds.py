"""Which areas cross-validation holds out together."""

from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags
from tractwise.data.columns import refuse
from tractwise.data.design import check_identified
from tractwise.data.ids import keys, require_column
from tractwise.errors import InputError, check_option, check_whole
from tractwise.models.common.inputs import Inputs
from tractwise.weights.align import align
from tractwise.weights.neighbours import Neighbours
from tractwise.weights.partition import compact_blocks


def choose_folds(inputs: Inputs, folds: Any, shape: str, weights: Any, seed: int) -> pd.Series:
    """The fold of each area that has an outcome, by id. The order of the rows plays no part."""
    check_option("fold_shape", shape, ("compact", "random"))
    ids, observed = inputs.design.ids, inputs.design.observed
    if isinstance(folds, str | pd.Series):
        return _given(inputs, folds)
    check_whole("folds", folds, 2)
    if folds > observed.sum():
        raise InputError(f"There are more folds ({folds:,}) than areas with an outcome ({observed.sum():,}).")
    order = keys(ids).argsort()
    if shape == "random":
        labels: Any = np.zeros(len(ids), np.int64)
        labels[order[observed[order]]] = np.random.default_rng(seed).permutation(observed.sum()) % folds
    elif (neighbours := _neighbours(inputs, weights)) is not None:
        labels = compact_blocks(neighbours, order, observed, int(folds))
    else:
        raise InputError(
            "Compact folds need to know which areas are near each other. Pass weights=, name a column of "
            "districts with folds=, or choose fold_shape='random'."
        )
    return pd.Series(labels[observed] + 1, ids[observed], name="fold")


def _neighbours(inputs: Inputs, weights: Any) -> Neighbours | None:
    try:
        return inputs.neighbours if weights is None else align(weights, inputs.design.ids, inputs.table)
    except InputError as error:
        hint = " If the model dropped those rows, give it the weights instead." * (inputs.missing == "drop")
        raise InputError(f"{error}{hint}") from None


def _given(inputs: Inputs, folds: str | pd.Series) -> pd.Series:
    ids, observed = inputs.design.ids, inputs.design.observed
    if isinstance(folds, str):
        labels = require_column(inputs.table, folds, "folds").set_axis(ids)[observed]
    elif keys(folds.index).has_duplicates:
        raise InputError("folds repeats some ids. Give each area one fold.")
    elif folds.index.name is None and folds.index.equals(inputs.table.index) and not folds.index.equals(ids):
        raise InputError("folds is indexed by row, not by id. Pass the column's name, or set the ids as its index.")
    else:
        labels = folds.set_axis(keys(folds.index)).reindex(keys(ids[observed])).set_axis(ids[observed])
    refuse(labels.isna().to_numpy(), ids[observed], "folds gives no fold", "Give each area one, by its id.")
    if labels.nunique() < 2:
        raise InputError("folds puts every area in one fold, which leaves none to fit.")
    return pd.Series(np.asarray(labels), labels.index, name="fold")


def check_fold(inputs: Inputs, hidden: Flags, label: Any) -> None:
    try:
        check_identified(inputs.hiding(hidden).design)
    except InputError as error:
        raise InputError(
            f"The model cannot be fitted without fold {label}. {str(error).split('. ')[0]}. Use more folds, "
            "fold_shape='random', or merge rare categories."
        ) from None
