"""Refitting on an expanding window. Each window is built from its own periods alone."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd

from tractwise.errors import InputError, check_option, counted
from tractwise.inference.eis.counts import Counts
from tractwise.inference.eis.maximum import Maximum, Search
from tractwise.inference.eis.search import maximise
from tractwise.inference.sampling import Bar, workers
from tractwise.models.common.backtest import Backtest, Result, assembled, covariate_notes, following, smoothed
from tractwise.models.common.forecast import scored, total_beside
from tractwise.models.panel.fits.base import PanelFit
from tractwise.models.panel.fits.estimates import Estimates
from tractwise.models.panel.fits.forecast import forecast_from
from tractwise.models.panel.fits.maximum import MaximumFit
from tractwise.models.panel.fits.smoothing import Origins, origins_at
from tractwise.models.panel.methods import METHODS
from tractwise.models.panel.spec.assembling import until
from tractwise.models.panel.spec.specification import PanelInputs

_SHORTEST_WINDOW = 3  # modelled periods

type _Refit = tuple[Origins, pd.Series, list[str]]  # where a window's forecast starts, its estimates and its faults


@dataclass(frozen=True)
class Window:
    spec: PanelInputs
    new_data: pd.DataFrame
    observed: Any
    carried: list[str]


def backtest(
    inputs: PanelInputs,
    periods: int,
    known: Sequence[str],
    search: Search,
    fixed: dict[str, float],
    executor: Executor | None,
    bar: Bar,
) -> Backtest:
    total = len(inputs.y)
    if periods > (most := total - inputs.first - _SHORTEST_WINDOW):
        raise InputError(f"The data have too few periods to backtest {periods}: at most {max(most, 0)} can be.")
    if not inputs.counts.size[-periods:].any():
        raise InputError(
            f"The last {counted(periods, 'period')} of the data hold no count to score a forecast against."
        )
    known = [name for name in known if name != inputs.options.exposure]  # which is known anyway
    for name in known:
        check_option("covariate in known", name, inputs.covariates.formula.covariates)
    windows = [_window(inputs, length, known) for length in range(total - periods, total)]
    bar.phase("Backtesting", periods)
    specs, results = [window.spec for window in windows], []
    with workers(executor, periods) as pool:
        if is_sampled(inputs):  # a copy has none of the cached formulas, which need not travel to a worker
            fits = pool.map(_sampled, map(replace, specs), repeat(search))
        else:
            fits = _maxima(specs, search, fixed, pool.map, executor is None)
        for window, (origins, estimates, faults) in zip(windows, fits, strict=True):
            results.append(Result(*_scored(window, origins, search.seed), estimates, faults))
            bar.advance(1)
    labels = inputs.grid.calendar.labels[-periods:]
    given = [*known, *filter(None, [inputs.options.exposure])]
    notes = covariate_notes(given, [name for window in windows for name in window.carried])
    if inputs.options.missing == "drop":
        notes.append("Any areas that were dropped for missing values are left out of every window.")
    if is_sampled(inputs):
        notes.append("Each window is fitted by method='mcmc'.")
    elif not search.dense:
        notes.append("The fits are approximations, by the iterative solver for large panels.")
    table = pd.concat(own.scores for own in results).set_axis(
        inputs.grid.index[-periods * len(inputs.grid.ids) :].remove_unused_levels()
    )
    table = table.assign(**{name: own[-periods:].ravel() for name, own in smoothed(inputs.observed).items()})
    return assembled(table, results, labels, notes)


def is_sampled(inputs: PanelInputs) -> bool:
    """Whether a backtest must sample, since EIS has no place for the model's family or its priors."""
    return bool(inputs.extra_names or inputs.options.priors)


def backtest_like(fit: PanelFit, periods: int, **running: Any) -> Backtest:
    """Of a fit's model, with the settings that the fit had."""
    own = {key: getattr(fit._run, key) for key in ("fixed", "solver", "draws")} if isinstance(fit, MaximumFit) else {}
    return fit.model.backtest(periods, **own, **running)


def _window(inputs: PanelInputs, length: int, known: Sequence[str]) -> Window:
    grid, areas = inputs.grid, len(inputs.grid.ids)
    try:
        past, given = until(inputs, length), [grid.ids.name, grid.calendar.name, *known, inputs.options.exposure]
        new = grid.table.iloc[length * areas : (length + 1) * areas][list(dict.fromkeys(filter(None, given)))]
        formula, carried = past.covariates.formula, []
        for name in formula.covariates:
            if name not in given and 0 in formula.lags_of(name) and not past.grid.constant_over(name, 0):
                column, is_common = past.grid.table[name], past.grid.constant_over(name, 1)
                value = following(column.iloc[::areas]) if is_common else None
                carried += [name] if value is None else []
                new[name] = column.iloc[-areas:].set_axis(new.index) if value is None else value
        if inputs.options.exposure:  # an unknown exposure goes with an unknown count, which is not scored
            new = new.fillna({inputs.options.exposure: 0})
        past.covariates.future(1, new)
    except InputError as error:
        raise InputError(
            f"The backtest cannot forecast {grid.calendar.labels[length]} from the periods before it. {error}"
        ) from None
    return Window(past, new, inputs.observed[length].copy(), carried)


def _maxima(
    specs: list[PanelInputs], search: Search, fixed: dict[str, float], spread: Any, is_local: bool
) -> Iterator[_Refit]:
    """The shortest window starts the others, so that none starts from a later period's estimates."""
    first, *later = specs
    found = _maximise(first.starts, search, spread if is_local else map)
    searches = [replace(search, start=found[1].at if own.terms == first.terms else None) for own in later]
    maxima = chain([found], spread(_maximise, [own.starts for own in later], searches))
    for spec, (reason, maximum) in zip(specs, maxima, strict=True):
        estimates = Estimates.of(spec.conditional(reason) if reason else spec, search, fixed, maximum)
        yield origins_at(maximum, spec.counts), estimates.table["estimate"], estimates.faults()


def _sampled(spec: PanelInputs, search: Search) -> _Refit:
    with ThreadPoolExecutor(1) as one_core:  # the windows are what runs in parallel
        fit = METHODS["mcmc"].run(spec, None, "auto", search.seed, Bar(False), draws=search.draws, executor=one_core)
    return fit._latent.origins, pd.concat([fit.parameters, fit.coefficients])["estimate"], fit._faults()


def _maximise(starts: list[Counts], search: Search, map: Any = map) -> tuple[str, Maximum]:
    return maximise(starts, search, map, Bar(shown=False))


def _scored(window: Window, origins: Origins, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    spec = window.spec
    forecast = forecast_from(spec, origins, None, seed, 1, window.new_data)
    rng = np.random.default_rng([seed, 6, len(spec.X)])
    return scored(forecast, window.observed, rng, spec.counts.rank.argsort()), total_beside(forecast, window.observed)
