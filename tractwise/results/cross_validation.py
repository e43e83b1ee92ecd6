"""Predictions of areas that were held out, a block at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tractwise.report.comparison import cross_validation_sections
from tractwise.report.document import Section
from tractwise.report.printable import Reported


@dataclass(frozen=True, repr=False)
class CrossValidation(Reported):
    """`predictions` is by area: its `fold`, the `observed` outcome, and `mean`, `lower`, `upper` and `elpd`."""

    title: str
    predictions: pd.DataFrame
    notes: tuple[str, ...]
    converged: bool  # whether every fold's fit did
    _density: str | None  # what kind of number exp(elpd) is; None if the model has no likelihood

    @cached_property
    def scores(self) -> pd.Series:
        """The summed log density `elpd`, where higher is better; `rmse`; `mae`; and the 95% intervals' `coverage`."""
        return _scores(self.predictions)

    @cached_property
    def scores_by_fold(self) -> pd.DataFrame:
        folds = {fold: _scores(rows) for fold, rows in self.predictions.groupby("fold")}
        return pd.DataFrame(folds).T.rename_axis("fold")

    def _report(self) -> list[Section]:
        return cross_validation_sections(self)


def _scores(rows: pd.DataFrame) -> pd.Series:
    return pd.Series({"areas": len(rows), "elpd": rows["elpd"].sum(skipna=False)} | accuracy(rows), dtype=float)


def accuracy(rows: pd.DataFrame) -> dict[str, float]:
    """Of the predictions `mean`, `lower` and `upper`, against `observed`."""
    errors, covered = rows["observed"] - rows["mean"], rows["observed"].between(rows["lower"], rows["upper"])
    return {"rmse": np.sqrt(np.mean(errors**2)), "mae": errors.abs().mean(), "coverage": covered.mean()}
