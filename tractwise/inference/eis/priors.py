"""The priors of a Bayesian panel. They depend on the units of neither the covariates nor the exposure.

(kappa, rho) is uniform where |kappa| + |rho| < 1, each sigma is half-normal, and the coefficients are normal. The data
fix the long run, so the coefficients and sigma_tau shrink as kappa grows. Priors that did not shrink with them would
pull kappa down, so they are on the long-run scale.
"""

from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import Counts

WIDTH = 2.5  # for the intercept, for mu_xi, and for one sd of a covariate


class Priors(NamedTuple):
    """whitening (beta - mean) / widths is standard normal. The methods take arrays, or variables of a graph."""

    whitening: Floats
    level: Floats  # coefficients that would make X beta the log of the overall rate
    start_level: Floats  # the same for mu_xi
    shrinking: Floats  # how much each width falls with kappa, and with rho
    long_run: float  # one; zero for a saved fit whose priors were on the scale of one period

    @classmethod
    def of(cls, counts: Counts, long_run: bool = True) -> "Priors":
        terms = counts.X.shape[2] - counts.unconditional
        X = counts.X[int(counts.stationary) :, :, :terms].reshape(-1, terms)
        level, constant = np.log((counts.y.sum() + 0.5) / counts.size.sum()), np.ptp(X, axis=0) == 0
        whitening, (carriers, shrinking) = np.eye(counts.X.shape[2]), np.zeros((2, 2, counts.X.shape[2]))
        whitening[:terms, :terms] = np.where(constant[:, None], X.mean(0), np.diag(X.std(0)))
        scale = np.sqrt(np.mean(X**2, axis=0))
        carriers[0, :terms], carriers[1, terms:] = np.linalg.lstsq(X / scale, np.ones(len(X)))[0] / scale, 1
        shrinking[0, :terms], shrinking[1, :terms] = 1, constant
        return cls(whitening / WIDTH, level * carriers[0], level * carriers[1], long_run * shrinking, float(long_run))

    def mean(self, kappa: Any, rho: Any) -> Any:
        """The coefficients at which the process rests at the overall rate."""
        return (1 - kappa - rho) * self.level + kappa / (1 - rho) * self.start_level

    def widths(self, kappa: Any, rho: Any) -> Any:
        return 1 - kappa * self.shrinking[0] - rho * self.shrinking[1]

    def sigma_scales(self, kappa: Any) -> tuple[Any, Any, Any, Any]:
        """Of the half-normal priors of sigma_tau, sigma_e, sigma_xi and sigma_period."""
        of_noise = (1 - self.long_run * kappa**2) ** 0.5
        return 1 - self.long_run * kappa, of_noise, 1.0, of_noise
