"""What every fit of a `tw.Regression` offers, whatever its method."""

import os
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.design import Design
from tractwise.data.ids import keys
from tractwise.diagnostics.autocorrelation import autocorrelation
from tractwise.diagnostics.collinearity import tolerances
from tractwise.diagnostics.conditioning import condition_numbers
from tractwise.errors import InputError, check_option, counted, warn_of
from tractwise.inference.sampling import checked_seed
from tractwise.models.common.cells import Cells, cross_section
from tractwise.models.common.fit import Fit
from tractwise.models.common.new_rows import NewRows, read_new_rows
from tractwise.models.common.tails import marked, means_or_medians, tail_notes
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.areas import AreaDraws
from tractwise.models.regression.summaries.prior_draws import plot_prior
from tractwise.models.regression.summaries.statistics import errors_by_quartile
from tractwise.report.plots.pictures import Plate
from tractwise.report.plots.predictive import draw_posterior_check, replications
from tractwise.report.printable import Printable
from tractwise.storage.export import WRITERS, beside, write_tables
from tractwise.weights.align import given_or_own

if TYPE_CHECKING:
    from matplotlib.figure import Figure


EXPORTS = ("coefficients", "parameters", "area_effects", "predictions")
_LEAST_DISPERSION = 0.5


class RegressionFit(Fit):
    """Printing it gives the headlines, and `report()` the rest. Tables by area are in the data's order."""

    _spec: Specification
    _kind = "regression"
    _check_title = "Posterior predictive check"

    def __init__(self, spec: Specification, seed: int) -> None:
        super().__init__(spec)
        self._seed = seed

    @cached_property
    @abstractmethod
    def parameters(self) -> pd.DataFrame:
        """The same columns for whichever of rho, tau, psi and sigma the model has."""

    @cached_property
    def fitted(self) -> pd.Series:
        """Each area's expected outcome: its mean or, with a warning, its median if that rests on the prior's tail."""
        return pd.Series(self._spec.design.size * self._centres[0], self._spec.design.ids, name="fitted")

    @cached_property
    def area_effects(self) -> pd.DataFrame:
        """phi by area. It has no rows if the fit has no area effects."""
        return self._areas.effects()

    @cached_property
    @abstractmethod
    def area_risks(self) -> pd.DataFrame:
        """The expected outcome for each unit of exposure, or each trial: a smoothed rate or probability."""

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
        return Printable(self._report(full=True))

    def predict(self, new_data: pd.DataFrame | None = None, *, weights: Any = None) -> pd.DataFrame:
        """For each area, or each row of `new_data`: the expected outcome, and the 95% interval of a new outcome.

        A fitted area keeps its effect, and the new ones' are drawn jointly, given those. The model's own rule
        places them if it is "queen", "rook" or a distance; otherwise pass `weights` for both sets of areas.
        """
        rng = np.random.default_rng(self._seed)
        if new_data is None and weights is not None:
            raise InputError("weights= places the areas of new_data. Pass new_data too, or leave it out.")
        table = self._predictions(self._areas if new_data is None else self._new_areas(new_data, weights, rng), rng)
        tails = table.pop("is_median").to_numpy(bool)
        warn_of(tail_notes(table.index[tails]))
        return marked(table, tails)

    def export(self, folder: str | os.PathLike[str], format: str = "csv") -> None:
        """Write the coefficients, parameters, area effects, and predictions beside the data, as "csv" or "dbf"."""
        check_option("format", format, WRITERS)
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot write to the folder {folder}: {error.strerror}.") from None
        write_tables(self._tables(), Path(folder), format)

    def plot_predictive(self, prior: bool = False) -> "Figure":
        """The observed outcome beside data sets simulated from the fit or, with `prior`, from the priors alone.

        Counts get a rootogram and the share of zeros. A simulated area keeps its effect, and gets new noise.
        """
        if prior and self._idata is None:
            raise InputError("No prior plays a part in maximum likelihood. To see the priors, use model.plot_prior().")
        if prior:
            return plot_prior(self._spec, self._seed)
        observed = self._spec.design.observed
        data = self._areas.replicates(replications(int(observed.sum())), np.random.default_rng([self._seed, 7]))
        return draw_posterior_check(data, self.fitted.to_numpy()[observed], self._titled(self._check_title))

    def _predict_rows(self, rows: Integers) -> pd.DataFrame:
        """`AreaDraws.predictions` for these rows of the data alone."""
        return self._predictions(self._areas, np.random.default_rng(self._seed), rows)

    def _predictions(self, areas: AreaDraws, rng: np.random.Generator, rows: Integers | None = None) -> pd.DataFrame:
        predictions = areas.predictions(rng, rows)
        if (centre := self._centre(areas)) is areas:
            return predictions
        (rates, tails), size = centre.centres(rows), areas.design.size
        return predictions.assign(mean=rates * (size if rows is None else size[rows]), is_median=tails)

    def _new_areas(self, data: pd.DataFrame, weights: Any, rng: np.random.Generator) -> AreaDraws:
        areas = self._areas
        new = self._new_rows(
            data, weights, any(effect.dimension == "area" for effect in self._spec.effects) and areas.phi is not None
        )
        return replace(areas, design=new.design, phi=self._effects_of(new, rng), held=self._held(new.design))

    def _new_rows(self, data: Any, weights: Any, has_effects: bool) -> NewRows:
        spec = self._spec
        new = read_new_rows(spec.inputs, data, weights, has_effects)
        spec.family.check_sizes(new.design, spec.inputs.size_column)
        return new

    def _held(self, new: Design) -> Flags:
        """The new rows that are fitted areas with an outcome, and whose terms are near the fitted range."""
        design = self._spec.design
        near = np.abs(new.X - (design.X.max(0) + design.X.min(0)) / 2) <= np.ptp(design.X, axis=0)
        return near.all(1) & keys(new.ids).isin(keys(design.ids[~np.isnan(design.y)]))

    def _effects_of(self, new: NewRows, rng: np.random.Generator) -> Callable[[Integers], Floats] | None:
        return None

    @property
    @abstractmethod
    def _areas(self) -> AreaDraws:
        """Draws that carry the fit's uncertainty."""

    def _centre(self, areas: AreaDraws) -> AreaDraws:
        """The draws over which an expected outcome is averaged."""
        return areas

    @cached_property
    def _centres(self) -> tuple[Floats, Flags]:
        return self._centre(self._areas).centres()

    def _with_tails(self, blocks: Iterator[Floats]) -> Iterator[tuple[Floats, Flags]]:
        """Each block of draws by area, with the flags of its areas, so that every table has the same medians."""
        start = 0
        for draws in blocks:
            yield draws, self._centres[1][start : (start := start + draws.shape[1])]

    def _tail_notes(self) -> list[str]:
        return tail_notes(self._spec.design.ids[self._centres[1]]) if self._spec.family.ratio else []

    @cached_property
    def _cells(self) -> Cells:
        spec, fitted, extra = self._spec, self.fitted.to_numpy(), float(np.median(self._centre(self._areas).extra))
        with np.errstate(all="ignore"):  # an area of no size has no variance
            variance = spec.family.variance(fitted, spec.design.size, extra)
        effects = self._areas.mean_effects()
        unit = f"log {spec.family.ratio.lower()}" if spec.family.ratio else f"in units of {spec.design.outcome}"
        medians = int(self._centres[1].sum())
        caveat = f"\n(the median in {counted(medians, 'area')}, where the mean rests on the prior's tail)" * (
            medians > 0
        )
        more = {"effects": effects, "effect_unit": f"phi ({unit})", "risk_caveat": caveat}
        return cross_section(spec.inputs, fitted, variance, self._risks(), **more)

    def _exceedance(self, threshold: float) -> Floats:
        return np.concatenate([np.mean(risks > threshold, axis=0) for risks in self._risk_draws()])

    def _risks(self) -> Floats:
        """The estimates of `area_risks`, without the cost of their intervals."""
        return np.concatenate([means_or_medians(*block)[0] for block in self._with_tails(self._risk_draws())])

    def _risk_draws(self) -> Iterator[Floats]:
        """Those behind `area_risks`, a block of areas at a time. Large data take evenly spaced ones."""
        areas = self._areas
        return areas.thinned(areas.step).rate_draws()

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
        predictions = beside(self._spec.inputs.table, super()._tables()["predictions"])
        return dict(zip(EXPORTS, (self.coefficients, self.parameters, self.area_effects, predictions), strict=True))
