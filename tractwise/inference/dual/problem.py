"""The arrays of a dual problem, and the probabilities that its multipliers imply."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr, softmax

from tractwise.arrays import Floats


class Source(NamedTuple):
    """One source of uncertainty, the signal or the noise: probabilities on a support, for every area."""

    X: Floats  # areas by terms
    support: Floats
    log_prior: Floats  # support points by areas
    trials: Floats

    def probabilities(self, multipliers: Floats, pooled: bool = False) -> Floats:
        """Bhati, eq. 2.16 and 2.17, or 2.32 when they are `pooled` to add up to one over all the areas."""
        return softmax(self.log_prior + np.outer(self.support, self.X @ multipliers), axis=None if pooled else 0)

    def means(self, multipliers: Floats) -> Floats:
        """Eq. 2.2, for all of each area's trials."""
        return self.trials * (self.support @ self.probabilities(multipliers))


@dataclass(frozen=True)
class Dual:
    y: Floats
    signal: Source
    noise: Source
    pooled: bool  # one partition function for all the errors (eq. 2.47), or one for each (eq. 2.18)

    def restricted(self, basis: Floats) -> "Dual":
        """The problem whose multipliers must be `basis` times a shorter vector."""
        signal, noise = (source._replace(X=source.X @ basis) for source in (self.signal, self.noise))
        return replace(self, signal=signal, noise=noise)

    def entropies(self, multipliers: Floats) -> tuple[float, float]:
        """H(p) and H(q). An area counts in proportion to its trials, so as one if all have the same."""
        shares = self.signal.trials / self.signal.trials.mean()
        signal = entr(self.signal.probabilities(multipliers)).sum(0)
        noise = entr(self.noise.probabilities(multipliers, self.pooled)).sum(0)
        return float(signal @ shares), float(noise.sum() if self.pooled else noise @ shares)

    def errors(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """Each area's weighted error, in the outcome's units, and its weight pi (eq. 2.14 and 2.24)."""
        noise, areas = self.noise, len(self.y)
        q = noise.probabilities(multipliers, self.pooled)
        if self.pooled:
            return noise.trials.mean() * (noise.support @ q), q.sum(0)
        return noise.trials * (noise.support @ q) / areas, np.full(areas, 1 / areas)
