"""The fit of a `tw.GCE`."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import ndtr

from tractwise.arrays import Floats, Integers
from tractwise.errors import ConvergenceWarning, InputError, check_option, first_few, suggestion
from tractwise.inference.basis import whitening
from tractwise.inference.dual.newton import Solution
from tractwise.inference.dual.problem import Source
from tractwise.models.common.cells import Cells, cross_section
from tractwise.models.common.fit import Fit
from tractwise.models.common.plots import APPROXIMATED
from tractwise.models.gce import predictions
from tractwise.models.gce.covariance import Covariance
from tractwise.models.gce.estimate import Estimate
from tractwise.models.gce.inputs import read_new_counts
from tractwise.models.gce.report import gce_report, gce_slopes, signal_caveat
from tractwise.models.gce.specification import Posed, Specification
from tractwise.report.document import Report
from tractwise.report.findings.covariates import Slopes
from tractwise.report.findings.values import AreaValues
from tractwise.storage.saved_file import Record
from tractwise.weights.decay import Decay
from tractwise.weights.distance_neighbours import DecayNeighbours


class GCEFit(Fit):
    """The dual's maximum, and what it says. Printing it gives the report. Tables by area are in the data's order."""

    _spec: Specification
    _kind = "gce"
    _caution_category = ConvergenceWarning
    _exceedance_caveat = APPROXIMATED

    def __init__(self, spec: Specification, posed: Posed, solution: Solution, covariance: Covariance) -> None:
        super().__init__(spec)
        self._estimate = Estimate(self._spec, posed, solution, covariance)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The Lagrange multipliers by term, in the covariates' own units, under the chosen covariance."""
        return self._estimate.coefficients(self._estimate.uncertainty)

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """Of the coefficients."""
        found = self._estimate
        return pd.DataFrame(found.basis @ found.covariance @ found.basis.T, found.terms, found.terms)

    @cached_property
    def fitted(self) -> pd.Series:
        """Each area's signal: its expected outcome, before any rescaling."""
        return pd.Series(self._signal.means(self._estimate.multipliers), self._spec.design.ids, name="fitted")

    @cached_property
    def recovered_errors(self) -> pd.DataFrame:
        """By area: its `weight` pi, its weighted `error`, and the error `combined` with its neighbours' (eq. 2.30).

        Errors are in the outcome's units. They are what the moments needed, and do not estimate the residuals.
        """
        found = self._estimate
        error, weight = found.dual.errors(found.multipliers)
        error = error if found.posed.link.scale else np.zeros_like(error)
        table = pd.DataFrame(np.nan, self._spec.design.ids, ["error", "weight", "combined"])
        table.loc[self._spec.design.observed] = np.column_stack([error, weight, found.posed.link.combine(error)])
        return table

    @cached_property
    def statistics(self) -> pd.Series:
        """The dual, the entropies, the entropy-ratio test of all the slopes, and measures of fit."""
        return pd.Series(self._estimate.statistics(), dtype=float)

    def marginal_effects(self, at: str = "mean") -> pd.DataFrame:
        """The change in the expected outcome for one unit more of each term, the others held fixed (eq. 2.36).

        `effect` says whether a term is the area's "own" or its "neighbours". A covariate that enters both
        ways also gets a row for their "total".

        Parameters
        ----------
        at : "mean" of the terms, the areas' "mean_probability", or the "average" of the areas' effects.
        """
        check_option("at", at, predictions.POINTS)
        return self._estimate.marginal_effects(at, self._estimate.uncertainty)

    def entropy_ratio_test(self, terms: str | Sequence[str] | None = None) -> pd.Series:
        """Test that these terms' multipliers are all zero (eq. 2.40). The default is every slope.

        Gives `statistic`, `df` and `p`. They allow for what the fit's covariance does, by Rao and Scott's correction.
        Under "hessian", or without `small_sample`, they are Bhati's own, which ignore overdispersion.
        """
        found = self._estimate
        names: list[Any] = list(found.slopes if terms is None else [terms] if np.ndim(terms) == 0 else terms)
        for name in (name for name in names if name not in found.terms):
            known = first_few(found.terms, 20)
            raise InputError(f"The fit has no term {name!r}.{suggestion(name, found.terms)} Its terms are {known}.")
        if not names:
            raise InputError("There is no term to test. Name one or more of the fit's terms.")
        return pd.Series(found.test(found.dual_without(names), names))

    def predict(self, new_data: pd.DataFrame | None = None, *, weights: Any = None) -> pd.DataFrame:
        """By area: the expected outcome `mean`, its `se`, and the mean `rescaled` to match the observed total.

        `lower` and `upper` bound about 95% of new outcomes, allowing for overdispersion and for the mean's error.
        Under "hessian", or without `small_sample`, they take the trials to be independent and the mean known.

        Parameters
        ----------
        new_data : rows to predict. The default is the model's own.
        weights : the neighbours among those rows, for `spatial_lag()`. Without it they must be areas of
            the fitted map, and neighbours that are not among them keep their fitted covariates.
        """
        if new_data is not None:
            return self._predictions(*self._new_signal(new_data, weights))
        if weights is not None:
            raise InputError("weights describes the rows of new_data. Pass both, or neither.")
        return self._predictions(self._spec.design.ids, self._signal)

    def plot_predictive(self, prior: bool = False) -> NoReturn:
        """A GCE fit has no predictive check, and this says why."""
        raise InputError(
            "GCE assumes no distribution of the outcome, so it cannot simulate one. Use plot_residuals(), "
            "or check a tw.Regression of the same formula."
        )

    @property
    def _signal(self) -> Source:
        """Of every area, fitted or not."""
        return self._spec.signal(self._estimate.basis)

    def _new_signal(self, data: Any, weights: Any) -> tuple[pd.Index, Source]:
        table, design = read_new_counts(self._spec.inputs, data, weights)
        support, log_prior = self._spec.supports.signal_support, self._spec.supports.log_signal_prior(table, design.ids)
        return design.ids, Source(design.X @ self._estimate.basis, np.array(support), log_prior, design.size)

    def _predict_rows(self, rows: Integers) -> pd.DataFrame:
        """`predict()` for these rows of the data alone."""
        X, support, log_prior, trials = self._signal
        return self._predictions(
            self._spec.design.ids[rows], Source(X[rows], support, log_prior[:, rows], trials[rows])
        )

    def _predictions(self, ids: pd.Index, signal: Source) -> pd.DataFrame:
        found = self._estimate
        dispersion = found.dispersion if found.chosen.corrected else None
        return predictions.predictions(
            signal, found.multipliers, found.covariance, found.rescale_factor, ids, dispersion
        )

    @cached_property
    def _cells(self) -> Cells:
        """The risk is the signal: for each trial if the trials are a column, and otherwise for all of them."""
        spec, trials = self._spec, self._spec.design.size
        mean, variance, _ = predictions.moments(self._signal, self._estimate.multipliers)
        rule = spec.rule or spec.inputs.rule
        cells = cross_section(spec.inputs, trials * mean, trials * variance, self._trials_in_risk * mean, rule=rule)
        if cells.neighbours is None and isinstance(spec.distances, Decay):
            return replace(cells, neighbours=DecayNeighbours(spec.distances))
        return cells

    @property
    def _trials_in_risk(self) -> Any:
        return 1 if self._spec.inputs.size_column else self._spec.design.size

    @property
    def _overall_risk(self) -> float:
        """That of the signal, whose total is not the observed one."""
        return self._cells.latest_risk

    def _exceedance(self, threshold: float) -> Floats:
        signal, found = self._signal, self._estimate
        slope = self._trials_in_risk * predictions.moments(signal, found.multipliers).variance
        with np.errstate(all="ignore"):
            errors = slope * predictions.standard_errors(signal.X, found.covariance)
            return ndtr((self._cells.risk[0] - threshold) / errors)

    def _risk_bounds(self) -> tuple[Floats, Floats]:
        bounds = predictions.signal_bounds(self._signal, self._estimate.multipliers, self._estimate.covariance)
        return self._trials_in_risk * bounds[:1], self._trials_in_risk * bounds[1:]

    def _slopes(self) -> Slopes:
        return gce_slopes(self._spec, self.coefficients, self.covariance)

    def _area_values(self) -> AreaValues:
        return replace(super()._area_values(), caveat=signal_caveat(self._estimate))

    def _faults(self) -> list[str]:
        return self._estimate.faults()

    def _cautions(self) -> list[str]:
        found = self._estimate
        return list(filter(None, ["" if found.asked.kind == "hessian" else found.separation, found.excess]))

    def _report(self, full: bool = False) -> Report:
        return gce_report(self, self._estimate)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"marginal_effects": self.marginal_effects()}

    def _record(self) -> Record:
        found = self._estimate
        multipliers, value, information, steps, converged = found.solution
        run = {"dual": value, "null_dual": found.null_dual, "steps": steps, "converged": converged}
        record = super()._record().with_fields(covariance=asdict(found.asked), run=run)
        return record.with_arrays(basis=found.basis, multipliers=multipliers, information=information)

    @classmethod
    def _from_record(cls, spec: Specification, record: Record) -> "GCEFit":
        arrays, run = record.arrays, record.fields["run"]
        solution = Solution(arrays["multipliers"], run["dual"], arrays["information"], run["steps"], run["converged"])
        fit = cls(spec, spec.pose(spec.errors, arrays["basis"]), solution, Covariance(**record.fields["covariance"]))
        fit._estimate.null_dual = run["null_dual"]
        return fit


def solve(
    spec: Specification,
    covariance: str = "sandwich",
    kernel: Any = None,
    bandwidth: Any = None,
    small_sample: bool = True,
) -> GCEFit:
    chosen = Covariance.checked(spec, covariance, kernel, bandwidth, small_sample)
    posed = spec.pose(spec.errors, whitening(spec.design.X[spec.seen]))
    return GCEFit(spec, posed, spec.solve(posed), chosen)
