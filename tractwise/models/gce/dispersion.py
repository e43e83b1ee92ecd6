"""How much more the outcomes vary than independent trials would, and the bounds on a new outcome that follow."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from tractwise.arrays import Floats
from tractwise.models.common.summaries import INTERVAL


class Dispersion(NamedTuple):
    """An outcome's variance is (1 + linear) w + quadratic w^2, where w is that of independent trials."""

    linear: float
    quadratic: float

    @classmethod
    def of(cls, residuals: Floats, w: Floats) -> "Dispersion":
        """By least squares on the squared residuals, whose own sd grows about as sqrt(w) + w^2."""
        scale = np.sqrt(w) + w**2 + 1e-100
        return cls(*nnls(np.column_stack([w, w**2]) / scale[:, None], (residuals**2 - w) / scale)[0])

    def variances(self, w: Floats) -> Floats:
        return (1 + self.linear + self.quadratic * w) * w


def count_bounds(trials: Floats, share: Floats, variance: Floats | None) -> Floats:
    """Bounds on 95% of the successes: binomial, or for a larger variance the member of Katz's family that has it."""
    from scipy.stats import binom, nbinom

    levels = np.array(INTERVAL)[:, None]
    bounds = binom.ppf(levels, trials, share)
    if variance is None:
        return bounds
    # The rarer of successes and failures is the one whose tail is long.
    rare = np.minimum(share, 1 - share)
    mean, variance = trials * rare, np.minimum(variance, trials**2 * rare * (1 - rare))
    with np.errstate(all="ignore"):
        ratio = variance / mean
        size = mean / np.maximum(np.abs(1 - ratio), 1e-6)
        whole = np.maximum(size.round(), trials)
        over, under = nbinom.ppf(levels, size, size / (size + mean)), binom.ppf(levels, whole, mean / whole)
    wider = np.minimum(np.where(ratio > 1, over, under), trials)
    wider = np.where(share > 0.5, trials - wider[::-1], wider)
    return np.stack([np.fmin(bounds[0], wider[0]), np.fmax(bounds[1], wider[1])])
