"""The dual's maximum, with its covariance, its tests and its checks."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tractwise.arrays import Floats
from tractwise.data.design import INTERCEPT
from tractwise.errors import counted
from tractwise.inference.dual.newton import Solution, maximise, separating_direction
from tractwise.results.gce import effects
from tractwise.results.summaries import wald_table

if TYPE_CHECKING:
    from tractwise.models.gce.covariance import Covariance
    from tractwise.models.gce.specification import Posed, Specification

_LEAST_RESCALE_FACTOR = 0.5


class Estimate:
    """The multipliers and their covariance stay in the whitened basis, where no digits cancel."""

    def __init__(self, spec: "Specification", posed: "Posed", solution: Solution, chosen: "Covariance") -> None:
        self.spec, self.posed, self.solution, self.chosen = spec, posed, solution, chosen
        self.dual, self.basis, self.multipliers = posed.dual, posed.basis, solution.multipliers
        self.terms = pd.Index(spec.design.terms, name="term")

    @property
    def slopes(self) -> pd.Index:
        return self.terms.drop(INTERCEPT, errors="ignore")

    @cached_property
    def expected(self) -> Floats:
        return self.dual.signal.means(self.multipliers)

    @property
    def rescale_factor(self) -> float:
        return float(self.dual.y.sum() / self.expected.sum())

    @cached_property
    def covariance(self) -> Floats:
        return self.covariance_by(self.chosen)

    @cached_property
    def null_dual(self) -> float:
        return self.dual_without(list(self.slopes))

    def covariance_by(self, rule: "Covariance") -> Floats:
        inverse = np.linalg.inv(self.solution.information)
        return rule.of(
            self.spec, inverse, lambda: (self.dual.y - self.expected)[:, None] * self.dual.signal.X @ inverse
        )

    def coefficients(self, covariance: Floats) -> pd.DataFrame:
        return wald_table(self.basis @ self.multipliers, effects.standard_errors(self.basis, covariance), self.terms)

    def marginal_effects(self, at: str, covariance: Floats) -> pd.DataFrame:
        return effects.marginal_effects(
            at, self.dual.signal, self.multipliers, covariance, self.basis, list(self.terms)
        )

    def dual_without(self, terms: list[str]) -> float:
        kept = np.linalg.inv(self.basis)[:, ~self.terms.isin(terms)]
        solution = maximise(self.dual.restricted(np.linalg.qr(kept)[0]))
        return solution.value if solution.converged else np.nan

    def ratio(self, restricted: float, df: int) -> dict[str, float]:
        statistic = np.maximum(2 * (self.solution.value - restricted), 0)
        return {"statistic": statistic, "df": df, "p": chdtrc(df, statistic) if df else np.nan}

    def statistics(self) -> dict[str, float]:
        y, fitted, X = self.dual.y, self.expected, self.spec.design.X[self.spec.seen]
        signal, noise = self.dual.entropies(self.multipliers)
        prior_signal, prior_noise = self.dual.entropies(np.zeros(len(self.terms)))
        sse, spread = np.sum((y - fitted) ** 2), np.sum((y - y.mean()) ** 2)
        ratio = self.ratio(self.null_dual, len(self.slopes))
        return {
            "observations": len(y),
            "trials": self.dual.signal.trials.mean(),
            "dual": self.solution.value,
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
            "rescale_factor": self.rescale_factor,
        }

    def faults(self) -> list[str]:
        if not self.solution.converged:
            steps = counted(self.solution.steps, "Newton step")
            return [f"The dual was still rising after {steps}. Look for extreme covariates, or use fewer terms."]
        if self.chosen.kernel and (variances := np.linalg.eigvalsh(self.covariance))[0] <= 1e-10 * variances[-1]:
            return ["The spatial covariance is not positive definite. Use a shorter bandwidth, or kernel='parzen'."]
        return []

    @cached_property
    def separation(self) -> str:
        """A sentence if only the errors keep some coefficient finite. The residuals there are then near zero."""
        sandwich = self.covariance_by(replace(self.chosen, kind="sandwich", kernel=None))
        if np.linalg.eigvals(sandwich @ self.solution.information).real.min() > 0.5:  # spares the linear program
            return ""
        if (direction := separating_direction(self.dual, self.dual.signal.X[:0])) is None:
            return ""
        return (
            f"There is separation: {self.spec.separated(self.basis @ direction)}. The size of that coefficient comes "
            "from the error support, and its sandwich and spatial errors are far too small. Use the inverse Hessian's."
        )

    @property
    def excess(self) -> str:
        """A sentence if the errors, which grow with the trials, are large beside the events."""
        if self.rescale_factor >= _LEAST_RESCALE_FACTOR:
            return ""
        return (
            f"The fitted total is {1 / self.rescale_factor:.1f} times the observed total, so the estimates owe much "
            "to the scale of the errors. Use fewer trials, a narrower error_support, or errors='noisy'."
        )
