"""The priors of a Bayesian panel. They depend on the units of neither the covariates nor the exposure.

(kappa, rho) is uniform where |kappa| + |rho| < 1, each sigma is HalfNormal(1), and the coefficients are normal.
"""

from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.panel.counts import KAPPA, RHO, TAU, Counts

WIDTH = 2.5  # for the intercept, for mu_xi, and for one sd of a covariate


class Priors(NamedTuple):
    """whitening (beta - mean) is standard normal."""

    whitening: Floats
    level: Floats  # coefficients that would make X beta the log of the overall rate
    start_level: Floats  # the same for mu_xi

    @classmethod
    def of(cls, counts: Counts) -> "Priors":
        terms = counts.X.shape[2] - counts.unconditional
        X, level = counts.X[..., :terms].reshape(-1, terms), np.log((counts.y.sum() + 0.5) / counts.size.sum())
        whitening, carriers = np.eye(counts.X.shape[2]), np.zeros((2, counts.X.shape[2]))
        whitening[:terms, :terms] = np.where(np.ptp(X, axis=0)[:, None] == 0, X.mean(0), np.diag(X.std(0)))
        scale = np.sqrt(np.mean(X**2, axis=0))
        carriers[0, :terms], carriers[1, terms:] = np.linalg.lstsq(X / scale, np.ones(len(X)))[0] / scale, 1
        return cls(whitening / WIDTH, *(level * carriers))

    def mean(self, kappa: Any, rho: Any) -> Any:
        """The coefficients at which the process rests at the overall rate."""
        return (1 - kappa - rho) * self.level + kappa / (1 - rho) * self.start_level


def log_prior(theta: Floats) -> float:
    """Of kappa, rho and the sigmas, up to a constant."""
    inside = abs(theta[KAPPA]) + abs(theta[RHO]) < 1 and theta[TAU:].min() > 1e-5
    return -float(theta[TAU:] @ theta[TAU:]) / 2 if inside else -np.inf
