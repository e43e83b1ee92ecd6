"""The fit of a `tw.GCE`."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tractwise.arrays import Floats
from tractwise.data.design import INTERCEPT
from tractwise.errors import ConvergenceWarning, InputError, check_option, counted, first_few, suggestion
from tractwise.inference.dual.newton import Solution, maximise, separating_direction
from tractwise.report.document import Report
from tractwise.report.gce import gce_report
from tractwise.results.gce import effects
from tractwise.results.gce.plots import GCEPlots
from tractwise.results.storage import Record
from tractwise.results.summaries import normal_table

if TYPE_CHECKING:
    from tractwise.models.gce.covariance import Covariance
    from tractwise.models.gce.model import GCE
    from tractwise.models.gce.specification import Posed


_LEAST_RESCALE_FACTOR = 0.5


class GCEFit(GCEPlots):
    """The dual's maximum, and what it says. Printing it gives the report. Tables by area are in the data's order."""

    _caution_category = ConvergenceWarning

    # The multipliers and their covariance stay in the whitened basis, where no digits cancel.
    def __init__(self, model: "GCE", posed: "Posed", solution: Solution, covariance: "Covariance") -> None:
        self.model, self._spec = model, model._spec
        self._posed, self._solution, self._chosen = posed, solution, covariance
        self._dual, self._basis, self._multipliers = posed.dual, posed.basis, solution.multipliers
        self._terms = pd.Index(self._spec.design.terms, name="term")

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The Lagrange multipliers by term, in the covariates' own units, under the chosen covariance."""
        return self._coefficients(self._covariance)

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """Of the coefficients."""
        return pd.DataFrame(self._basis @ self._covariance @ self._basis.T, self._terms, self._terms)

    @cached_property
    def fitted(self) -> pd.Series:
        """Each area's signal: its expected outcome, before any rescaling."""
        return pd.Series(self._spec.signal(self._basis).means(self._multipliers), self._spec.design.ids, name="fitted")

    @cached_property
    def residuals(self) -> pd.Series:
        """Observed minus fitted; NaN where the outcome is missing."""
        return (self._spec.design.y - self.fitted).rename("residual")

    @cached_property
    def recovered_errors(self) -> pd.DataFrame:
        """By area: its `weight` pi, its weighted `error`, and the error `combined` with its neighbours' (eq. 2.30).

        Errors are in the outcome's units. They are what the moments needed, and do not estimate the residuals.
        """
        error, weight = self._dual.errors(self._multipliers)
        error = error if self._posed.link.scale else np.zeros_like(error)
        table = pd.DataFrame(np.nan, self._spec.design.ids, ["error", "weight", "combined"])
        table.loc[self._spec.design.observed] = np.column_stack([error, weight, self._posed.link.combine(error)])
        return table

    @cached_property
    def statistics(self) -> pd.Series:
        """The dual, the entropies, the entropy-ratio test of all the slopes, and measures of fit."""
        y, fitted, X = self._dual.y, self._expected, self._spec.design.X[self._spec.seen]
        signal, noise = self._dual.entropies(self._multipliers)
        prior_signal, prior_noise = self._dual.entropies(np.zeros(len(self._terms)))
        sse, spread = np.sum((y - fitted) ** 2), np.sum((y - y.mean()) ** 2)
        ratio = self._ratio(self._null_dual, len(self._slopes))
        values = {
            "observations": len(y),
            "trials": self._dual.signal.trials.mean(),
            "dual": self._solution.value,
            "signal_entropy": signal,
            "noise_entropy": noise,
            "normalised_signal_entropy": signal / prior_signal,
            "normalised_noise_entropy": noise / prior_noise,
            "entropy_ratio": ratio["statistic"],
            "entropy_ratio_df": ratio["df"],
            "entropy_ratio_p": ratio["p"],
            "sse": sse,
            "pseudo_r2": 1 - sse / spread if spread else np.nan,
            "condition_number": np.linalg.cond(X / np.linalg.norm(X, axis=0)),
            "observed_total": y.sum(),
            "fitted_total": fitted.sum(),
            "rescale_factor": self._rescale_factor,
        }
        return pd.Series(values, dtype=float)

    def marginal_effects(self, at: str = "mean") -> pd.DataFrame:
        """The change in the expected outcome for one unit more of each term, the others held fixed (eq. 2.36).

        `effect` says whether a term is the area's "own" or its "neighbours". A covariate that enters both
        ways also gets a row for their "total".

        Parameters
        ----------
        at : "mean" of the terms, the areas' "mean_probability", or the "average" of the areas' effects.
        """
        check_option("at", at, effects.POINTS)
        return self._effects(at, self._covariance)

    def entropy_ratio_test(self, terms: str | Sequence[str] | None = None) -> pd.Series:
        """Test that these terms' multipliers are all zero (eq. 2.40). The default is every slope.

        Gives `statistic`, `df` and `p`. Like the inverse Hessian, it takes no account of overdispersion.
        """
        names: list[Any] = list(self._slopes if terms is None else [terms] if np.ndim(terms) == 0 else terms)
        for name in (name for name in names if name not in self._terms):
            known = first_few(self._terms, 20)
            raise InputError(f"The fit has no term {name!r}.{suggestion(name, self._terms)} Its terms are {known}.")
        if not names:
            raise InputError("There is no term to test. Name one or more of the fit's terms.")
        return pd.Series(self._ratio(self._dual_without(names), len(set(names))))

    def predict(self, new_data: pd.DataFrame | None = None, *, weights: Any = None) -> pd.DataFrame:
        """By area: the expected outcome `mean`, its `se`, and the mean `rescaled` to match the observed total.

        `lower` and `upper` bound 95% of new outcomes if the trials are independent, which GCE does not assume.

        Parameters
        ----------
        new_data : rows to predict. The default is the model's own.
        weights : the neighbours among those rows, for `spatial_lag()`. Without it they must be areas of
            the fitted map, and neighbours that are not among them keep their fitted covariates.
        """
        if new_data is not None:
            ids, signal = self.model._new_signal(self._basis, new_data, weights)
        elif weights is None:
            ids, signal = self._spec.design.ids, self._spec.signal(self._basis)
        else:
            raise InputError("weights describes the rows of new_data. Pass both, or neither.")
        return effects.predictions(signal, self._multipliers, self._covariance, self._rescale_factor, ids)

    @property
    def _slopes(self) -> pd.Index:
        return self._terms.drop(INTERCEPT, errors="ignore")

    @cached_property
    def _expected(self) -> Floats:
        return self._dual.signal.means(self._multipliers)

    @property
    def _rescale_factor(self) -> float:
        return float(self._dual.y.sum() / self._expected.sum())

    @cached_property
    def _covariance(self) -> Floats:
        return self._covariance_by(self._chosen)

    @cached_property
    def _null_dual(self) -> float:
        return self._dual_without(list(self._slopes))

    def _covariance_by(self, rule: "Covariance") -> Floats:
        inverse = np.linalg.inv(self._solution.information)
        return rule.of(
            self._spec, inverse, lambda: (self._dual.y - self._expected)[:, None] * self._dual.signal.X @ inverse
        )

    def _coefficients(self, covariance: Floats) -> pd.DataFrame:
        return normal_table(
            self._basis @ self._multipliers, effects.standard_errors(self._basis, covariance), self._terms
        )

    def _effects(self, at: str, covariance: Floats) -> pd.DataFrame:
        return effects.marginal_effects(
            at, self._dual.signal, self._multipliers, covariance, self._basis, list(self._terms)
        )

    def _dual_without(self, terms: list[str]) -> float:
        kept = np.linalg.inv(self._basis)[:, ~self._terms.isin(terms)]
        solution = maximise(self._dual.restricted(np.linalg.qr(kept)[0]))
        return solution.value if solution.converged else np.nan

    def _ratio(self, restricted: float, df: int) -> dict[str, float]:
        statistic = np.maximum(2 * (self._solution.value - restricted), 0)
        return {"statistic": statistic, "df": df, "p": chdtrc(df, statistic) if df else np.nan}

    def _faults(self) -> list[str]:
        if not self._solution.converged:
            steps = counted(self._solution.steps, "Newton step")
            return [f"The dual was still rising after {steps}. Look for extreme covariates, or use fewer terms."]
        if self._chosen.kernel and (variances := np.linalg.eigvalsh(self._covariance))[0] <= 1e-10 * variances[-1]:
            return ["The spatial covariance is not positive definite. Use a shorter bandwidth, or kernel='parzen'."]
        return []

    @cached_property
    def _separation(self) -> str:
        """A sentence if only the errors keep some coefficient finite. The residuals there are then near zero."""
        sandwich = self._covariance_by(replace(self._chosen, kind="sandwich", kernel=None))
        if np.linalg.eigvals(sandwich @ self._solution.information).real.min() > 0.5:  # spares the linear program
            return ""
        if (direction := separating_direction(self._dual, self._dual.signal.X[:0])) is None:
            return ""
        return (
            f"There is separation: {self._spec.separated(self._basis @ direction)}. The size of that coefficient comes "
            "from the error support, and its sandwich and spatial errors are far too small. Use the inverse Hessian's."
        )

    @property
    def _excess(self) -> str:
        """A sentence if the errors, which grow with the trials, are large beside the events."""
        if self._rescale_factor >= _LEAST_RESCALE_FACTOR:
            return ""
        return (
            f"The fitted total is {1 / self._rescale_factor:.1f} times the observed total, so the estimates owe much "
            "to the scale of the errors. Use fewer trials, a narrower error_support, or errors='noisy'."
        )

    def _cautions(self) -> list[str]:
        return list(filter(None, ["" if self._chosen.kind == "hessian" else self._separation, self._excess]))

    def _report(self) -> Report:
        return gce_report(self)

    def _record(self) -> Record:
        multipliers, value, information, steps, converged = self._solution
        run = {"dual": value, "null_dual": self._null_dual, "steps": steps, "converged": converged}
        record = self._spec.to_record().with_fields(kind="gce", covariance=asdict(self._chosen), run=run)
        return record.with_arrays(basis=self._basis, multipliers=multipliers, information=information)

    @classmethod
    def _from_record(cls, model: "GCE", covariance: "Covariance", record: Record) -> "GCEFit":
        arrays, run = record.arrays, record.fields["run"]
        solution = Solution(arrays["multipliers"], run["dual"], arrays["information"], run["steps"], run["converged"])
        fit = cls(model, model._spec.pose(model._spec.errors, arrays["basis"]), solution, covariance)
        fit._null_dual = run["null_dual"]
        return fit
