"""`tw.cross_validate`: predict each block of areas from a fit to the others (Roberts et al. 2017)."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.analysis.folds import check_fold, choose_folds
from tractwise.analysis.ranking import written_scores
from tractwise.errors import ConvergenceWarning, InputError, counted, first_few, warn_of
from tractwise.inference.sampling import Bar, check_executor, checked_seed, run_tasks
from tractwise.models.common.model import specification_of
from tractwise.models.gce.fit import GCEFit
from tractwise.models.gce.refitting import GCERefit
from tractwise.models.regression.fits.base import RegressionFit
from tractwise.models.regression.refitting import RegressionRefit, regression_refit
from tractwise.models.regression.summaries.leave_one_out import check_outcome_hidden
from tractwise.report.document import Section
from tractwise.report.printable import Reported


@dataclass(frozen=True, repr=False)
class CrossValidation(Reported):
    """How well a model predicted each block of areas from the others. Printing it gives the scores."""

    title: str  #: The kind of model.
    predictions: pd.DataFrame  #: By row: its `fold`, the `observed` outcome, and `mean`, `lower`, `upper` and `elpd`.
    notes: tuple[str, ...]  #: What to know before trusting the scores.
    converged: bool  #: Whether every fold's fit did.
    _density: str | None  # what kind of number exp(elpd) is; None if the model has no likelihood
    _suppressed: tuple[int, int] | None = None  # the range of the rows whose `observed` is NaN

    @cached_property
    def scores(self) -> pd.Series:
        """The summed log density `elpd`, where higher is better; `rmse`; `mae`; and the 95% intervals' `coverage`."""
        return _scores(self.predictions)

    @cached_property
    def scores_by_fold(self) -> pd.DataFrame:
        """The same scores, with a row for each fold."""
        folds = {fold: _scores(rows) for fold, rows in self.predictions.groupby("fold")}
        return pd.DataFrame(folds).T.rename_axis("fold")

    def _report(self) -> list[Section]:
        by_fold = self.scores_by_fold.rename(index="Fold {}".format)
        table = written_scores(pd.concat([by_fold, self.scores.to_frame("All").T]))
        return [Section(f"{self.title}, cross-validated in {counted(len(by_fold), 'fold')}", table, remarks=self.notes)]


def _scores(rows: pd.DataFrame) -> pd.Series:
    sizes = {"areas": rows.index.get_level_values(0).nunique()} | (
        {"rows": len(rows)} if rows.index.nlevels > 1 else {}
    )
    return pd.Series(sizes | {"elpd": rows["elpd"].sum(skipna=False)} | accuracy(rows), dtype=float)


def accuracy(rows: pd.DataFrame) -> dict[str, float]:
    """Of the predictions `mean`, `lower` and `upper`, against `observed` where that is known."""
    rows = rows.dropna(subset="observed")
    errors, covered = rows["observed"] - rows["mean"], rows["observed"].between(rows["lower"], rows["upper"])
    return {"rmse": np.sqrt(np.mean(errors**2)), "mae": errors.abs().mean(), "coverage": covered.mean()}


def cross_validate(
    fit: Any,
    folds: int | str | pd.Series = 10,
    *,
    fold_shape: str = "compact",
    weights: Any = None,
    seed: int = 0,
    progress: bool = True,
    executor: Executor | None = None,
) -> CrossValidation:
    """Refit a regression or GCE model without each block of areas in turn, and score its predictions there.

        result = tw.cross_validate(fit, folds=5)
        result.scores

    Parameters
    ----------
    folds : how many blocks; or your own, as a column of the data or a Series by id.
    fold_shape : "compact" blocks of neighbouring areas, or "random" ones.
    weights : the neighbours that shape compact blocks. The default is the model's own.
    seed : the same seed gives the same numbers, whatever the executor.
    executor : where the folds run. The default is a thread for each core.
    """
    refit, seed = refit_of(fit), checked_seed(seed)
    inputs, design = refit.spec.inputs, refit.spec.design
    check_executor(executor)
    check_outcome_hidden(inputs, "Cross-validation")
    labels = choose_folds(inputs, folds, fold_shape, weights, seed)
    codes = np.full(len(design.y), -1)
    codes[design.informative], names = pd.factorize(labels, sort=True)
    for code, name in enumerate(names):
        check_fold(inputs, codes == code, name)
    seeds = np.random.default_rng([seed, 7]).integers(2**62, size=len(names))
    with Bar(progress) as bar:
        bar.phase("Cross-validating", len(names))
        found = run_tasks(refit.predict, [(codes == code, own) for code, own in enumerate(seeds)], executor, bar)
    notes, faults = refit.notes, {name: fold.faults for name, fold in zip(names, found, strict=True) if fold.faults}
    if medians := [area for fold in found for area in fold.medians]:
        notes += (f"For {first_few(medians)}, a few draws would decide the mean, so the median stands in for it.",)
    if design.censored.any():
        notes += ("Suppressed counts enter the ELPD by their range, and are left out of the errors and the coverage.",)
    if faults:
        notes += (f"The fits without fold {first_few(faults)} need care. {next(iter(faults.values()))[0]}",)
        warn_of(notes[-1:], ConvergenceWarning)
    table = labels.to_frame().assign(observed=design.y[design.informative])
    table = table.join(pd.concat(fold.table for fold in found))
    return CrossValidation(
        refit.title, table, notes, not faults, refit.density, design.suppressed and design.suppressed[1:]
    )


def refit_of(fit: Any) -> RegressionRefit | GCERefit:
    if isinstance(fit, RegressionFit):
        return regression_refit(fit)
    if isinstance(fit, GCEFit):
        return GCERefit(specification_of(fit))
    raise InputError(
        f"Cross-validation takes a fit of tw.Regression or tw.GCE, not a {type(fit).__name__}. "
        "Call fit() on a model first. A panel is tested on later periods, by model.backtest()."
    )
