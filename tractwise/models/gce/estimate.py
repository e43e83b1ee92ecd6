"""The dual's maximum, with its covariance, its tests and its checks."""

from functools import cached_property, partial

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.design import INTERCEPT
from tractwise.diagnostics.autocorrelation import clipped, moran
from tractwise.errors import counted
from tractwise.inference.dual.newton import Solution, maximise, separating_direction
from tractwise.models.gce import predictions
from tractwise.models.gce.covariance import CorrectedSandwich, Covariance, Sandwich, Uncertainty
from tractwise.models.gce.dispersion import Dispersion
from tractwise.models.gce.specification import Posed, Specification

_LEAST_RESCALE_FACTOR = 0.5
_NO_RESIDUAL = 1e-6  # one minus an area's leverage


class Estimate:
    """The multipliers and their covariance stay in the whitened basis, where no digits cancel."""

    def __init__(self, spec: Specification, posed: Posed, solution: Solution, asked: Covariance) -> None:
        self.spec, self.posed, self.solution, self.asked = spec, posed, solution, asked
        self.dual, self.basis, self.multipliers = posed.dual, posed.basis, solution.multipliers
        self.terms = pd.Index(spec.design.terms, name="term")

    @property
    def slopes(self) -> pd.Index:
        return self.terms.drop(INTERCEPT, errors="ignore")

    @cached_property
    def expected(self) -> Floats:
        return self.dual.signal.means(self.multipliers)

    @cached_property
    def residuals(self) -> Floats:
        return self.dual.y - self.expected

    @cached_property
    def variances(self) -> Floats:
        """Of the outcomes, were the trials independent."""
        return self.dual.signal.trials * predictions.moments(self.dual.signal, self.multipliers).variance

    @cached_property
    def dispersion(self) -> Dispersion:
        return Dispersion.of(self.residuals, self.variances)

    @property
    def rescale_factor(self) -> float:
        return float(self.dual.y.sum() / self.expected.sum())

    @cached_property
    def chosen(self) -> Covariance:
        """The covariance that was asked for, unless it has no residuals to work with."""
        usable = not self.asked.corrected or (self.solution.converged and not self.separation)
        return self.asked if usable else self.asked.other("hessian")

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return self.uncertainty_by(self.chosen)

    @property
    def covariance(self) -> Floats:
        return self.uncertainty.matrix

    @cached_property
    def null_dual(self) -> float:
        return self.dual_without(list(self.slopes))

    def uncertainty_by(self, rule: Covariance) -> Uncertainty:
        inverse, X, w = np.linalg.inv(self.solution.information), self.dual.signal.X, self.variances
        if rule.kind == "hessian":
            return Uncertainty(inverse)
        influences, smooth = X @ inverse, partial(rule.smooth, self.spec)
        if not rule.corrected or not self.solution.converged:
            return Sandwich(inverse, influences, self.residuals, smooth)
        spare = 1 - w * np.einsum("ij,ij->i", influences, X)
        variances = self.dispersion.variances(w)
        # An area with a term to itself has no residual, and borrows the others' dispersion.
        left_out = np.divide(self.residuals, spare, out=np.sqrt(variances), where=spare > _NO_RESIDUAL)
        return CorrectedSandwich(inverse, influences, left_out, smooth, variances)

    def coefficients(self, uncertainty: Uncertainty) -> pd.DataFrame:
        return predictions.estimates(self.basis @ self.multipliers, self.basis, uncertainty, self.terms)

    def marginal_effects(self, at: str, uncertainty: Uncertainty) -> pd.DataFrame:
        return predictions.marginal_effects(
            at, self.dual.signal, self.multipliers, uncertainty, self.basis, list(self.terms)
        )

    def dual_without(self, terms: list[str]) -> float:
        kept = np.linalg.inv(self.basis)[:, ~self.terms.isin(terms)]
        solution = maximise(self.dual.restricted(np.linalg.qr(kept)[0]))
        return solution.value if solution.converged else np.nan

    def ratio(self, restricted: float) -> float:
        """Eq. 2.40."""
        return np.maximum(2 * (self.solution.value - restricted), 0)

    def test(self, restricted: float, terms: list[str]) -> dict[str, float]:
        contrasts, ratio = self.basis[self.terms.isin(terms)], self.ratio(restricted)
        statistic, p = self.uncertainty.test(ratio, contrasts) if terms else (ratio, np.nan)
        return {"statistic": statistic, "df": len(contrasts), "p": p}

    def statistics(self) -> dict[str, float]:
        y, fitted, X = self.dual.y, self.expected, self.spec.design.X[self.spec.seen]
        signal, noise = self.dual.entropies(self.multipliers)
        prior_signal, prior_noise = self.dual.entropies(np.zeros(len(self.terms)))
        sse, spread = np.sum((y - fitted) ** 2), np.sum((y - y.mean()) ** 2)
        ratio = self.test(self.null_dual, list(self.slopes))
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

    @cached_property
    def step_to_no_errors(self) -> Floats:
        """One Newton step from the multipliers towards those of errors="none"."""
        X = self.dual.signal.X
        return np.linalg.lstsq((X.T * self.variances) @ X, X.T @ self.residuals)[0]

    def residual_moran(self) -> dict[str, float]:
        """Of Pearson residuals without the error term's pull, which follows the covariates and so has their pattern."""
        if not self.solution.converged or (near := self.spec.near_areas()) is None:
            return {}
        signal = self.dual.signal
        mean, variance, _ = predictions.moments(signal, self.multipliers + self.step_to_no_errors)
        residuals, w = self.dual.y - signal.trials * mean, signal.trials * variance
        return moran(clipped(residuals / np.sqrt(Dispersion.of(residuals, w).variances(w) + 1e-100)), near)

    def faults(self) -> list[str]:
        if not self.solution.converged:
            steps = counted(self.solution.steps, "Newton step")
            return [f"The dual was still rising after {steps}. Look for extreme covariates, or use fewer terms."]
        if self.chosen.kernel and (axes := np.linalg.eigvalsh(self.uncertainty.estimated))[0] <= 1e-10 * axes[-1]:
            return ["The spatial covariance is not positive definite. Use a shorter bandwidth, or kernel='parzen'."]
        return []

    @cached_property
    def separation(self) -> str:
        """A sentence if only the errors keep some coefficient finite. The residuals then say nothing of its error."""
        if (direction := separating_direction(self.dual, self.dual.signal.X[:0])) is None:
            return ""
        way_out = (
            "So this fit falls back on the inverse Hessian's errors and test, which ignore overdispersion. "
            "Merge or remove those terms to get the others."
            if self.asked.corrected
            else "Use the inverse Hessian's."
        )
        return (
            f"There is separation: {self.spec.separated(self.basis @ direction)}. The size of that coefficient comes "
            f"from the error support, and its sandwich and spatial errors are far too small. {way_out}"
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
