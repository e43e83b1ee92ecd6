"""What the plots of a `tw.Regression`'s fit are drawn from, and its predictive checks."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.report.plots.plates import Plate
from tractwise.report.plots.predictive import draw_posterior_check, replications
from tractwise.results.areas import AreaDraws
from tractwise.results.cells import Cells, cross_section
from tractwise.results.plotting import PlottedFit
from tractwise.results.prior import plot_prior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tractwise.models.specification import Specification


class RegressionPlots(PlottedFit):
    _spec: "Specification"
    _seed: int
    fitted: Any
    _check_title = "Posterior predictive check"

    def plot_predictive(self, prior: bool = False) -> "Figure":
        """The observed outcome beside data sets simulated from the fit or, with `prior`, from the priors alone.

        Counts get a rootogram and the share of zeros. A simulated area keeps its effect, and gets new noise.
        """
        if prior and self._posterior is None:
            raise InputError("No prior plays a part in maximum likelihood. To see the priors, use model.plot_prior().")
        if prior:
            return plot_prior(self._spec, self._seed)
        observed = self._spec.design.observed
        data = self._areas.replicates(replications(int(observed.sum())), np.random.default_rng([self._seed, 7]))
        return draw_posterior_check(data, self.fitted.to_numpy()[observed], self._titled(self._check_title))

    @property
    @abstractmethod
    def _areas(self) -> AreaDraws:
        """Draws that carry the fit's uncertainty."""

    def _centre(self, areas: AreaDraws) -> AreaDraws:
        """The draws over which an expected outcome is averaged."""
        return areas

    @property
    def _posterior(self) -> Any:
        return self.idata["posterior"] if hasattr(self, "idata") else None

    @cached_property
    def _cells(self) -> Cells:
        spec, fitted, extra = self._spec, self.fitted.to_numpy(), float(np.median(self._centre(self._areas).extra))
        with np.errstate(all="ignore"):  # an area of no size has no variance
            variance = spec.family.variance(fitted, spec.design.size, extra)
        effects = self._areas.mean_effects()
        unit = f"log {spec.family.ratio.lower()}" if spec.family.ratio else f"in units of {spec.design.outcome}"
        return cross_section(spec.inputs, fitted, variance, self._risks(), effects=effects, effect_unit=f"phi ({unit})")

    def _exceedance(self, threshold: float) -> Floats:
        return np.concatenate([np.mean(risks > threshold, axis=0) for risks in self._risk_draws()])

    def _risks(self) -> Floats:
        """The estimates of `area_risks`, without the cost of their intervals."""
        return np.concatenate([risks.mean(0) for risks in self._risk_draws()])

    def _risk_draws(self) -> Iterator[Floats]:
        """Those behind `area_risks`, a block of areas at a time. Large data take evenly spaced ones."""
        areas, posterior = self._areas, self._posterior
        errors = np.concatenate(posterior["e"].to_numpy())[:: areas.step] if "e" in posterior else None
        return areas.thinned(areas.step).own_rate_draws(errors, np.random.default_rng(self._seed))

    def _plates(self, shapes: Any) -> Iterator[Plate]:
        yield from super()._plates(shapes)
        yield "The observed outcome beside data sets simulated from the fit. They should agree.", self.plot_predictive
