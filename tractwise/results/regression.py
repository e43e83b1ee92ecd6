"""What every fit of a `tw.Regression` offers, whatever its method."""

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tractwise.diagnostics.autocorrelation import autocorrelation
from tractwise.diagnostics.collinearity import tolerances
from tractwise.errors import InputError
from tractwise.inference.sampling import checked_seed
from tractwise.report.document import Report
from tractwise.report.printable import Printable
from tractwise.results.areas import AreaDraws
from tractwise.results.fit import Fit
from tractwise.results.statistics import errors_by_quartile
from tractwise.weights.align import align

if TYPE_CHECKING:
    from tractwise.models.regression import Regression


class RegressionFit(Fit):
    """Printing it gives the headlines, and `report()` the rest. Tables by area are in the data's order."""

    def __init__(self, model: "Regression", seed: int) -> None:
        self.model, self._spec, self._seed = model, model._spec, seed

    @cached_property
    @abstractmethod
    def coefficients(self) -> pd.DataFrame:
        """By term, in the covariates' own units: the estimate, its standard error, 95% interval and test."""

    @cached_property
    @abstractmethod
    def parameters(self) -> pd.DataFrame:
        """The same columns for whichever of rho, tau, psi and sigma the model has."""

    @cached_property
    @abstractmethod
    def statistics(self) -> pd.Series:
        """The log likelihood, information criteria, sizes of the errors, and tests of fit and dispersion."""

    @cached_property
    def fitted(self) -> pd.Series:
        """Each area's expected outcome."""
        return pd.Series(self._centre(self._areas).means(), self._spec.design.ids, name="fitted")

    @cached_property
    def residuals(self) -> pd.Series:
        """Observed minus fitted; NaN where the outcome is missing."""
        return (self._spec.design.y - self.fitted).rename("residual")

    @cached_property
    def area_effects(self) -> pd.DataFrame:
        """phi by area. It has no rows if the fit has no area effects."""
        return self._areas.effects()

    @cached_property
    def area_risks(self) -> pd.DataFrame:
        """The expected outcome for each unit of exposure, or each trial: a smoothed rate or probability."""
        return self._areas.rates()

    @cached_property
    def tolerances(self) -> pd.Series:
        """The share of each term's variance that the other terms do not explain."""
        return tolerances(self._spec.design)

    @cached_property
    def errors_by_quartile(self) -> pd.DataFrame:
        """The mean absolute deviation and mean squared predicted error, by quarter of the observed outcome."""
        observed = self._spec.design.observed
        return errors_by_quartile(self._spec.design.y[observed], self.residuals.to_numpy()[observed])

    def autocorrelation(self, weights: Any = None, *, permutations: int = 999, seed: int = 0) -> pd.DataFrame:
        """Moran's I and Getis and Ord's G of the residuals and the area effects, with simulation envelopes.

        `weights` are the model's own unless others are given, such as a distance band.
        """
        inputs = self._spec.inputs
        neighbours = inputs.neighbours if weights is None else align(weights, inputs.design.ids, inputs.table)
        if neighbours is None:
            raise InputError("The model has no weights to say which areas are neighbours. Pass weights= here.")
        named = {"residuals": np.where(inputs.design.observed, self.residuals, np.nan)}
        named |= {"area_effects": self.area_effects["estimate"].to_numpy()} if len(self.area_effects) else {}
        return autocorrelation(named, neighbours, permutations, np.random.default_rng(checked_seed(seed)))

    def report(self) -> Printable:
        """The full report: the headlines, then every figure that CrimeStat prints."""
        return Printable(self._report(full=True))

    def predict(self) -> pd.DataFrame:
        """For each area: the expected outcome, and the 95% interval of a new outcome there."""
        return self._areas.predictions(np.random.default_rng(self._seed)).assign(mean=self.fitted)

    @property
    @abstractmethod
    def _areas(self) -> AreaDraws:
        """Draws that carry the fit's uncertainty."""

    def _centre(self, areas: AreaDraws) -> AreaDraws:
        """The draws over which an expected outcome is averaged."""
        return areas

    @abstractmethod
    def _report(self, full: bool = False) -> Report: ...
