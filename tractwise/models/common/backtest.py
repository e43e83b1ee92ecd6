"""One-step forecasts of past periods, and their scores (Liesenfeld, Richard and Vogler 2015, section 6.4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import jarque_bera

from tractwise.arrays import Floats
from tractwise.data.columns import as_floats, holds_numbers
from tractwise.errors import ConvergenceWarning, counted, first_few, warn_of
from tractwise.report.document import Section, figure, notes_section, p_value
from tractwise.report.plots.periods import draw_pit
from tractwise.report.printable import Reported

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SMOOTHERS = {"smoothing_0.7": 0.7, "smoothing_0.8": 0.8}  # the weight on the previous forecast
_CYCLES = (1, 4, 7, 12, 24, 52)
_SCORES = {"msfe": "MSFE", "mafe": "MAFE", "log_score": "Log score", "crps": "CRPS", "coverage": "95% coverage"}
_PIT = {"mean": "PIT mean", "sd": "PIT sd", "jarque_bera": "Jarque-Bera", "p": "p"}


class Result(NamedTuple):
    """Of one window."""

    scores: pd.DataFrame
    total: pd.Series
    estimates: pd.Series
    faults: list[str]


@dataclass(frozen=True, repr=False)
class Backtest(Reported):
    """Forecasts of periods whose counts are known, and their scores. Printing it gives the report."""

    forecasts: pd.DataFrame  #: By area, period and any strata: the forecast, the `observed` count and the scores.
    estimates: pd.DataFrame  #: The parameters, by the period that they were used to forecast.
    notes: tuple[str, ...]  #: What to know before trusting the scores.
    converged: pd.Series  #: By period: whether the fit that forecast it did.
    totals: pd.DataFrame  #: By period: the sum of the scored counts, and its forecast from joint paths.
    _family: Any = None  # of a regression. A panel's outcomes are counts.

    @cached_property
    def scores(self) -> pd.DataFrame:
        """For the model and each smoother. Lower is better, and `coverage` is that of the 95% interval."""
        return _scores(self._scored)

    @cached_property
    def scores_by_period(self) -> pd.DataFrame:
        """The same scores, for each period."""
        return pd.concat({period: _scores(rows) for period, rows in self._by_period}, names=[self._time])

    @cached_property
    def pit(self) -> pd.Series:
        """The normalised PIT residuals' mean, sd and Jarque-Bera test. Under the model they are standard normal."""
        return _pit(self._scored)

    @cached_property
    def pit_by_period(self) -> pd.DataFrame:
        """The same figures, for each period."""
        return pd.DataFrame({period: _pit(rows) for period, rows in self._by_period}).T.rename_axis(self._time)

    def plot_pit(self) -> "Figure":
        """The PIT histogram, and the QQ plot of the normalised PIT residuals: flat and straight under the model."""
        rows, title = self._scored, f"Calibration of the one-step forecasts of {counted(len(self.estimates), 'period')}"
        return draw_pit(rows["pit"].to_numpy(), rows["pit_residual"].to_numpy(), title)

    @property
    def _scored(self) -> pd.DataFrame:
        """The cells that were observed, and that every rival could forecast."""
        return self.forecasts.dropna(subset=["observed", *SMOOTHERS])

    @property
    def _time(self) -> str:
        return str(self.forecasts.index.names[1])

    @property
    def _by_period(self) -> pd.api.typing.DataFrameGroupBy:
        return self._scored.groupby(level=1, sort=False)

    @property
    def _held(self) -> list[str]:
        if (totals := self.totals.dropna()).empty:
            return []
        held = int(totals["observed"].between(totals["lower"], totals["upper"]).sum())
        return [f"The 95% interval of the total over all areas held in {held} of {counted(len(totals), 'period')}."]

    def _report(self) -> list[Section]:
        msfe = self.scores_by_period["msfe"].unstack(sort=False)[self.scores.index]
        by_period = pd.concat([msfe.add_prefix("MSFE "), self.pit_by_period.rename(columns=_PIT)], axis=1)
        mean, sd, statistic, p = self.pit
        pit = (
            f"The normalised PIT residuals have mean {mean:.3f} and sd {sd:.3f}; under the model they are "
            f"standard normal. Jarque-Bera {figure(statistic)}, p {p_value(p)}."
        )
        title = f"One-step forecasts of the last {counted(len(self.estimates), 'period')}"
        return [
            Section(title, self.scores.rename(columns=_SCORES).map(figure, digits=4), remarks=[pit, *self._held]),
            Section("By period", by_period.map(figure).assign(p=by_period["p"].map(p_value))),
            *notes_section(self.notes),
        ]


def assembled(
    forecasts: pd.DataFrame, windows: Sequence[Result], periods: pd.Index, notes: Sequence[str], family: Any = None
) -> Backtest:
    """With a warning if the fit behind any period's forecast has faults."""
    _, totals, estimates, faults = zip(*windows, strict=True)
    converged = pd.Series([not own for own in faults], periods, name="converged")
    if not converged.all():
        note = (
            f"The fits that forecast {first_few(periods[~converged])} need care. {' '.join(next(filter(None, faults)))}"
        )
        notes = [*notes, *warn_of([note], ConvergenceWarning)]
    return Backtest(
        forecasts, pd.DataFrame(estimates, periods), tuple(notes), converged, pd.DataFrame(totals, periods), family
    )


def family_behind(test: Backtest) -> Any:
    return test._family


def smoothed(outcomes: Floats) -> dict[str, Floats]:
    """Each smoother's forecasts of outcomes by period and series, from the periods before."""
    weighted = {
        name: pd.DataFrame(outcomes).ewm(alpha=1 - kept, adjust=False, ignore_na=True)
        for name, kept in SMOOTHERS.items()
    }
    return {name: own.mean().shift().to_numpy() for name, own in weighted.items()}


def following(values: pd.Series) -> Any:
    """The next of these values by period, if they have kept to a calendar's cycle or trend."""
    if values.isna().any():
        return None
    is_number = holds_numbers(values) and values.dtype.kind != "b"
    series = as_floats(values) if is_number else pd.factorize(values)[0]
    for cycle in (cycle for cycle in _CYCLES if cycle + 2 <= len(series)):
        changes, tolerance = series[cycle:] - series[:-cycle], 1e-9 * np.abs(series).max()
        if np.abs(changes).max() <= tolerance:
            return values.iloc[-cycle]
        if is_number and len(changes) > cycle and np.ptp(changes) <= tolerance:
            return values.iloc[-cycle] + (values.iloc[-1] - values.iloc[-1 - cycle])
    return None


def covariate_notes(given: Sequence[str], carried: Sequence[str]) -> list[str]:
    """On the columns that were foreseen, and with a warning on those that kept an earlier value."""
    note = (
        f"Forecasts use the last earlier value of {first_few(sorted(set(carried)), 20)}. If the period's own value is "
        "known in advance, name the column in known=."
    )
    return [f"Taken as known in advance: {first_few(given, 20)}."] * bool(given) + warn_of([note] * bool(carried))


def _scores(rows: pd.DataFrame) -> pd.DataFrame:
    errors = rows[["mean", *SMOOTHERS]].rename(columns={"mean": "model"}).sub(rows["observed"], axis=0)
    scores = pd.DataFrame({"msfe": (errors**2).mean(), "mafe": errors.abs().mean()}).rename_axis("method")
    covered = rows["observed"].between(rows["lower"], rows["upper"])
    own = {"log_score": rows["log_score"].mean(), "crps": rows["crps"].mean(), "coverage": covered.mean()}
    return scores.assign(**{name: pd.Series({"model": value}) for name, value in own.items()})


def _pit(rows: pd.DataFrame) -> pd.Series:
    residuals = rows["pit_residual"]
    statistic, p = jarque_bera(residuals) if len(residuals) > 2 else (np.nan, np.nan)
    return pd.Series({"mean": residuals.mean(), "sd": residuals.std(), "jarque_bera": statistic, "p": p})
