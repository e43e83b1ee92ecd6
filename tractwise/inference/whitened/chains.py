"""The whitened sampler's chains."""

import copy
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.chains import Chain, Run, Trace, fill
from tractwise.inference.layout import Layout, scalar_places
from tractwise.inference.likelihoods import Likelihood, compiled
from tractwise.inference.target import Target
from tractwise.inference.whitened.building import build
from tractwise.inference.whitened.frame import whiten
from tractwise.inference.whitened.transition import STATISTICS, Tuning, advance
from tractwise.linalg.cholesky import storage

_WORK_PER_STRETCH = 4e7  # in entries of the factor: about a fifth of a second
_SHORTEST_STRETCH = 16  # iterations, since each stretch starts with a factorisation
_MOST_DOUBLES = 50_000  # values in a draw, beyond which they are kept in single precision
_PARTING = 4  # iterations
_DENSE_STRETCH = 50  # since the weights may have to travel to a worker


def stretch(
    likelihood: Likelihood, target: Target, tuning: Tuning, chain: Chain, rows: int, thin: int, between: int = 1
) -> tuple[Chain, Run]:
    """One chain's next rows. It needs nothing but its arguments, so any executor can run it.

    With `between`, a row's statistics are followed by so many draws of the coefficients and theta, up to its own.
    """
    latent, theta = target.split(chain.position.copy())
    frame = build(compiled(likelihood), target, tuning.expansion, theta, storage(target.pattern))
    run, rng = Run.empty((rows * between,), chain, len(STATISTICS)), copy.deepcopy(chain.rng)
    advance(compiled(likelihood), target, tuning, frame, whiten(target, frame, latent, rng), rng, thin // between, *run)
    if between > 1:
        scalars, chances = (
            run.kept[:, scalar_places(target)].reshape(rows, -1),
            run.statistics.reshape(rows, between, -1),
        )
        run = Run(run.kept[between - 1 :: between], np.hstack([chances.mean(1), scalars]))
    return Chain(run.kept[-1].copy(), rng), run


@dataclass
class Chains:
    layout: Layout
    states: list[Chain]
    executor: Executor
    on_iterations: Callable[[int], None]

    @property
    def width(self) -> int:
        return len(scalar_places(self.layout.target))

    def fork(self, tuning: Tuning, strands: int) -> None:
        """Replace each chain by so many that start where it is, and run them until they have parted."""
        if strands > 1:
            self.states = [Chain(own.position, rng) for own in self.states for rng in own.rng.spawn(strands)]
            self.fill(tuning, self.empty(1)._replace(thin=_PARTING))

    def empty(self, rows: int, thin: int = 1) -> Trace:
        short = len(self.states[0].position) > _MOST_DOUBLES / (10 if self.layout.by_modes else 1)
        between = thin * self.width * (thin > 1)
        return Trace.empty(self.states, rows, len(STATISTICS) + between, thin, np.float32 if short else float)

    def scalars(self, run: Run) -> Floats:
        """Every draw of the coefficients and theta, including those between the rows."""
        between, places = run.statistics[..., len(STATISTICS) :], scalar_places(self.layout.target)
        return between.reshape(len(between), -1, len(places)) if between.size else run.kept[..., places]

    def run(self, tuning: Tuning, rows: int) -> Run:
        self.fill(tuning, trace := self.empty(rows))
        return trace.run

    def fill(self, tuning: Tuning, trace: Trace) -> None:
        target = self.layout.target
        work = target.pattern.value_start[-1] + target.predictor.columns.size + 10 * len(target.offset)
        iterations = _DENSE_STRETCH if target.dense else max(_WORK_PER_STRETCH / work, _SHORTEST_STRETCH)
        between = max((trace.run.statistics.shape[-1] - len(STATISTICS)) // self.width, 1)
        task = functools.partial(
            stretch, self.layout.model.likelihood, target, tuning, thin=trace.thin, between=between
        )
        fill(trace, task, int(iterations), self.states, self.executor, self.on_iterations)
