"""Refitting a regression on an expanding window. Each window is built from its own periods alone."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data.ids import keys
from tractwise.data.periods.series import Series
from tractwise.errors import InputError, check_option, counted
from tractwise.inference.sampling import Bar
from tractwise.models.common.backtest import Backtest, Result, assembled, covariate_notes, following, smoothed
from tractwise.models.common.fit import is_incomplete
from tractwise.models.common.forecast import scored, total_beside
from tractwise.models.common.new_rows import read_new_rows
from tractwise.models.common.periods import history_of, series_of, size_columns
from tractwise.models.regression.fits.space_time import SpaceTimeFit
from tractwise.models.regression.spec.rereading import on_rows
from tractwise.models.regression.spec.specification import Specification

_SHORTEST_WINDOW = 3  # periods


class Window(NamedTuple):
    spec: Specification
    rows: Integers  # of the whole data, which it forecasts
    foreseen: pd.DataFrame  # what could have been known of those
    carried: list[str]


def backtest(
    spec: Specification, periods: int, known: Sequence[str], fit: Callable[[Specification], SpaceTimeFit], bar: Bar
) -> Backtest:
    series, design = series_of(spec.inputs), spec.design
    if periods > (most := (total := len(series.calendar)) - _SHORTEST_WINDOW):
        raise InputError(f"The data have too few periods to backtest {periods}: at most {max(most, 0)} can be.")
    if not design.observed[design.periods >= total - periods].any():
        raise InputError(f"The last {counted(periods, 'period')} of the data hold no outcome to score a forecast by.")
    known = [name for name in known if name not in size_columns(spec.inputs)]  # which are known anyway
    for name in known:
        check_option("covariate in known", name, spec.inputs.parsed().covariates)
    given = [*known, *size_columns(spec.inputs)]
    windows = [_window(spec, series, length, given) for length in range(total - periods, total)]
    bar.phase("Backtesting", periods)
    results = []
    for window in windows:
        results.append(_scored(spec, window, fit))
        bar.advance(1)
    rows, labels = np.concatenate([window.rows for window in windows]), series.calendar.labels[-periods:]
    outcomes = np.full((total, series.count), np.nan)
    outcomes[series.periods, series.codes] = np.where(design.observed, design.y, np.nan)
    rivals = {name: own[series.periods[rows], series.codes[rows]] for name, own in smoothed(outcomes).items()}
    table = pd.concat(own.scores for own in results).set_axis(design.ids[rows].remove_unused_levels()).assign(**rivals)
    notes = covariate_notes(given, [name for window in windows for name in window.carried])
    notes += ["Suppressed counts are not scored, so the counts that are lean high."] * bool(design.censored[rows].any())
    return assembled(table, results, labels, notes, spec.family)


def backtest_like(fit: SpaceTimeFit, periods: int, **running: Any) -> Backtest:
    """Of a fit's model, with the settings that the fit had."""
    test: Backtest = fit.model.backtest(periods, **fit._settings, **running)
    return test


def _window(spec: Specification, series: Series, length: int, given: Sequence[str]) -> Window:
    history, calendar = history_of(spec.inputs), series.calendar
    rows, carried = np.flatnonzero(series.periods == length), list[str]()
    try:
        if not len(rows):
            raise InputError("That period has no row.")
        earlier = history.table[calendar.positions(history.table[calendar.name]) < length]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the whole data have given them
            past = on_rows(spec, earlier, replace(calendar, labels=calendar.labels[:length]))
        new = series.table.iloc[rows][list(dict.fromkeys([*history.key, *history.needed]))]
        for name in (name for name in spec.inputs.parsed().covariates if name not in (*given, *history.key)):
            new[name], is_stale = _foreseen(series, name, length, rows)
            carried += [name] * is_stale
        read_new_rows(past.inputs, new, None, True)
    except InputError as error:
        raise InputError(
            f"The backtest cannot forecast {calendar.labels[length]} from the periods before it. {error}"
        ) from None
    return Window(past, rows, new, carried)


def _foreseen(series: Series, name: str, length: int, rows: Integers) -> tuple[Any, bool]:
    """A column's values in these rows, as the periods before gave them; and whether those may be out of date."""
    earlier = np.flatnonzero(series.periods < length)
    earlier = earlier[np.argsort(series.periods[earlier], kind="stable")]
    column = series.table[name].iloc[earlier].reset_index(drop=True)
    by_series, by_period = column.groupby(series.codes[earlier]), column.groupby(series.periods[earlier])
    last, is_fixed = by_series.last().reindex(series.codes[rows]), by_series.nunique().max() <= 1
    if is_fixed:  # a series that starts in this period brings its own value
        return last.where(last.index.isin(series.codes[earlier]), series.table[name].iloc[rows].array).array, False
    if by_period.nunique().max() == 1 and (value := following(by_period.first().reindex(range(length)))) is not None:
        return value, False
    return last.array, True


def _scored(spec: Specification, window: Window, fit: Callable[[Specification], SpaceTimeFit]) -> Result:
    if is_incomplete(fitted := fit(replace(window.spec))):  # a copy, so that its matrices go with the fit
        raise KeyboardInterrupt
    observed = np.where(spec.design.observed, spec.design.y, np.nan)[window.rows]
    forecast, log_densities = fitted._forecast_of(window.foreseen, observed)
    rng, by_id = np.random.default_rng([fitted._seed, 6, window.rows[0]]), keys(forecast.mean.index).argsort()
    estimates = pd.concat([fitted.coefficients, fitted.parameters])["estimate"]
    scores = scored(forecast, observed, rng, by_id, log_densities)
    return Result(scores, total_beside(forecast, observed), estimates, fitted._faults())
