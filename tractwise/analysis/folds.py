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
    """The fold of each row that has an outcome. An area's rows go together, and their order plays no part."""
    check_option("fold_shape", shape, ("compact", "random"))
    design, ids = inputs.design, inputs.areas
    observed = np.isin(np.arange(len(ids)), places := design.places[design.informative])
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
    return pd.Series(labels[places] + 1, design.ids[design.informative], name="fold")


def _neighbours(inputs: Inputs, weights: Any) -> Neighbours | None:
    try:
        return inputs.neighbours if weights is None else align(weights, inputs.areas, inputs.area_table)
    except InputError as error:
        hint = " If the model dropped those rows, give it the weights instead." * (inputs.missing == "drop")
        raise InputError(f"{error}{hint}") from None


def _given(inputs: Inputs, folds: str | pd.Series) -> pd.Series:
    ids, observed = inputs.design.ids, inputs.design.informative
    if isinstance(folds, str):
        labels = require_column(inputs.table, folds, "folds").set_axis(ids)[observed]
    elif (given := row_keys(folds.index)).has_duplicates:
        raise InputError("folds repeats some ids. Give each area one fold.")
    elif folds.index.name is None and folds.index.equals(inputs.table.index) and not folds.index.equals(ids):
        raise InputError("folds is indexed by row, not by id. Pass the column's name, or set the ids as its index.")
    else:
        wanted = ids if folds.index.nlevels > 1 else ids.get_level_values(0)
        labels = folds.set_axis(given).reindex(row_keys(wanted[observed])).set_axis(ids[observed])
    refuse(labels.isna().to_numpy(), ids[observed], "folds gives no fold", "Give each area one, by its id.")
    if labels.nunique() < 2:
        raise InputError("folds puts every area in one fold, which leaves none to fit.")
    return pd.Series(np.asarray(labels), labels.index, name="fold")


def row_keys(ids: pd.Index) -> pd.Index:
    """Each row's label as text, in which the order of the strata plays no part."""
    later = sorted(range(1, ids.nlevels), key=lambda level: str(ids.names[level]))
    levels = [keys(ids.get_level_values(level)) for level in (0, *later)]
    return pd.Index([f"{area} in {', '.join(rest)}" if rest else area for area, *rest in zip(*levels, strict=True)])


def check_fold(inputs: Inputs, hidden: Flags, label: Any) -> None:
    try:
        check_identified(inputs.hiding(hidden).design)
    except InputError as error:
        raise InputError(
            f"The model cannot be fitted without fold {label}. {str(error).split('. ')[0]}. Use more folds, "
            "fold_shape='random', or merge rare categories."
        ) from None
