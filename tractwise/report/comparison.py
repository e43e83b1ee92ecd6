"""Cross-validation and the comparison of fits, in words and tables."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from tractwise.errors import counted, first_few
from tractwise.report.document import Report, Section, figure
from tractwise.report.tables import written

if TYPE_CHECKING:
    from tractwise.results.cross_validation import CrossValidation


def _total(value: float) -> str:
    return f"{value:,.1f}" if abs(value) >= 0.1 else figure(value)


_COLUMNS: dict[str, tuple[str, Any]] = {
    "areas": ("Areas", "{:,.0f}".format),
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


def _table(table: pd.DataFrame) -> pd.DataFrame:
    return written(table, {name: how for name, how in _COLUMNS.items() if name in table and table[name].notna().any()})


def cross_validation_sections(result: "CrossValidation") -> list[Section]:
    by_fold = result.scores_by_fold.rename(index="Fold {}".format)
    table = _table(pd.concat([by_fold, result.scores.to_frame("All").T]))
    return [Section(f"{result.title}, cross-validated in {counted(len(by_fold), 'fold')}", table, remarks=result.notes)]


def comparison_report(table: pd.DataFrame) -> Report:
    best, rest = table.index[0], table.iloc[1:]
    tied, doubtful = rest.index[rest["tie"]], table.index[~table["converged"]]
    verdict = f"{best} predicts best" + (f", but ties with {first_few(tied)}." if len(tied) else ".")
    verdict += f" Do not rely on this: {first_few(doubtful)} did not converge." if len(doubtful) else ""
    remarks = [_SCORES["elpd" if "elpd" in table else "sse"], "Weights are those of the best blend (stacking)."]
    sections = [Section("Ranking", _table(table), remarks=[*remarks, *table.attrs["notes"]])]
    return Report("Comparison", not len(doubtful), verdict, {"Measure": table.attrs["measure"]}, sections)
