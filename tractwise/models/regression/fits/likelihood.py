"""A regression fitted by maximum likelihood."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tractwise.arrays import Floats
from tractwise.data.design import spans
from tractwise.data.ids import keys
from tractwise.errors import InputError, first_few
from tractwise.inference.ml import Maximum, scaled
from tractwise.models.common.fit import fit_report
from tractwise.models.common.summaries import wald_table
from tractwise.models.regression.fits import measures
from tractwise.models.regression.fits import report as regression
from tractwise.models.regression.fits.point import DRAWS, PointFit
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.areas import AreaDraws
from tractwise.report.document import Report, Section, p_value
from tractwise.report.tables import estimate_table, written
from tractwise.storage.saved_file import Record

_ARRAYS = ("beta", "covariance", "runaway")
_NUMBERS = ("extra", "log_extra_se", "at_bound", "freedom")
_AT_BOUND = (
    "Converged, with the dispersion at its bound: the outcomes vary no more than a Poisson's, so psi is infinite "
    "and the estimates are those of family='poisson'."
)


class LikelihoodFit(PointFit):
    """`steps` lists the terms that a stepwise selection moved, and `model` is the model that it ended on."""

    steps: pd.DataFrame  #: What a stepwise selection did, in order.

    def __init__(self, spec: Specification, maximum: Maximum, steps: pd.DataFrame, selection: str | None) -> None:
        super().__init__(spec, 0)
        self.steps, self._maximum, self._selection = steps, maximum, selection

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        found, index = self._maximum, pd.Index(self._spec.design.terms, name="term", dtype="str")
        return wald_table(found.beta, np.sqrt(np.diag(found.covariance)), index, found.freedom)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """psi or sigma, with an interval that is symmetric in its logarithm. At its bound psi is infinite."""
        found, index = self._maximum, pd.Index(list(self._spec.priors.parameters), name="parameter", dtype="str")
        estimate = np.full(len(index), np.inf if found.at_bound else self._unbiased_extra)
        logs = wald_table(np.log(estimate), np.full(len(index), found.log_extra_se), index)
        table = wald_table(estimate, estimate * found.log_extra_se, index)
        return table.assign(lower=np.exp(logs["lower"]), upper=np.exp(logs["upper"]))

    def likelihood_ratio(self, baseline: "LikelihoodFit") -> pd.Series:
        """Test this fit against a smaller one inside it (Up. 2.92): `statistic`, `df` and `p`.

        A Poisson lies at the edge of the Poisson-Gamma, so that p is a mixture of two chi-squares.
        """
        self._check_contains(baseline)
        extra = len(self.parameters) - len(baseline.parameters)
        freedom = len(self.coefficients) - len(baseline.coefficients) + extra
        if freedom == 0:
            raise InputError("The two fits are the same model, so there is nothing to test.")
        statistic = max(2 * (self.statistics["log_likelihood"] - baseline.statistics["log_likelihood"]), 0.0)
        statistic /= 1.0 if extra else self._maximum.dispersion or 1.0
        tails = [chdtrc(df, statistic) if df else float(statistic < 1e-8) for df in (freedom - extra, freedom)]
        return pd.Series({"statistic": statistic, "df": freedom, "p": np.mean(tails)}, dtype=float)

    def _check_contains(self, baseline: "LikelihoodFit") -> None:
        if not isinstance(baseline, LikelihoodFit):
            raise InputError("A likelihood ratio compares two fits with method='ml'. For others, use tw.compare.")
        family, other = self._spec.family, baseline._spec.family
        if not (family.has_posterior and other.has_posterior):
            raise InputError("A quasi-Poisson has no likelihood. Use its z tests, or family='poisson_gamma'.")
        ours, theirs = (fit._spec.design.only_observed() for fit in (self, baseline))
        rows = keys(theirs.ids).get_indexer(keys(ours.ids))
        if len(ours.y) != len(theirs.y) or (rows < 0).any() or not np.array_equal(ours.y, theirs.y[rows]):
            raise InputError("The two fits are not of the same outcome in the same areas. Fit both to the same rows.")
        offsets = family.offset(ours.size) - other.offset(theirs.size[rows])
        same_sizes = offsets.any() or np.array_equal(ours.size, theirs.size[rows])
        nested = isinstance(family, type(other)) and self._spec.lags_outcome >= baseline._spec.lags_outcome
        if not (nested and same_sizes and spans(ours.X, np.c_[theirs.X[rows], offsets])):
            raise InputError(
                "The baseline is not a special case of this fit. Call likelihood_ratio on the larger model, "
                "or compare models that are not nested by AIC."
            )

    @property
    def _unbiased_extra(self) -> float:
        """Least squares divides by the degrees of freedom (Up. 2.8)."""
        return self._maximum.extra * math.sqrt(1 + len(self._maximum.beta) / self._maximum.freedom)

    @property
    def _estimate(self) -> tuple[Floats, Floats, float]:
        found = self._maximum
        return found.beta, found.covariance * ~found.runaway.any(), found.extra

    def _statistics(self) -> pd.Series:
        statistics = super()._statistics()
        if self._maximum.at_bound:
            statistics[["dispersion_multiplier", "inverse_dispersion_multiplier"]] = 0, np.inf
        return statistics

    @property
    def _areas(self) -> AreaDraws:
        areas, found = super()._areas, self._maximum
        if math.isinf(found.freedom):
            return areas
        widening = np.sqrt(found.freedom / np.random.default_rng(2).chisquare(found.freedom, (DRAWS, 1)))
        beta = found.beta + widening * (areas.beta - found.beta)
        return replace(areas, beta=beta, extra=widening * self._unbiased_extra)

    def _faults(self) -> list[str]:
        runaway = self.coefficients.index[self._maximum.runaway]
        return [
            f"No finite maximum was found for {first_few(runaway)}, as when a category has no events or the terms "
            "separate the outcomes. Merge rare categories, or use method='mcmc', whose priors keep them finite."
        ] * bool(len(runaway))

    def _report(self, full: bool = False) -> Report:
        spec, found = self._spec, self._maximum
        table = estimate_table(self.coefficients, ("estimate", "se", "lower", "upper", "z", "p"))
        sections = [
            Section("Coefficients", table if math.isinf(found.freedom) else table.rename(columns={"z": "t"})),
            *regression.ratios(self),
            *regression.impacts(self),
            *([] if found.at_bound else regression.parameters(self, ("estimate", "se", "lower", "upper"))),
            measures.headlines(self.statistics, full),
            *self._step_sections(),
            *(measures.details(self) if full else []),
            Section("Model", lines=regression.equations(spec)),
            *regression.notes(spec, *regression.unused_weights(spec)),
        ]
        success = _AT_BOUND if found.at_bound else "Converged to the maximum of the likelihood."
        facts = regression.model_facts(spec) | {"Method": "maximum likelihood, in which no prior plays a part"}
        return fit_report(self, spec.title, success, facts, sections)

    def _step_sections(self) -> list[Section]:
        if self._selection is None:
            return []
        title = f"Terms moved by {self._selection}, in order"
        if self.steps.empty:
            return [Section(title, remarks=["None."])]
        table = written(self.steps, {"df": ("df", str), "chi2": ("Chi-square", "{:.2f}".format), "p": ("p", p_value)})
        caution = "The errors and p-values above do not allow for the selection, so they overstate the evidence."
        test = "The test is Wald's, or the likelihood ratio where the larger model has no finite maximum."
        return [Section(title, table, remarks=[test, caution])]

    def _record(self) -> Record:
        record = super()._record().with_fields(run={"method": "ml", "select": self._selection})
        arrays = {f"ml_{name}": getattr(self._maximum, name) for name in _ARRAYS}
        arrays["ml_numbers"] = np.array([getattr(self._maximum, name) for name in _NUMBERS], float)
        arrays["ml_dispersion"] = np.array([self._maximum.dispersion])
        return record.with_arrays(**arrays).with_tables(steps=self.steps)

    @classmethod
    def _from_record(cls, spec: Specification, record: Record) -> "LikelihoodFit":
        beta, covariance, runaway = (record.arrays[f"ml_{name}"] for name in _ARRAYS)
        extra, log_extra_se, at_bound, freedom = record.arrays["ml_numbers"]
        maximum = Maximum(beta, covariance, runaway.astype(bool), extra, log_extra_se, bool(at_bound), freedom)
        if "ml_dispersion" in record.arrays:
            maximum = replace(maximum, dispersion=float(record.arrays["ml_dispersion"][0]))
        elif spec.family.depends_on_unit:  # such a file holds the unscaled covariance
            design = spec.design.only_observed()
            maximum = scaled(maximum, design.y, design.size, design.X, extra)
        return cls(spec, maximum, record.tables["steps"], record.fields["run"]["select"])
