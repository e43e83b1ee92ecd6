"""Chains that advance side by side, in short stretches so that progress shows and Ctrl-C is heard."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats


class Chain(NamedTuple):
    position: Floats  # (x, e, theta), which keeps its meaning when the tuning changes
    rng: np.random.Generator


class Run(NamedTuple):
    """What a chain records. With several chains each array has a leading axis for them."""

    kept: Floats
    statistics: Floats

    @classmethod
    def empty(cls, shape: Sequence[int], chain: Chain, statistics: int) -> "Run":
        return cls(np.empty((*shape, len(chain.position))), np.zeros((*shape, statistics)))


type Stretch = Callable[[Chain, int], tuple[Chain, Run]]  # a chain's next rows, from its arguments alone


def fill(
    whole: Run, stretch: Stretch, length: int, states: list[Chain], executor: Executor, on_rows: Callable[[int], None]
) -> Run:
    """Advance each of `states` through the rows of `whole`, `length` of them at a time."""
    rows, pending = whole.kept.shape[1], dict[Future[tuple[Chain, Run]], tuple[int, int]]()

    def submit(chain: int, start: int) -> None:
        pending[executor.submit(stretch, states[chain], min(length, rows - start))] = chain, start

    try:
        for chain in range(len(states)):
            submit(chain, 0)
        while pending:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                chain, start = pending.pop(future)
                states[chain], part = future.result()
                stop = start + len(part.kept)
                if stop < rows:
                    submit(chain, stop)
                whole.kept[chain, start:stop], whole.statistics[chain, start:stop] = part
                on_rows(len(part.kept))
    finally:
        for future in pending:
            future.cancel()
    return whole
