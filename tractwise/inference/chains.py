"""Chains that advance side by side, in short stretches so that progress shows and Ctrl-C is heard."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats, Integers
from tractwise.inference.interrupts import first_done, usable


class Chain(NamedTuple):
    position: Floats  # (x, e, theta), which keeps its meaning when the tuning changes
    rng: np.random.Generator


class Run(NamedTuple):
    """What a chain records. With several chains each array has a leading axis for them."""

    kept: Floats
    statistics: Floats

    @classmethod
    def empty(cls, shape: Sequence[int], chain: Chain, statistics: int, kind: type = float) -> "Run":
        return cls(np.empty((*shape, len(chain.position)), kind), np.zeros((*shape, statistics)))


class Trace(NamedTuple):
    """Room for every chain's rows, and how many of them each has filled."""

    run: Run
    filled: Integers
    thin: int

    @classmethod
    def empty(cls, states: Sequence[Chain], rows: int, statistics: int, thin: int, kind: type = float) -> "Trace":
        return cls(Run.empty((len(states), rows), states[0], statistics, kind), np.zeros(len(states), np.int64), thin)

    def first(self, rows: int) -> "Trace":
        """A view of each chain's first rows. Filling it fills this trace."""
        return self._replace(run=Run(*(array[:, :rows] for array in self.run)))

    def joined(self, chains: int) -> "Trace":
        """As so many chains, each of which is several of these end to end. It may use this trace up."""
        if chains == len(self.filled):
            return self
        arrays = []
        for array in self.run:  # in place, as a copy would double a fit's memory
            packed = array if array.base is None else array.base.reshape(-1)[: array.size].reshape(array.shape)
            for strand, rows in enumerate(array):
                packed[strand] = rows
            arrays.append(packed.reshape(chains, -1, array.shape[-1]))
        return Trace(Run(*arrays), np.full(chains, arrays[0].shape[1]), self.thin)

    def halved(self) -> "Trace":
        """Every second row, the last among them, with room for as many rows as were dropped."""
        rows, run = self.run.kept.shape[1], Run(*map(np.empty_like, self.run))
        for new, old in zip(run, self.run, strict=True):
            new[:, : rows - rows // 2] = old[:, (rows - 1) % 2 :: 2]
        return Trace(run, np.full_like(self.filled, rows - rows // 2), 2 * self.thin)

    def salvaged(self) -> "Trace":
        """What an interrupt leaves."""
        chains, rows = usable(self.filled)
        return Trace(Run(*(array[chains, :rows] for array in self.run)), np.full(len(chains), rows), self.thin)


type Stretch = Callable[[Chain, int], tuple[Chain, Run]]  # a chain's next rows, from its arguments alone


def fill(
    trace: Trace,
    stretch: Stretch,
    length: int,
    states: list[Chain],
    executor: Executor,
    on_iterations: Callable[[int], None],
) -> None:
    """Advance each of `states` through the rest of its rows, about `length` iterations at a time."""
    (kept, statistics), filled, thin = trace
    pending = dict[Future[tuple[Chain, Run]], int]()

    def submit(chain: int, start: int) -> None:
        if rows := min(max(length // thin, 1), kept.shape[1] - start):
            pending[executor.submit(stretch, states[chain], rows)] = chain

    for chain, start in enumerate(filled.tolist()):
        submit(chain, start)
    while pending:
        for future in first_done(pending):
            chain = pending.pop(future)
            states[chain], part = future.result()
            start, stop = int(filled[chain]), int(filled[chain]) + len(part.kept)
            submit(chain, stop)
            kept[chain, start:stop], statistics[chain, start:stop] = part
            filled[chain] = stop
            on_iterations(len(part.kept) * thin)
