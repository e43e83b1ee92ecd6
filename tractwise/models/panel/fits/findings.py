"""What a panel's fit gives to the findings of its report."""

from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.models.common.findings import effect_measure
from tractwise.models.panel.fits.plots import PanelPlots
from tractwise.report.document import figure
from tractwise.report.findings.changes import Terms, is_seasonal
from tractwise.report.findings.covariates import Slopes, Wording
from tractwise.report.findings.values import Measure, Outlook

_DRAWS = 4000  # of the estimates, from their normal approximation
_ELASTICITIES = {
    "short_own": ("short run, own", "its own", "one period"),
    "short_total": ("short run, total", "the total", "one period"),
    "long_own": ("long run, own", "its own", "good"),
    "long_total": ("long run, total", "the total", "good"),
}


class PanelFindings(PanelPlots):
    parameters: Any
    covariance: Any  # under maximum likelihood
    area_effects: Any
    _max_eigenvalue: Any

    def _slopes(self) -> Slopes:
        table, (kappa, rho) = self.coefficients, self.parameters["estimate"].iloc[:2]
        if self._idata is None:
            spread: dict[str, Any] = {"covariance": self.covariance.to_numpy()[-len(table) :, -len(table) :]}
        else:
            spread = {"draws": self._idata["posterior"]["beta"].to_numpy().reshape(-1, len(table))}
        remark = "A covariate's figure is its first effect, before it spreads to the neighbours and to later periods."
        if self.converged and self._max_eigenvalue < 1:
            times = figure(1 / (1 - kappa - rho), 2)
            remark += f" For a lasting change over the whole map, it compounds about {times} times over."
            remark += " The season's figure is the whole swing, after it has spread." * any(
                map(is_seasonal, table.index)
            )
            spread["carried"] = self._carried
        subject = "the risk" if self._spec.options.exposure else f"the expected value of {self._cells.outcome}"
        return Slopes(self._terms, table, Wording(subject), remarks=[remark], **spread)

    def _carried(self, terms: Floats) -> Floats:
        """By draw and period, what these terms by period add to lambda if they are the same over the whole map."""
        if self._idata is None:
            estimates = pd.concat([self.parameters, self.coefficients])["estimate"].to_numpy()
            covariance, rng = np.nan_to_num(self.covariance.to_numpy()), np.random.default_rng(0)
            drawn = rng.multivariate_normal(estimates, covariance, _DRAWS, check_valid="ignore")
            kappa, rho, beta = drawn[:, 0], drawn[:, 1], drawn[:, len(self.parameters) :]
        else:
            posterior = self._idata["posterior"]
            kappa, rho = (posterior[name].to_numpy().ravel() for name in ("kappa", "rho"))
            beta = posterior["beta"].to_numpy().reshape(len(rho), -1)
        settles = np.abs(kappa) < 1 - rho
        kappa, rho, added = kappa[settles], rho[settles], terms @ beta[settles, : terms.shape[1]].T
        return np.transpose(
            list(accumulate(added, lambda before, now: (kappa * before + now) / (1 - rho), initial=0 * rho))[1:]
        )

    def _terms(self) -> Terms:
        inputs = self._spec
        formula, grid = inputs.covariates.formula, inputs.grid
        fitted = formula.evaluate(grid, inputs.first, inputs.covariates.functions(grid))
        return Terms(formula, grid.table, fitted, inputs.terms, grid.calendar)

    def _risk_bounds(self) -> tuple[Floats, Floats]:
        return self._latent.smoothed.rates[2], self._latent.smoothed.rates[3]

    @property
    def _area_names(self) -> pd.Series | None:
        return self._spec.area_names

    @property
    def _area_count(self) -> int:
        return len(self._spec.grid.ids)

    def _measures(self) -> list[Measure]:
        meaning = "tau, which is added to the log intensity in each period"
        return [effect_measure(self.area_effects, "area_effect", "Area effect", meaning), *super()._measures()]

    def _outlook(self, steps: int, new_data: Any) -> Outlook:
        forecast = self.forecast_distribution(steps, new_data)
        total = forecast.total().table() if self._latent.uncertain or self._idata is not None else None
        size = self._spec.covariates.future(steps, new_data)[1]
        return Outlook.of(forecast.table(), self._spec.grid.ids, size, total)

    def _elasticity_measures(self, covariate: str) -> list[Measure]:
        table, outcome = self.elasticities(covariate), self._cells.outcome
        return [
            Measure(
                f"elasticity_{column}",
                f"Elasticity, {name}",
                f"% change in {whose} {outcome}, if an area has 1% more {covariate} for {span}",
                table[column].to_numpy(),
            )
            for column, (name, whose, span) in _ELASTICITIES.items()
            if np.isfinite(table[column]).any()
        ]
