"""What every fit of a `tw.Regression` offers, whatever its method."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tractwise.diagnostics.collinearity import tolerances
from tractwise.diagnostics.conditioning import condition_numbers
from tractwise.errors import InputError
from tractwise.models.regression.fits.findings import RegressionFindings
from tractwise.models.regression.fits.totals import Totals
from tractwise.models.regression.summaries.prior_draws import plot_prior
from tractwise.models.regression.summaries.statistics import errors_by_quartile
from tractwise.report.plots.pictures import Plate
from tractwise.report.plots.predictive import draw_posterior_check, replications
from tractwise.storage.export import beside

if TYPE_CHECKING:
    from matplotlib.figure import Figure


EXPORTS = ("coefficients", "parameters", "area_effects", "predictions")
_LEAST_DISPERSION = 0.5


class RegressionFit(RegressionFindings, Totals):
    """Printing it gives the headlines, and `report()` the rest. Its tables are in the data's order."""

    _kind = "regression"
    _check_title = "Posterior predictive check"

    @cached_property
    @abstractmethod
    def parameters(self) -> pd.DataFrame:
        """The same columns for the parameters of the effects and of the family, such as rho, sd_area and psi."""

    @cached_property
    def tolerances(self) -> pd.Series:
        """The share of each term's variance that the other terms do not explain."""
        return tolerances(self._spec.design)

    @cached_property
    def errors_by_quartile(self) -> pd.DataFrame:
        """The mean absolute deviation and mean squared predicted error, by quarter of the observed outcome."""
        design, seen = self._spec.design, self._spec.design.observed
        return errors_by_quartile(design.y[seen], self.residuals.to_numpy()[seen], design.outcome)

    @cached_property
    def condition_numbers(self) -> pd.Series:
        """Of the matrices of `distances` and of `weights`, if the weights are a distance rule."""
        return condition_numbers(self._spec.inputs.neighbours)

    def plot_predictive(self, prior: bool = False) -> "Figure":
        """The observed outcome beside data sets simulated from the fit or, with `prior`, from the priors alone.

        Counts get a rootogram and the share of zeros. A simulated area keeps its effect, and gets new noise.
        """
        if prior and self._idata is None:
            raise InputError("No prior plays a part in maximum likelihood. To see the priors, use model.plot_prior().")
        if prior:
            return plot_prior(self._spec, self._seed)
        observed = self._spec.design.informative
        data = self._areas.replicates(replications(int(observed.sum())), np.random.default_rng([self._seed, 7]))
        return draw_posterior_check(data, self.fitted.to_numpy()[observed], self._titled(self._check_title))

    def _plates(self, shapes: Any) -> Iterator[Plate]:
        yield from super()._plates(shapes)
        yield "The observed outcome beside data sets simulated from the fit. They should agree.", self.plot_predictive

    def _cautions(self) -> list[str]:
        return [*self._tail_notes(), *self._unit_notes()]

    def _unit_notes(self) -> list[str]:
        """A posterior takes the family's variance as it is, though small amounts can vary far less."""
        if self._idata is None or not self._spec.family.depends_on_unit:
            return []
        ratio = self.statistics.get("adjusted_pearson_chi2", 1.0)
        return [
            f"The amounts vary far less than this likelihood allows (adjusted Pearson chi-square {ratio:.2g}), so the "
            f"errors are too large. Give {self._spec.design.outcome} in a smaller unit, so that its values are larger."
        ] * bool(ratio < _LEAST_DISPERSION)

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._tables()
        predictions = beside(self._spec.inputs.table, tables["predictions"])
        own = self.coefficients.assign(**self._lacking), self.parameters, self.area_effects, predictions
        return tables | dict(zip(EXPORTS, own, strict=True))
