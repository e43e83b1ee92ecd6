"""What every fit of a `tw.Regression` offers, whatever its method."""

import os
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats, Integers
from tractwise.diagnostics.autocorrelation import autocorrelation
from tractwise.diagnostics.collinearity import tolerances
from tractwise.diagnostics.conditioning import condition_numbers
from tractwise.errors import InputError, check_option
from tractwise.inference.sampling import checked_seed
from tractwise.report.document import Report
from tractwise.report.printable import Printable
from tractwise.results.export import WRITERS, beside
from tractwise.results.new_areas import NewRows
from tractwise.results.regression_plots import RegressionPlots
from tractwise.results.statistics import errors_by_quartile
from tractwise.weights.align import given_or_own

if TYPE_CHECKING:
    from tractwise.models.regression import Regression

EXPORTS = ("coefficients", "parameters", "area_effects", "predictions")
_LEAST_DISPERSION = 0.5


class RegressionFit(RegressionPlots):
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

    @cached_property
    def condition_numbers(self) -> pd.Series:
        """Of the matrices of `distances` and of `weights`, if the weights are a distance rule."""
        return condition_numbers(self._spec.inputs.neighbours)

    def autocorrelation(self, weights: Any = None, *, permutations: int = 999, seed: int = 0) -> pd.DataFrame:
        """Moran's I and Getis and Ord's G of the residuals and the area effects, with simulation envelopes.

        `weights` are the model's own unless others are given, such as a distance band.
        """
        inputs = self._spec.inputs
        neighbours = given_or_own(weights, inputs.neighbours, inputs.design.ids, inputs.table)
        named = {"residuals": np.where(inputs.design.observed, self.residuals, np.nan)}
        named |= {"area_effects": self.area_effects["estimate"].to_numpy()} if len(self.area_effects) else {}
        return autocorrelation(named, neighbours, permutations, np.random.default_rng(checked_seed(seed)))

    def report(self) -> Printable:
        """The full report: the headlines, then every figure that CrimeStat prints."""
        return Printable(self._full_report())

    def predict(self, new_data: pd.DataFrame | None = None, *, weights: Any = None) -> pd.DataFrame:
        """For each area, or each row of `new_data`: the expected outcome, and the 95% interval of a new outcome.

        A fitted area keeps its effect, and the new ones' are drawn jointly, given those. The model's own rule
        places them if it is "queen", "rook" or a distance; otherwise pass `weights` for both sets of areas.
        """
        rng = np.random.default_rng(self._seed)
        if new_data is None and weights is not None:
            raise InputError("weights= places the areas of new_data. Pass new_data too, or leave it out.")
        areas = self._areas
        if new_data is not None:
            new = self.model._new_rows(new_data, weights, areas.phi is not None)
            areas = replace(areas, design=new.design, phi=self._effects_of(new, rng))
        predictions = areas.predictions(rng)
        return predictions if (centre := self._centre(areas)) is areas else predictions.assign(mean=centre.means())

    def export(self, folder: str | os.PathLike[str], format: str = "csv") -> None:
        """Write the coefficients, parameters, area effects, and predictions beside the data, as "csv" or "dbf"."""
        check_option("format", format, WRITERS)
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot write to the folder {folder}: {error.strerror}.") from None
        predictions = beside(self._spec.inputs.table, self.predict().assign(residual=self.residuals))
        tables = (self.coefficients, self.parameters, self.area_effects, predictions)
        for name, table in zip(EXPORTS, tables, strict=True):
            WRITERS[format](table, Path(folder) / f"{name}.{format}")

    def _effects_of(self, new: NewRows, rng: np.random.Generator) -> Callable[[Integers], Floats] | None:
        return None

    def _cautions(self) -> list[str]:
        """A posterior takes the family's variance as it is, though small amounts can vary far less."""
        if self._posterior is None or not self._spec.family.depends_on_unit:
            return []
        ratio = self.statistics.get("adjusted_pearson_chi2", 1.0)
        return [
            f"The amounts vary far less than this likelihood allows (adjusted Pearson chi-square {ratio:.2g}), so the "
            f"errors are too large. Give {self._spec.design.outcome} in a smaller unit, so that its values are larger."
        ] * bool(ratio < _LEAST_DISPERSION)

    def _full_report(self) -> Report:
        return self._report(full=True)

    @abstractmethod
    def _report(self, full: bool = False) -> Report: ...
