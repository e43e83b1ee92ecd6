"""The fit of a `tw.Regression`."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from tractwise.arrays import Floats
from tractwise.errors import counted
from tractwise.inference.sampling import Draws, Settings
from tractwise.report.document import Report
from tractwise.report.regression import regression_report
from tractwise.results.areas import AreaDraws
from tractwise.results.fit import Fit
from tractwise.results.inference_data import as_tree
from tractwise.results.storage import Record
from tractwise.results.summaries import estimates, mixing_faults

if TYPE_CHECKING:
    from tractwise.models.regression import Regression


@dataclass(frozen=True)
class SamplerRun:
    method: str
    seed: int
    tune: int
    thin: int
    added_terms: list[str]  # that the user put in the graph


class RegressionFit(Fit):
    """A posterior, and what it says. Printing it gives the report. Tables by area are in the data's order."""

    def __init__(self, model: "Regression", idata: xr.DataTree, run: SamplerRun) -> None:
        self.model, self.idata = model, idata
        self._spec, self._run = model._spec, run

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """By term, in the covariates' own units: the posterior mean, sd and 95% interval, and diagnostics."""
        return estimates(
            dict(zip(self._spec.design.terms, np.moveaxis(self._draws("beta"), -1, 0), strict=True)), "term"
        )

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """The same columns for whichever of rho, tau, psi and sigma the model has."""
        return estimates({name: self._draws(name) for name in self._spec.priors.parameters}, "parameter")

    @cached_property
    def statistics(self) -> pd.Series:
        """The log likelihood, AIC, BIC, DIC, deviance and Pearson chi-square, given the area effects."""
        return self._areas.statistics()

    @cached_property
    def fitted(self) -> pd.Series:
        """The posterior mean of each area's expected outcome."""
        return pd.Series(self._areas.means(), self._spec.design.ids, name="fitted")

    @cached_property
    def residuals(self) -> pd.Series:
        """Observed minus fitted; NaN where the outcome is missing."""
        return (self._spec.design.y - self.fitted).rename("residual")

    @cached_property
    def area_effects(self) -> pd.DataFrame:
        """phi by area. It has no rows if the model has no spatial effect."""
        return self._areas.effects()

    @cached_property
    def area_risks(self) -> pd.DataFrame:
        """The expected outcome for each unit of exposure, or each trial: a smoothed rate or probability."""
        return self._areas.rates()

    def predict(self) -> pd.DataFrame:
        """For each area: the expected outcome, and the 95% interval of a new outcome there."""
        lower, upper = self._areas.outcome_bounds(np.random.default_rng(self._run.seed))
        return pd.DataFrame({"mean": self.fitted, "lower": lower, "upper": upper})

    def _draws(self, name: str) -> Floats:
        return self.idata["posterior"][name].to_numpy()

    @property
    def _areas(self) -> AreaDraws:
        def flat(name: str) -> Floats:
            draws = self._draws(name)
            return draws.reshape(draws.shape[0] * draws.shape[1], -1)

        spec = self._spec
        extra = flat(spec.extra_name) if spec.extra_name else np.ones((1, 1))
        return AreaDraws(spec, flat("beta"), flat("phi") if spec.spatial else None, extra)

    def _faults(self) -> list[str]:
        faults = mixing_faults(pd.concat([self.coefficients, self.parameters]))
        if divergences := int(np.sum(self.idata["sample_stats"].to_dataset().get("diverging", 0))):
            faults.append(f"NUTS diverged in {counted(divergences, 'draw')}.")
        if faults:
            faults.append(
                "Try more draws or tighter priors."
                if self._run.method == "mcmc"
                else "Try method='mcmc', or more draws."
            )
        return faults

    def _report(self) -> Report:
        return regression_report(self)

    def _record(self) -> Record:
        return replace(self._spec.to_record().with_fields(kind="regression", run=asdict(self._run)), idata=self.idata)

    @classmethod
    def _from_record(cls, model: "Regression", record: Record) -> "RegressionFit":
        assert record.idata is not None
        return cls(model, record.idata, SamplerRun(**record.fields["run"]))

    @classmethod
    def _from_draws(
        cls, model: "Regression", method: str, settings: Settings, draws: Draws, added: list[str]
    ) -> "RegressionFit":
        spec = model._spec
        y = spec.design.y[spec.design.observed]
        dimensions = {"beta": ["term"], "phi": ["area"], "e": ["area"], "y": [spec.outcome_dimension]}
        idata = as_tree(draws, y.astype(np.int64) if spec.family.size_option else y, dimensions, spec.coordinates)
        return cls(model, idata, SamplerRun(method, settings.seed, draws.tune, draws.thin, added))
