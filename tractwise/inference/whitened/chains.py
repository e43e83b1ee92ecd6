"""Chains that advance side by side, in short stretches so that progress shows and Ctrl-C is heard."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.likelihoods import Likelihood, compiled
from tractwise.inference.target import Layout, Target
from tractwise.inference.whitened.transition import STATISTICS, Tuning, advance

_WORK_PER_STRETCH = 1e7  # in entries of the factor: about a fifth of a second


class Chain(NamedTuple):
    theta: Floats
    z: Floats
    rng: np.random.Generator


class Run(NamedTuple):
    """What `advance` records. With several chains the first two have a leading axis for them."""

    kept: Floats
    statistics: Floats
    moments: Floats


def stretch(
    likelihood: Likelihood, target: Target, tuning: Tuning, chain: Chain, rows: int, thin: int, powers: int
) -> tuple[Chain, Run]:
    """One chain's next rows. It needs nothing but its arguments, so any executor can run it."""
    run = _empty_run((rows,), chain, target, powers)
    theta, z = advance(compiled(likelihood), target, tuning, *chain, thin, *run)
    return Chain(theta, z, chain.rng), run


@dataclass
class Chains:
    layout: Layout
    states: list[Chain]
    executor: Executor
    on_iterations: Callable[[int], None]

    def run(self, tuning: Tuning, rows: int, thin: int = 1, powers: int = 0) -> Run:
        target, count = self.layout.target, len(self.states)
        work = target.pattern.value_start[-1] + target.columns.size + 10 * len(target.offset)
        length = max(1, int(_WORK_PER_STRETCH / (work * thin)))
        whole = _empty_run((count, rows), self.states[0], target, powers)
        moments = np.zeros((count, *whole.moments.shape))  # summed last, so that timing changes no digit
        pending: dict[Future[tuple[Chain, Run]], tuple[int, int]] = {}

        def submit(chain: int, start: int) -> None:
            arguments = (target, tuning, self.states[chain], min(length, rows - start), thin, powers)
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
                    whole.kept[chain, start:stop], whole.statistics[chain, start:stop] = part[:2]
                    moments[chain] += part.moments
                    self.on_iterations(len(part.kept) * thin)
        finally:
            for future in pending:
                future.cancel()
        return whole._replace(moments=moments.sum(0))


def _empty_run(shape: Sequence[int], chain: Chain, target: Target, powers: int) -> Run:
    kept = np.empty((*shape, len(chain.z) + len(chain.theta)))
    return Run(kept, np.zeros((*shape, len(STATISTICS))), np.zeros((powers, len(target.offset))))
