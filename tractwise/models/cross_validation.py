"""`tw.cross_validate`: predict each block of areas from a fit to the others (Roberts et al. 2017)."""

import warnings
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from tractwise.errors import ConvergenceWarning, first_few
from tractwise.inference.sampling import Bar, check_executor, checked_seed, run_tasks
from tractwise.models.folds import choose_folds
from tractwise.models.refitting import check_fold, refit_of
from tractwise.results.cross_validation import CrossValidation
from tractwise.results.regression.pointwise import check_outcome_hidden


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
    codes[design.observed], names = pd.factorize(labels, sort=True)
    for code, name in enumerate(names):
        check_fold(inputs, codes == code, name)
    seeds = np.random.default_rng([seed, 7]).integers(2**62, size=len(names))
    with Bar(progress) as bar:
        bar.phase("Cross-validating", len(names))
        found = run_tasks(refit.predict, [(codes == code, own) for code, own in enumerate(seeds)], executor, bar)
    notes, faults = refit.notes, {name: fold.faults for name, fold in zip(names, found, strict=True) if fold.faults}
    if medians := [area for fold in found for area in fold.medians]:
        notes += (f"For {first_few(medians)}, a few draws would decide the mean, so the median stands in for it.",)
    if faults:
        notes += (f"The fits without fold {first_few(faults)} need care. {next(iter(faults.values()))[0]}",)
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=2)
    table = labels.to_frame().assign(observed=design.y[design.observed]).join(pd.concat(fold.table for fold in found))
    return CrossValidation(refit.title, table, notes, not faults, refit.density)
