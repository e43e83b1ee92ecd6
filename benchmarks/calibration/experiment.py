"""One cell of the study: simulate, sample, and rank the truth among the draws (Talts and others 2018)."""

import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.calibration.world import Problem, Values
from tractwise.arrays import Floats
from tractwise.inference.sampling import Settings

SEED = 2018


def representable(y: Floats) -> bool:
    """A SAR with rho near 1 gives counts beyond any computer's integers."""
    return np.nanmax(y) <= 1e6


class Cell(NamedTuple):
    """Each chain has `tune` iterations of warm-up and then `iterations`, whatever its diagnostics would say.

    With `ess` it stops by that rule instead, after `iterations` at the most.
    """

    name: str
    problem: Problem
    chains: int
    tune: int | None
    iterations: int
    draws: int = 39  # in all, after thinning
    keeps: Callable[[Floats], bool] = representable
    replications: int = 500
    ess: int | None = None


class Result(NamedTuple):
    ranks: pd.DataFrame  # by replication and quantity
    redrawn: int  # data sets that the cell did not keep
    autocorrelation: pd.DataFrame  # of successive thinned draws' ranks


def run(cell: Cell, replications: Iterable[int]) -> Result:
    with ThreadPoolExecutor(1) as executor:
        ranks, redrawn, correlations = zip(*(_replicate(cell, n, executor) for n in replications), strict=True)
    return Result(pd.DataFrame(ranks), sum(redrawn), pd.DataFrame(correlations))


def _replicate(cell: Cell, number: int, executor: Executor) -> tuple[dict[str, int], int, dict[str, float]]:
    rng = np.random.default_rng([SEED, zlib.crc32(cell.name.encode()), number])
    truth, y, redrawn = _simulate(cell, rng)
    seed = int(rng.integers(2**31))
    settings = Settings.checked(cell.iterations, cell.chains, cell.tune, cell.iterations, seed, executor, cell.ess)
    sampled = cell.problem.sample(y, settings)
    thin = len(next(iter(sampled.values()))) // (cell.draws + 1)
    kept = {name: own[thin - 1 :: thin][-cell.draws :] for name, own in sampled.items()}
    true, drawn = cell.problem.quantities(truth, y), cell.problem.quantities(kept, y)
    if any(np.isnan(own).any() for own in (*true.values(), *drawn.values())):
        raise FloatingPointError(f"Replication {number} of {cell.name} has a quantity that is not a number.")
    ranks = {name: int(np.sum(drawn[name] < true[name])) for name in true}
    return ranks, redrawn, {name: _autocorrelation(own) for name, own in drawn.items()}


def _simulate(cell: Cell, rng: np.random.Generator) -> tuple[Values, Floats, int]:
    """A choice that looks only at the data leaves every posterior as it is (Modrák and others 2023)."""
    redrawn = 0
    while True:
        with np.errstate(over="ignore", invalid="ignore"):
            truth, y = cell.problem.simulate(rng)
        if cell.keeps(y):
            return truth, y, redrawn
        redrawn += 1


def _autocorrelation(draws: Floats) -> float:
    """The mean for independent draws is -1 / their number, which is taken off."""
    centred = draws.argsort(kind="stable").argsort() - (len(draws) - 1) / 2
    return float(centred[1:] @ centred[:-1] / (centred @ centred) + 1 / len(draws))
