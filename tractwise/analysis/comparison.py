"""`tw.compare`: rank fits of the same outcomes by how well they predict outcomes that they have not seen."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.analysis.comparable import by_id, check_same, last_counts, outcomes_of, use_densities
from tractwise.analysis.cross_validation import CrossValidation, accuracy, cross_validate, refit_of
from tractwise.analysis.folds import choose_folds
from tractwise.analysis.ranking import HeldOut, rank
from tractwise.data.ids import keys
from tractwise.errors import ConvergenceWarning, InputError, check_option, check_whole, counted, first_few, warn_of
from tractwise.inference.sampling import checked_seed
from tractwise.models.common.backtest import Backtest, family_behind
from tractwise.models.common.fit import Fit
from tractwise.models.common.model import specification_of
from tractwise.models.families import FAMILIES
from tractwise.models.panel import backtesting as of_panels
from tractwise.models.panel.fits.base import PanelFit
from tractwise.models.regression import backtesting as of_regressions
from tractwise.models.regression.fits.sampled import SampledFit
from tractwise.models.regression.fits.space_time import SpaceTimeFit
from tractwise.models.regression.refitting import density_of
from tractwise.models.regression.summaries.leave_one_out import is_approximate


class Measured(NamedTuple):
    description: str
    models: dict[Any, HeldOut]
    by_density: bool
    notes: list[str]


def compare(
    fits: Mapping[Any, Any],
    measure: str | None = None,
    *,
    score: str | None = None,
    folds: int | str | pd.Series | None = None,
    fold_shape: str | None = None,
    weights: Any = None,
    periods: int | None = None,
    seed: int = 0,
    progress: bool = True,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """A table by name, best first: each score, its difference from the best, their errors, and stacking weights.

        tw.compare({"car": fit, "plain": other})

    `tie` marks the fits that the data cannot tell from the best.

    Parameters
    ----------
    fits : by name. Results of `tw.cross_validate` or of `model.backtest` may stand in for their fits.
    measure : "loo" for sampled regressions, "cv" for any regression or GCE fits, and "backtest" for panels and
        regressions with time=. The default is the first that suits every fit, or "backtest" if `periods` is given;
        mixing sampled fits with others needs "cv" by name.
    score : "log" density or "squared_error". The default is "log", unless a model has no density like the others'.
    folds, fold_shape, weights : for "cv", as in `tw.cross_validate`. Every fit gets the same folds.
    periods : for "backtest", how many of the last periods are forecast (12).
    """
    _check_fits(fits)
    check_option("measure", measure, [None, *_MEASURES])
    check_option("score", score, [None, "log", "squared_error"])
    measure = measure or _suitable(fits, periods)
    given = {"folds": folds, "fold_shape": fold_shape, "weights": weights, "periods": periods}
    given = {name: value for name, value in given.items() if value is not None}
    run, options = _MEASURES[measure]
    if misplaced := [name for name in given if name not in options]:
        raise InputError(f"measure={measure!r} takes no {first_few(misplaced)}. For folds, pass measure='cv'.")
    found = run(fits, score, **given, seed=checked_seed(seed), progress=progress, executor=executor)
    table, notes = rank(found.models, found.by_density)
    if len(doubtful := table.index[~table["converged"]]):
        warn_of([f"The ranking rests on fits that need care: {first_few(doubtful)}."], ConvergenceWarning)
    table.attrs = {"measure": found.description, "notes": found.notes + notes}
    return table


def _check_fits(fits: Any) -> None:
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError("Pass two or more fits by name, such as {'car': fit, 'plain': other}.")
    for name, fit in fits.items():
        if not isinstance(fit, Fit | CrossValidation | Backtest):
            raise InputError(
                f"{name!r} is a {type(fit).__name__}, not a fit. Pass what model.fit() or tw.load() returns. "
                "ArviZ's own results go to az.compare."
            )
    if any(isinstance(fit, PanelFit | Backtest) for fit in fits.values()) and not _have_periods(fits):
        raise InputError(
            "A panel and a model without periods predict different outcomes. Compare alike, or give the regression "
            "time= and sample it."
        )


def _have_periods(fits: Mapping[Any, Any]) -> bool:
    return all(isinstance(fit, PanelFit | SpaceTimeFit | Backtest) for fit in fits.values())


def _suitable(fits: Mapping[Any, Any], periods: Any) -> str:
    if any(isinstance(fit, PanelFit | Backtest) for fit in fits.values()) or (periods and _have_periods(fits)):
        return "backtest"
    return "loo" if any(isinstance(fit, SampledFit) for fit in fits.values()) else "cv"


def _by_loo(fits: Mapping[Any, Any], score: str | None, **_: Any) -> Measured:
    if others := [name for name, fit in fits.items() if not isinstance(fit, SampledFit)]:
        raise InputError(
            f"Leave-one-out needs a sampled regression, which {first_few(map(repr, others))} is not. Pass measure='cv' "
            "to refit every model on blocks of areas, or measure='backtest' for panels."
        )
    if score == "squared_error":
        raise InputError("Leave-one-out gives log densities. For squared errors, pass measure='cv'.")
    outcomes = {name: outcomes_of(fit) for name, fit in fits.items()}
    check_same(outcomes)
    use_densities({name: density_of(specification_of(fit).family) for name, fit in fits.items()}, "log")
    models, notes = {}, []
    for name, fit in fits.items():
        with _about(name):
            loo = fit.loo()
        high = int(np.sum(~(loo.pareto_k <= loo.good_k)))
        rows = outcomes[name].assign(elpd=loo.elpd_i.to_numpy())
        models[name] = HeldOut(by_id(rows), fit.converged, {"p": loo.p, "high_k": high})
        unit = "row" if rows.index.nlevels > 1 else "area"
        notes += [f"{name} has a high Pareto k in {counted(high, unit)}, where its ELPD is too kind."] * bool(high)
    if shared := [name for name, fit in fits.items() if is_approximate(specification_of(fit))]:
        notes.append(
            f"In {first_few(shared)}, rows share effects, so the integral over them is a second-order approximation."
        )
    return Measured(f"leave-one-out, with each {unit}'s own effects integrated out", models, True, notes)


def _by_folds(
    fits: Mapping[Any, Any],
    score: str | None,
    folds: Any = None,
    fold_shape: str = "compact",
    weights: Any = None,
    **running: Any,
) -> Measured:
    results = {name: fit for name, fit in fits.items() if isinstance(fit, CrossValidation)}
    refits = {name: refit_of(fit) for name, fit in fits.items() if name not in results}
    check_same({name: outcomes_of(fit) for name, fit in fits.items()})
    densities = {name: refits[name].density if name in refits else fit._density for name, fit in fits.items()}
    by_density = use_densities(densities, score)
    if results and (folds is not None or weights is not None or fold_shape != "compact"):
        raise InputError(f"{next(iter(results))!r} is cross-validated already, and the others get its folds.")
    if results:
        labels = next(iter(results.values())).predictions["fold"]
    else:
        # The first map decides the folds, unless the user's own are in a column that only some tables have.
        every = [refit.spec.inputs for refit in refits.values()]
        inputs = max(every, key=lambda own: (isinstance(folds, str) and folds in own.table, own.neighbours is not None))
        labels = choose_folds(inputs, 10 if folds is None else folds, fold_shape, weights, running["seed"])
    for name in refits:
        with _about(name):
            results[name] = cross_validate(fits[name], labels, **running)
    models = {name: _held_out(results[name]) for name in fits}
    if len({tuple(pd.factorize(model.rows["group"])[0]) for model in models.values()}) > 1:
        raise InputError("The results were cross-validated on different folds. Pass the fits, with measure='cv'.")
    notes = [f"{name}: {note}" for name in fits for note in results[name].notes]
    return Measured(f"cross-validation in {counted(labels.nunique(), 'fold')}", models, by_density, notes)


def _held_out(result: CrossValidation) -> HeldOut:
    rows = by_id(result.predictions.rename(columns={"fold": "group"}))
    return HeldOut(rows, result.converged, result.scores[["rmse", "mae", "coverage"]].to_dict())


def _by_backtest(fits: Mapping[Any, Any], score: str | None, periods: Any = None, **running: Any) -> Measured:
    if not _have_periods(fits):
        raise InputError(
            "measure='backtest' is for panels and sampled regressions with time=. Leave it out, or pass measure='cv'."
        )
    done = [len(fit.estimates) for fit in fits.values() if isinstance(fit, Backtest)]
    periods = [*done, 12][0] if periods is None else periods
    check_whole("periods", periods, 1)
    if other := set(done) - {periods}:
        raise InputError(f"A backtest of {counted(other.pop(), 'period')} cannot be compared with one of {periods}.")
    check_same({name: last_counts(fit, periods) for name, fit in fits.items()})
    by_density = use_densities({name: _density(fit) for name, fit in fits.items()}, score)
    models, notes = {}, []
    for name, fit in fits.items():
        own: Any = of_panels if isinstance(fit, PanelFit) else of_regressions
        with _about(name):
            test = fit if isinstance(fit, Backtest) else own.backtest_like(fit, periods, **running)
        rows = test.forecasts.dropna(subset="observed")
        rows = rows.assign(elpd=-rows["log_score"], group=keys(rows.index.get_level_values(1)))
        models[name] = HeldOut(by_id(rows), bool(test.converged.all()), accuracy(rows))
        notes += [f"{name}: {note}" for note in test.notes]
    description = (
        f"one-step forecasts of {counted(rows['group'].nunique(), 'period')}, each from a fit to those before it"
    )
    return Measured(description, models, by_density, notes)


def _density(fit: Any) -> str | None:
    if isinstance(fit, Backtest):
        family = family_behind(fit)
    else:
        family = specification_of(fit).family if isinstance(fit, SpaceTimeFit) else None
    return density_of(family or FAMILIES["poisson"])


_MEASURES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "loo": (_by_loo, ()),
    "cv": (_by_folds, ("folds", "fold_shape", "weights")),
    "backtest": (_by_backtest, ("periods",)),
}


@contextmanager
def _about(name: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name!r}: {error}") from None
