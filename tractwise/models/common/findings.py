"""What a fit found, gathered from what each kind of fit says about its coefficients and its areas."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.diagnostics.false_discovery import discoveries
from tractwise.errors import InputError
from tractwise.models.common.inputs import Inputs
from tractwise.models.common.plots import Plots
from tractwise.report.document import Report
from tractwise.report.findings.changes import Terms
from tractwise.report.findings.covariates import Slopes
from tractwise.report.findings.places import FALSE_DISCOVERY
from tractwise.report.findings.summary import Further, scored, with_findings
from tractwise.report.findings.values import AreaValues, Measure

PRINTED = 5  # places in each list, in text
_MOST_PRINTED = 20_000  # areas, beyond which printing a fit does not wait for the lists of places


@dataclass(frozen=True, eq=False)
class Found:
    """A fit's values by area, with whatever else its report was asked for."""

    values: AreaValues
    further: Further


class Findings(Plots):
    """The part of `Fit` that says what was found."""

    _spec: Any
    _update: Any = None  # what the fit took in, if `update` made it

    @abstractmethod
    def _slopes(self) -> Slopes: ...

    @abstractmethod
    def _risk_bounds(self) -> tuple[Floats, Floats]:
        """The 95% intervals of `_cells.risk`, in its shape."""

    def _doubts(self) -> list[str]:
        """Sentences on why the findings may mislead, though the fit has converged."""
        return []

    def _elasticity_measures(self, covariate: str) -> list[Measure]:
        raise InputError("elasticities= is for the fit of a tw.Panel.")

    @property
    def _area_names(self) -> pd.Series | None:
        return self._spec.inputs.area_names

    @property
    def _area_count(self) -> int:
        return len(self._spec.inputs.areas)

    def _measures(self) -> list[Measure]:
        """The figures by area beyond the risks."""
        cells = self._cells
        meaning = f"{cells.residual_unit(True)}{cells.when('of the totals')}; above 0, more than the model expects"
        return [Measure("pearson_residual", "Residual", meaning, cells.area_residuals(True))]

    def _area_values(self) -> AreaValues:
        cells, level = self._cells, self._overall_risk
        exceedance = self._exceedance(level)
        return AreaValues(
            *(cells.ids, self._area_names, cells.periods, cells.outcome, cells.size_column, *cells.risk_unit),
            *(cells.y, cells.size, cells.fitted, cells.risk, *self._risk_bounds()),
            *(level, exceedance, discoveries(exceedance, FALSE_DISCOVERY)[0], self._measures()),
            has_strata=cells.has_strata,
        )

    @cached_property
    def _as_fitted(self) -> Found:
        """With the next period's forecast, if the fit has periods and the data settle it."""
        values = self._area_values()
        if values.periods is None:
            return Found(values, Further())
        try:
            return Found(replace(values, forecast=self._outlook(1, None)), Further())
        except InputError as error:
            return Found(values, Further([("No forecast", str(error))]))

    def _found(self, steps: Any = None, new_data: Any = None, backtest: Any = None, elasticities: Any = None) -> Found:
        """The arguments are those of `Fit.report`."""
        values, further = self._as_fitted.values, self._as_fitted.further
        if steps not in (None, 1) or new_data is not None or (steps is not None and values.forecast is None):
            forecast = self._outlook(1 if steps is None else steps, new_data)
            values, further = replace(values, forecast=forecast), Further()
        if backtest is not None:
            further += scored(backtest)
        if elasticities is not None:
            measures = self._elasticity_measures(elasticities)
            values = replace(values, measures=[*values.measures, *measures])
            further += Further.of_elasticities(elasticities, values, measures)
        return Found(values, further)

    def _with_findings(self, report: Report, found: Found | None, rows: int = PRINTED) -> Report:
        """With so many rows in each list of places."""
        values, further = (found.values, found.further) if found else (None, Further())
        if self._update:
            news = self._update.section(self._area_names)
            further = Further([("New counts", news.remarks[0])] if news.remarks else [], news=[news]) + further
        return with_findings(report, self._doubts(), self._slopes(), values, further, rows)

    def _headlines(self, report: Report) -> Report:
        return self._with_findings(report, self._as_fitted if self._area_count <= _MOST_PRINTED else None)


def terms_of(inputs: Inputs, curved: Sequence[str] = ()) -> Terms:
    """Of a model whose rows are `Inputs`."""
    formula = inputs.parsed()
    around = inputs.surroundings(formula)
    fitted = formula.matrix(around.table, around.labels, around.functions(inputs.neighbours, inputs.calendar))
    return Terms(formula, inputs.table, fitted, inputs.design.terms, inputs.calendar, curved)


def effect_measure(table: pd.DataFrame, column: str, name: str, meaning: str) -> Measure:
    """From a summary by area."""
    estimate, lower, upper = np.transpose(table[["estimate", "lower", "upper"]].to_numpy())
    return Measure(column, name, meaning, estimate, (lower, upper))
