"""What a panel's exploration, regression of area effects and backtest say about themselves."""

from typing import TYPE_CHECKING

import pandas as pd

from tractwise.errors import counted, first_few
from tractwise.report.document import Section, figure, notes_section, p_value
from tractwise.report.tables import estimate_table

if TYPE_CHECKING:
    from tractwise.results.panel.backtest import Backtest
    from tractwise.results.panel.effects import EffectsRegression
    from tractwise.results.panel.exploration import Exploration

_SCORES = {"msfe": "MSFE", "mafe": "MAFE", "log_score": "Log score", "crps": "CRPS", "coverage": "95% coverage"}
_PIT = {"mean": "PIT mean", "sd": "PIT sd", "jarque_bera": "Jarque-Bera", "p": "p"}


def exploration_sections(found: "Exploration") -> list[Section]:
    moran = found.moran.dropna()
    summary = (
        f"The median is {figure(moran['moran_i'].median())}. It is positive at the 5% level in "
        f"{((moran['p'] < 0.05) & (moran['z'] > 0)).sum()} of {counted(len(moran), 'period')}."
    )
    by_lag = found.autocorrelation.map("{:.3f}".format).to_frame("").rename(index="Lag {}".format)
    return [Section("Moran's I by period", remarks=[summary]), Section("Mean autocorrelation", by_lag)]


def effects_sections(found: "EffectsRegression") -> list[Section]:
    areas, r2, adjusted = found.statistics
    remarks = [
        f"{areas:,.0f} areas. R-squared {r2:.3f}, adjusted {adjusted:.3f}. The errors take the effects as known."
    ]
    if len(found.removed):
        remarks.append(f"Eliminated, in order: {first_few(found.removed.index, 99)}.")
    table = estimate_table(found.coefficients, ("estimate", "se", "lower", "upper", "z", "p"))
    return [Section("Area effects on covariates, with robust errors", table, remarks=remarks)]


def backtest_sections(found: "Backtest") -> list[Section]:
    msfe = found.scores_by_period["msfe"].unstack(sort=False)[found.scores.index]
    by_period = pd.concat([msfe.add_prefix("MSFE "), found.pit_by_period.rename(columns=_PIT)], axis=1)
    mean, sd, statistic, p = found.pit
    pit = (
        f"The normalised PIT residuals have mean {mean:.3f} and sd {sd:.3f}; under the model they are standard normal. "
        f"Jarque-Bera {figure(statistic)}, p {p_value(p)}."
    )
    title = f"One-step forecasts of the last {counted(len(found.estimates), 'period')}"
    return [
        Section(title, found.scores.rename(columns=_SCORES).map(figure, digits=4), remarks=[pit]),
        Section("By period", by_period.map(figure).assign(p=by_period["p"].map(p_value))),
        *notes_section(found.notes),
    ]
