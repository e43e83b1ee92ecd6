"""New rows, coded as the fitted ones were."""

import re
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.columns import as_floats, holds_numbers, numeric, refuse
from tractwise.data.formula import Formula, Functions, Matrix
from tractwise.data.ids import area_ids, checked_table, keys, require_column
from tractwise.errors import InputError, first_few
from tractwise.inference.dual.problem import Source
from tractwise.models.gce.specification import Specification
from tractwise.models.gce.supports import check_trials
from tractwise.models.inputs import Inputs
from tractwise.weights.align import align
from tractwise.weights.distance import Distance
from tractwise.weights.neighbours import Neighbours

_CATEGORY = r"{0}|C\(`?{0}`?[,)].*"


def new_signal(spec: Specification, basis: Floats, data: Any, weights: Any) -> tuple[pd.Index, Source]:
    inputs, table = spec.inputs, checked_table(data)
    formula = Formula(inputs.formula, inputs.table, ("spatial_lag",))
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
    return weights._apply(table, ids).sparse()


def _among_the_fitted(formula: Formula, inputs: Inputs, table: pd.DataFrame, ids: pd.Index) -> Floats:
    """New values for areas on the fitted map. Neighbours that are not given keep their fitted values."""
    rows = keys(inputs.design.ids).get_indexer(keys(ids))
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
    fitted = formula.matrix(inputs.table, inputs.design.ids, _lag_over(inputs.neighbours))
    try:
        matrix = formula.matrix(_filled(table, fitted, inputs), ids, _lag_over(graph), like=fitted)
    except InputError:
        _refuse_new_categories(table, ids, fitted, inputs)
        raise
    X = _with_indicators(matrix, formula, inputs, table, ids)
    for term, column in zip(inputs.design.terms, X.T, strict=True):
        refuse(~np.isfinite(column), ids, f"The term {term} is not finite", "Correct those rows of new_data.")
    return X


def _filled(table: pd.DataFrame, fitted: Matrix, inputs: Inputs) -> pd.DataFrame:
    """A blank would pass for a new category. Any known value will do, as its terms are then set to zero."""
    lagged = (sources for term, sources in zip(fitted.terms, fitted.sources, strict=True) if "spatial_lag(" in term)
    names = _categorical(fitted).difference(*lagged)
    known = {name: inputs.table[name].dropna().iloc[0] for name in names if table[name].isna().any()}
    return table.astype(dict.fromkeys(known, object)).fillna(known)


def _refuse_new_categories(table: pd.DataFrame, ids: pd.Index, fitted: Matrix, inputs: Inputs) -> None:
    for name in sorted(_categorical(fitted)):
        new = (table[name].notna() & ~table[name].isin(inputs.table[name])).to_numpy()
        fault = f"Column {name!r} has a category that was not fitted ({first_few(table[name][new].unique())})"
        refuse(new, ids, fault, "Recode those rows, or leave them out.")


def _categorical(matrix: Matrix) -> set[str]:
    """The columns that are coded as categories, bare or inside C()."""
    factors = [factor for factor, (kind, _) in matrix.coding.encoder_state.items() if kind.value == "categorical"]
    names = frozenset().union(*matrix.sources)
    return {name for name in names for factor in factors if re.fullmatch(_CATEGORY.format(re.escape(name)), factor)}


def _with_indicators(matrix: Matrix, formula: Formula, inputs: Inputs, table: pd.DataFrame, ids: pd.Index) -> Floats:
    """A covariate may be missing only as it was in the fitted rows, where it has an indicator."""
    values, indicators = matrix.values.copy(), dict[bytes, Any]()
    for name in formula.covariates:
        blank, before = table[name].isna().to_numpy(), inputs.table[name].isna().to_numpy()
        allowed = indicators.setdefault(before.tobytes(), blank) if before.any() else False
        fault = f"Column {name!r} is missing in a way that the fit has no indicator for"
        refuse(blank != allowed, ids, fault, "Fill in those rows of new_data, or leave them out.")
        values[np.ix_(blank, [name in sources for sources in matrix.sources])] = 0
    return np.column_stack([values, *indicators.values()])


def _lag_over(neighbours: Neighbours | None) -> Functions:
    return {"spatial_lag": lambda values: neighbours.lag(as_floats(pd.Series(values)))} if neighbours else {}
