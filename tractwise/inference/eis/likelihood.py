"""The EIS likelihood of one panel under one set of random numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from tractwise.arrays import Floats, Integers
from tractwise.inference.eis.blocks import factorise, moments
from tractwise.inference.eis.counts import BETA, Counts, cells
from tractwise.inference.eis.draws import BATCH, normals_from, weigh
from tractwise.inference.eis.dynamics import Dynamics, Slopes, dynamics_at, slopes_at
from tractwise.inference.eis.estimate import Estimate, estimate
from tractwise.inference.eis.maximum import Likelihood
from tractwise.inference.eis.propagation import Map
from tractwise.inference.eis.proposal import Proposal, closed_form, fixed_point_slope, mean_of
from tractwise.inference.eis.regressions import simulated
from tractwise.linalg.compiled import kernel_or_python

REGRESSIONS = ("closed_form", "simulated")
_GROUPS = 4
_NEAR_WORK = 320_000  # cells times pairs of draws, for each of the gradients whose differences give the information


def common_numbers(counts: Counts, draws: int, seed: int) -> Floats:
    return counts.noise(np.random.default_rng(seed), (draws + 1) // 2)


@kernel_or_python
def value_and_gradient(
    counts: Counts, at: Floats, guess: Floats, noise: Floats, simulate: bool
) -> tuple[float, Floats]:
    """From scratch, and to full accuracy. Impossible parameters have a likelihood of zero."""
    dynamics, nothing = dynamics_at(counts, at), np.zeros(len(at))
    if not np.isfinite(dynamics.start.log_determinant + at.sum()):
        return -np.inf, nothing
    slopes = slopes_at(counts, at)
    if simulate:
        proposal = simulated(counts, dynamics, slopes, guess, noise)
    else:
        proposal = closed_form(counts, dynamics, slopes, guess, np.zeros(guess.shape), 1e-9)
    found = estimate(counts, dynamics, slopes, proposal, noise)
    if not np.isfinite(found.value):
        return -np.inf, nothing
    if simulate:
        return found.value, found.gradient
    return found.value, found.gradient + fixed_point_slope(counts, dynamics, slopes, proposal, found.by_sites, 1e-4)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The likelihood at one point of a search, worked out from a nearby point's cell means and variances."""

    counts: Counts
    noise: Floats
    simulate: bool
    at: Floats
    guess: tuple[Floats, Floats]
    tolerance: float = 1e-4

    @cached_property
    def estimate(self) -> Estimate:
        return estimate(self.counts, *self._prior, self._proposal, self.noise)

    @cached_property
    def gradient(self) -> Floats:
        return self.estimate.gradient + self._through_sites(self.estimate.by_sites)

    def gradient_noise(self, map: Map) -> Floats:
        """The gradient's Monte Carlo covariance, from its spread over groups of draws if there are enough."""
        found, shares = self.estimate, self.estimate.batch_shares
        if len(shares) < 3:
            return np.full((len(self.at),) * 2, np.nan)
        groups = np.array_split(np.arange(len(shares)), min(len(shares), _GROUPS))

        def deviation(group: Integers) -> Floats:
            by_sites = np.tensordot(shares[group], found.batch_by_sites[group] - found.by_sites, 1)
            return shares[group] @ (found.batch_gradients[group] - found.gradient) + self._through_sites(by_sites)

        deviations = np.array(list(map(deviation, groups)))
        return deviations.T @ deviations / max(1 - sum(shares[group].sum() ** 2 for group in groups), 1e-9)

    def _through_sites(self, by_sites: Floats) -> Floats:
        if self.simulate:
            return np.zeros(len(self.at))
        return fixed_point_slope(self.counts, *self._prior, self._proposal, by_sites, 0.1)

    @property
    def weights(self) -> Floats:
        """By sign and pair; they add up to one."""
        return softmax(self.estimate.log_weights)

    @property
    def likelihood(self) -> Likelihood:
        pairs = self.weights.sum(0)
        error = pairs.std(ddof=1) * np.sqrt(len(pairs))
        return Likelihood(float(self.estimate.value), float(error), float(1 / np.sum(self.weights**2)))

    def moved(self, at: Floats) -> "Evaluation":
        guess = cells(self._mean), self._proposal.sites.variance
        return Evaluation(self.counts, self.noise, self.simulate, at, guess)

    def gradient_nearby(self, step: Floats) -> Floats:
        """With this point's sites and fewer draws. Where only coefficients move, the factor stays too."""
        at, (_, slopes), proposal = self.at + step, self._prior, self._proposal
        dynamics = dynamics_at(self.counts, at)
        if step[:BETA].any():
            slopes = slopes_at(self.counts, at)
            factor = factorise(dynamics, proposal.sites.curvature)
            proposal = Proposal(proposal.sites, factor, moments(dynamics, slopes, factor)[1])
        pairs = max(_NEAR_WORK // self.counts.y.size, BATCH)
        return estimate(self.counts, dynamics, slopes, proposal, self.noise[:pairs]).gradient

    def states(self) -> Floats:
        """The draws by period, area and draw, in the order of the flattened log weights."""
        dynamics, proposal, parts = self._prior[0], self._proposal, []
        for first in range(0, len(self.noise), BATCH):
            noise = self.noise[first : first + BATCH]
            normals = normals_from(noise, dynamics, proposal.factor, proposal.sites.curvature)
            parts.append(np.split(weigh(self.counts, dynamics, proposal, self._mean, normals).x, 2, axis=2))
        return np.concatenate([part[sign] for sign in (0, 1) for part in parts], axis=2, dtype=np.float32)

    @cached_property
    def _prior(self) -> tuple[Dynamics, Slopes]:
        return dynamics_at(self.counts, self.at), slopes_at(self.counts, self.at)

    @cached_property
    def _proposal(self) -> Proposal:
        if self.simulate:
            return simulated(self.counts, *self._prior, self.guess[0], self.noise)
        return closed_form(self.counts, *self._prior, *self.guess, self.tolerance)

    @cached_property
    def _mean(self) -> Floats:
        return mean_of(self._prior[0], self._proposal.factor, self._proposal.sites.pull)
