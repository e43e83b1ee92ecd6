"""Held-out predictions of the same outcomes, ranked."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.diagnostics.stacking import stack_densities, stack_errors
from tractwise.errors import InputError, first_few, spelt
from tractwise.report.document import Report, Section, figure
from tractwise.report.tables import written

_TIE_ERRORS = 2
_TIE_ELPD = 4  # a smaller difference has an unreliable error (Sivula, Magnusson, Matamoros and Vehtari 2020)


@dataclass(frozen=True)
class HeldOut:
    """One model's predictions. Rows are in an order that the models share."""

    rows: pd.DataFrame  # observed and elpd; after refits also mean, and the fold or period as `group`
    converged: bool
    extras: dict[str, float] = field(default_factory=dict)


def rank(models: dict[Any, HeldOut], by_density: bool) -> tuple[pd.DataFrame, list[str]]:
    """By summed log density, or else by summed squared error, the best first; and notes on the ranking."""
    rows, names = [model.rows for model in models.values()], pd.Index(list(models), name="model", tupleize_cols=False)
    rows = rows if by_density else [own.dropna(subset="observed") for own in rows]  # a suppressed count has no error
    name, sign, stack = ("elpd", 1, stack_densities) if by_density else ("sse", -1, stack_errors)
    values = np.column_stack([own["elpd"] if by_density else own["observed"] - own["mean"] for own in rows])
    with np.errstate(all="ignore"):  # a wild prediction may overflow
        gains = np.where(np.isnan(values), -np.inf, values if by_density else -(values**2))
        totals, groups = gains.sum(0), rows[0].get("group")
        if not (finite := np.isfinite(totals)).any():
            lost = rows[0].index[~np.isfinite(gains).all(1)]
            raise InputError(f"No model has a finite score, because of {first_few(lost)}. Check those rows.")
        order, weights = np.argsort(-totals, kind="stable"), np.zeros(len(rows))
        gaps, weights[finite] = gains - gains[:, order[:1]], stack(values[:, finite])
        columns = {name: sign * totals, "se": _error_of_sums(gains, groups), f"{name}_diff": sign * gaps.sum(0) + 0.0}
        # One wild prediction swells the error as much as the difference, so a tie must hold without it too.
        tamed, least = np.maximum(gaps, np.sort(gaps, 0)[min(1, len(gaps) - 1)]), _TIE_ELPD * by_density
        ties = [own.sum(0) >= -np.maximum(_TIE_ERRORS * _error_of_sums(own, groups), least) for own in (gaps, tamed)]
        columns |= {"dse": _error_of_sums(gaps, groups), "tie": ties[0] & ties[1] & finite, "weight": weights}
    extras = [model.extras | {"converged": model.converged} for model in models.values()]
    table = pd.DataFrame(columns, names).join(pd.DataFrame(extras, names)).iloc[order]
    table.insert(0, "rank", range(len(table)))
    lopsided = (gaps.min(0) <= gaps.sum(0) / 2) & (gaps.sum(0) < -least) & (gaps.min(0) <= 3 * tamed.min(0))
    return table, [
        f"Most of what {names[k]} loses to the best is at {spelt(rows[0].index[gaps[:, k].argmin()])}. Check that row."
        for k in np.flatnonzero(lopsided)
    ]


def _error_of_sums(points: Floats, groups: pd.Series | None) -> Floats:
    """Errors within a block or a period go together, so the larger of the plain and the clustered error."""
    centred = pd.DataFrame(points - points.mean(0))
    parts = [centred] if groups is None else [centred, centred.groupby(groups.to_numpy()).sum()]
    return np.max([np.sqrt(len(part) * part.var(ddof=int(len(part) > 1), skipna=False)) for part in parts], axis=0)


def _total(value: float) -> str:
    return f"{value:,.1f}" if abs(value) >= 0.1 else figure(value)


_COLUMNS: dict[str, tuple[str, Any]] = {
    "areas": ("Areas", "{:,.0f}".format),
    "rows": ("Rows", "{:,.0f}".format),
    "elpd": ("ELPD", _total),
    "sse": ("Squared error", _total),
    "se": ("SE", _total),
    "p": ("p_loo", _total),
    "elpd_diff": ("Difference", _total),
    "sse_diff": ("Difference", _total),
    "dse": ("Its SE", _total),
    "weight": ("Weight", "{:.2f}".format),
    "high_k": ("High k", "{:,.0f}".format),
    "rmse": ("RMSE", figure),
    "mae": ("MAE", figure),
    "coverage": ("Coverage", "{:.0%}".format),
}
_SCORES = {
    "elpd": "ELPD is the summed log density of the held-out outcomes: higher is better.",
    "sse": "The score is the summed squared error of the held-out means: lower is better.",
}


def written_scores(table: pd.DataFrame) -> pd.DataFrame:
    return written(table, {name: how for name, how in _COLUMNS.items() if name in table and table[name].notna().any()})


def comparison_report(table: pd.DataFrame) -> Report:
    best, rest = table.index[0], table.iloc[1:]
    tied, doubtful = rest.index[rest["tie"]], table.index[~table["converged"]]
    verdict = f"{best} predicts best" + (f", but ties with {first_few(tied)}." if len(tied) else ".")
    verdict += f" Do not rely on this: {first_few(doubtful)} did not converge." if len(doubtful) else ""
    remarks = [_SCORES["elpd" if "elpd" in table else "sse"], "Weights are those of the best blend (stacking)."]
    sections = [Section("Ranking", written_scores(table), remarks=[*remarks, *table.attrs["notes"]])]
    return Report("Comparison", not len(doubtful), verdict, {"Measure": table.attrs["measure"]}, sections)
