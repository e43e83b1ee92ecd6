"""A normal approximation to the state's posterior by expectation propagation (Minka 2001), and its score.

Each site is set so that its cell has the mean and variance that the Poisson term itself would give it.
The variances and the score's trace come from smoothing a few simulated data sets, the *probes*, so nothing
but solves is needed.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import BETA, Counts, as_state, cells
from tractwise.inference.eis.process import Process
from tractwise.inference.eis.solvers import Direct, Iterative
from tractwise.inference.interrupts import heed
from tractwise.inference.modes import poisson_quadrature
from tractwise.linalg.columns import add_cellwise, columns_last

type Map = Callable[..., Iterable[Any]]

GROUP = 16  # probes that are solved together
_HERMITE = np.polynomial.hermite_e.hermegauss(14)


class Probes(NamedTuple):
    shocks: Floats
    jitter: Floats

    @classmethod
    def draw(cls, counts: Counts, rng: np.random.Generator) -> "Probes":
        return cls(*np.split(columns_last(counts.noise(rng, GROUP)), [len(counts.y) + 1]))


class Smoothing(NamedTuple):
    smoothed: Floats
    unexplained: Floats  # the mean square of the part of each cell's error that the other cells bring


@dataclass(frozen=True, eq=False)
class Approximation:
    """The normal for these parameters and sites."""

    process: Process
    curvature: Floats
    pull: Floats
    probes: list[Probes]
    map: Map = map
    guesses: list[Floats] = field(default_factory=list)  # earlier solutions, for conjugate gradients to start from

    @cached_property
    def solver(self) -> Direct | Iterative:
        return (Direct if self.process.dense else Iterative)(self.process, self.curvature)

    @cached_property
    def mean(self) -> Floats:
        pulled = self.process.adjoint(self.process.drift) + as_state(self.pull)
        return self.solver.solve(pulled, self.guesses[0] if self.guesses else None, 1e-6)

    @cached_property
    def variance(self) -> Floats:
        return 1 / (self.process.diagonal + self.curvature) + np.mean([part.unexplained for part in self._parts], 0)

    @cached_property
    def score(self) -> Floats:
        score = -np.tensordot(self.residual[..., 0], self.process.residual_slopes(self.mean), 2)
        score[:BETA] += self.traces.mean(1)
        return score

    @cached_property
    def traces(self) -> Floats:
        """By parameter and probe."""
        process, smoothed = self.process, [part.smoothed for part in self._parts]
        return np.hstack(list(self.map(lambda x: process.sensitivities(process.whiten(x), x), smoothed)))

    @cached_property
    def information(self) -> Floats:
        """Expected: the prior mean's part, and the covariance's from the probes' scores."""
        return self.mean_information + np.pad(np.cov(self.traces), (0, len(self.process.at) - BETA))

    @cached_property
    def mean_information(self) -> Floats:
        process = self.process
        slopes = process.residual_slopes(process.colour(process.drift))
        absorbed = self.solver.solve(process.adjoint(slopes), None, 1e-2)
        parts = slopes - process.whiten(absorbed), np.sqrt(self.curvature)[..., None] * absorbed[:-1]
        return np.sum([np.tensordot(part, part, ((0, 1), (0, 1))) for part in parts], axis=0)

    def unabsorbed(self, drift: Floats) -> Floats:
        """The part of a change in the drift that the state does not follow."""
        return drift - self.process.whiten(self.solver.solve(self.process.adjoint(drift), None, 1e-5))

    @property
    def response(self) -> Floats:
        """The slopes of the last period's mean and of tau's."""
        return self.mean_slopes[-2:].copy()

    @cached_property
    def mean_slopes(self) -> Floats:
        """With a column for each parameter."""
        pushed = self.process.adjoint(self.process.residual_slopes(self.mean))
        pushed[..., :BETA] += self.process.adjoint_slopes(self.residual)
        return -self.solver.solve(pushed, None, 1e-2)

    @cached_property
    def log_kernel(self) -> float:
        """The approximate log likelihood, but for -log|I + curvature (A'A)^-1| / 2."""
        mean, counts = cells(self.mean), self.process.counts
        centre, spread = self._cavity
        sharpening = 1 + spread * self.curvature
        of_sites = (2 * self.pull * centre + self.pull**2 * spread - self.curvature * centre**2) / sharpening
        corrections = _tilted(counts, centre, spread)[0] - (of_sites - np.log(sharpening)) / 2
        at_mean = np.sum(self.pull * mean - self.curvature * mean**2 / 2) - np.sum(self.residual**2) / 2
        return float(counts.constant + at_mean + corrections.sum())

    def updated(self, at: Floats) -> "Approximation":
        """The next round of sites, under these parameters."""
        process = self.process if np.array_equal(at, self.process.at) else replace(self.process, at=at)
        guesses = [self.mean, *(part.smoothed for part in self._parts)]
        return Approximation(process, *self._next_sites, self.probes, self.map, guesses)

    def unrest(self, before: "Approximation") -> float:
        """How far the sites moved from `before`: the squared shift in the mean that it causes, in posterior sds."""
        push = self.pull - before.pull - (self.curvature - before.curvature) * cells(before.mean)
        return float(np.sum(push**2 * before.variance))

    def errors(self, probes: Probes) -> Floats:
        """Draws from N(0, P^-1)."""
        return np.subtract(*self._simulate(probes, None))

    @cached_property
    def residual(self) -> Floats:
        """A mean - d."""
        return self.process.whiten(self.mean) - self.process.drift

    @cached_property
    def _cavity(self) -> tuple[Floats, Floats]:
        """Each cell's mean and variance without its own site. The floor only guards against the probes' noise."""
        mean, floor = cells(self.mean), np.minimum(0.02 * self.process.diagonal, 0.1 / self.variance)
        spread = 1 / np.maximum(1 / self.variance - self.curvature, floor)
        return mean - spread * (self.pull - self.curvature * mean), spread

    @cached_property
    def _next_sites(self) -> tuple[Floats, Floats]:
        counts, (centre, spread) = self.process.counts, self._cavity
        _, mean, variance = _tilted(counts, centre, spread)
        curvature = np.maximum(1 / variance - 1 / spread, 0) * (counts.size > 0)
        return curvature, ((mean - centre) / spread + curvature * mean) * (counts.size > 0)

    @cached_property
    def _parts(self) -> list[Smoothing]:
        _ = self.mean  # uses its guess, and fills the caches before the threads share them
        parts = list(self.map(self._smooth, self.probes, self.guesses[1:] or [None] * len(self.probes)))
        self.guesses.clear()  # they are large
        return parts

    def _simulate(self, probes: Probes, guess: Floats | None) -> tuple[Floats, Floats]:
        """States from the prior, and their smoothed values given data simulated from the sites."""
        truth, observed = self.process.colour(probes.shocks), np.zeros(probes.shocks.shape)
        add_cellwise(observed, self.curvature, truth)
        add_cellwise(observed, -np.sqrt(self.curvature), probes.jitter)
        return truth, self.solver.solve(observed, guess)

    def _smooth(self, probes: Probes, guess: Floats | None) -> Smoothing:
        heed()
        process, (brought, smoothed) = self.process, self._simulate(probes, guess)
        brought -= smoothed
        pushed = process.adjoint(probes.shocks)
        add_cellwise(pushed, np.sqrt(self.curvature), probes.jitter)
        add_cellwise(brought, -1 / (process.diagonal + self.curvature), pushed)
        unexplained = np.einsum("tis,tis->ti", brought[:-1], brought[:-1]) / GROUP
        return Smoothing(smoothed, unexplained)


def first_approximation(process: Process, probes: list[Probes], map: Map) -> Approximation:
    counts, guess = process.counts, process.counts.rough_state()
    curvature = counts.size * np.exp(guess)
    return Approximation(process, curvature, counts.y + curvature * (guess - 1), probes, map)


def _tilted(counts: Counts, centre: Floats, spread: Floats) -> tuple[Floats, Floats, Floats]:
    """The log integral, mean and variance of a normal times a Poisson term."""
    with np.errstate(divide="ignore"):
        shift, log_scale, terms = poisson_quadrature(counts.y, np.log(counts.size) + centre, spread, _HERMITE)
    total, first, second = np.zeros((3, *centre.shape))
    for step, height in terms:
        total, first, second = total + height, first + height * step, second + height * step**2
    beyond = first / total
    return counts.y * centre + log_scale + np.log(total), centre + shift + beyond, second / total - beyond**2
