"""The direct solver's work on several cores, divided in the same way whatever their number."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import cells
from tractwise.inference.eis.draws import BATCH
from tractwise.inference.eis.estimate import Estimate, estimate
from tractwise.inference.eis.likelihood import Evaluation
from tractwise.inference.eis.propagation import Map


def _unwarned[F: Callable[..., Any]](task: F) -> F:
    """A thread does not inherit its caller's state."""
    return np.errstate(over="ignore", invalid="ignore")(task)


def ahead[T](map: Map, task: Callable[[], T]) -> Callable[[], T]:
    """Start a task, and give the function that waits for it. Under the plain map it runs only if that is called.

    The task must not use the pool itself, where it could wait for ever.
    """
    pending = iter(map(lambda own: own(), [_unwarned(task)]))
    return cache(lambda: next(pending))


@dataclass(frozen=True, eq=False)
class ParallelEvaluation(Evaluation):
    """Each batch of draws is a task."""

    map: Map = map

    def prepared(self) -> "ParallelEvaluation":
        """With its EIS density found, which is work for one core."""
        _ = self._mean
        return self

    @cached_property
    def estimate(self) -> Estimate:
        given = self.counts, *self._prior, self._proposal
        batches = np.split(self.noise, range(BATCH, len(self.noise), BATCH))
        return _pooled(list(self.map(_unwarned(lambda noise: estimate(*given, noise)), batches)))

    def moved(self, at: Floats) -> "ParallelEvaluation":
        guess = cells(self._mean), self._proposal.sites.variance
        return ParallelEvaluation(self.counts, self.noise, self.simulate, at, guess, map=self.map)


def _pooled(batches: list[Estimate]) -> Estimate:
    log_sums = np.array([own.value + np.log(own.log_weights.size) for own in batches])
    log_weights, shares = np.hstack([own.log_weights for own in batches]), softmax(log_sums)
    gradients, by_sites = np.array([own.gradient for own in batches]), np.array([own.by_sites for own in batches])
    value = logsumexp(log_sums) - np.log(log_weights.size)
    return Estimate(
        value, log_weights, shares @ gradients, np.tensordot(shares, by_sites, 1), shares, gradients, by_sites
    )
