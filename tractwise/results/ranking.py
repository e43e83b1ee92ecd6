"""Held-out predictions of the same outcomes, ranked."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.diagnostics.stacking import stack_densities, stack_errors

_TIE_ERRORS = 2
_TIE_ELPD = 4  # a smaller difference has an unreliable error (Sivula, Magnusson, Matamoros and Vehtari 2020)


@dataclass(frozen=True)
class HeldOut:
    """One model's predictions. Rows are in an order that the models share."""

    rows: pd.DataFrame  # observed and elpd; after refits also mean, and the fold or period as `group`
    converged: bool
    extras: dict[str, float] = field(default_factory=dict)


def rank(models: dict[Any, HeldOut], by_density: bool) -> pd.DataFrame:
    """By summed log density, or else by summed squared error. The best comes first."""
    rows = [model.rows for model in models.values()]
    if by_density:
        points = np.column_stack([table["elpd"] for table in rows])
        name, sign, weights = "elpd", 1, stack_densities(points)
    else:
        errors = np.column_stack([table["observed"] - table["mean"] for table in rows])
        points, name, sign, weights = errors**2, "sse", -1, stack_errors(errors)
    order, groups = np.argsort(-sign * points.sum(0), kind="stable"), rows[0].get("group")
    gaps = points - points[:, order[:1]]
    difference, error = gaps.sum(0), _error_of_sums(gaps, groups)
    columns = {name: points.sum(0), "se": _error_of_sums(points, groups), f"{name}_diff": difference, "dse": error}
    columns["tie"] = np.abs(difference) <= np.maximum(_TIE_ERRORS * error, _TIE_ELPD * by_density)
    table = pd.DataFrame(columns | {"weight": weights}, pd.Index(list(models), name="model", tupleize_cols=False))
    extras = [model.extras | {"converged": model.converged} for model in models.values()]
    table = table.join(pd.DataFrame(extras, table.index)).iloc[order]
    table.insert(0, "rank", range(len(table)))
    return table


def _error_of_sums(points: Floats, groups: pd.Series | None) -> Floats:
    """Errors within a block or a period go together, so the larger of the plain and the clustered error."""
    centred = pd.DataFrame(points - points.mean(0))
    parts = [centred] if groups is None else [centred, centred.groupby(groups.to_numpy()).sum()]
    return np.max([np.sqrt(len(part) * part.var().fillna(0)) for part in parts], axis=0)
