"""Chains that advance side by side, in short stretches so that progress shows and Ctrl-C is heard."""

import copy
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.likelihoods import Likelihood, compiled
from tractwise.inference.target import Layout, Target
from tractwise.inference.whitened.frame import build, whiten
from tractwise.inference.whitened.transition import STATISTICS, Tuning, advance
from tractwise.linalg.cholesky import storage

_WORK_PER_STRETCH = 1e7  # in entries of the factor: about a fifth of a second
_SHORTEST_STRETCH = 10  # iterations, since each stretch starts with a factorisation


class Chain(NamedTuple):
    position: Floats  # (x, e, theta), which keeps its meaning when the tuning changes
    rng: np.random.Generator


class Run(NamedTuple):
    """What `advance` records. With several chains each array has a leading axis for them."""

    kept: Floats
    statistics: Floats


def stretch(
    likelihood: Likelihood, target: Target, tuning: Tuning, chain: Chain, rows: int, thin: int
) -> tuple[Chain, Run]:
    """One chain's next rows. It needs nothing but its arguments, so any executor can run it."""
    x, e, theta = np.split(chain.position.copy(), np.cumsum([target.effects + len(target.columns), target.errors]))
    frame = build(compiled(likelihood), target, tuning.expansion, theta, storage(target.pattern))
    run, rng = _empty_run((rows,), chain), copy.deepcopy(chain.rng)
    advance(compiled(likelihood), target, tuning, frame, whiten(target, frame, x, e), rng, thin, *run)
    return Chain(run.kept[-1].copy(), rng), run


@dataclass
class Chains:
    layout: Layout
    states: list[Chain]
    executor: Executor
    on_iterations: Callable[[int], None]

    def run(self, tuning: Tuning, rows: int, thin: int = 1) -> Run:
        target, count = self.layout.target, len(self.states)
        work = target.pattern.value_start[-1] + target.columns.size + 10 * len(target.offset)
        length = max(1, int(max(_WORK_PER_STRETCH / work, _SHORTEST_STRETCH) / thin))
        whole = _empty_run((count, rows), self.states[0])
        pending: dict[Future[tuple[Chain, Run]], tuple[int, int]] = {}

        def submit(chain: int, start: int) -> None:
            arguments = (target, tuning, self.states[chain], min(length, rows - start), thin)
            pending[self.executor.submit(stretch, self.layout.model.likelihood, *arguments)] = chain, start

        for chain in range(count):
            submit(chain, 0)
        try:
            while pending:
                for future in wait(pending, return_when=FIRST_COMPLETED).done:
                    chain, start = pending.pop(future)
                    self.states[chain], part = future.result()
                    stop = start + len(part.kept)
                    if stop < rows:
                        submit(chain, stop)
                    whole.kept[chain, start:stop], whole.statistics[chain, start:stop] = part
                    self.on_iterations(len(part.kept) * thin)
        finally:
            for future in pending:
                future.cancel()
        return whole


def _empty_run(shape: Sequence[int], chain: Chain) -> Run:
    return Run(np.empty((*shape, len(chain.position))), np.zeros((*shape, len(STATISTICS))))
