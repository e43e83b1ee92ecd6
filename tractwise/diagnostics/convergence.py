"""Whether chains can be trusted, by the rank-normalised measures of Vehtari and others (2021)."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from tractwise.arrays import Floats

LEAST_ESS, MOST_R_HAT, MOST_R_HAT_OF_MANY = 400, 1.01, 1.1
_STRETCHES, _AT_ONCE = 16, 1024


class Mixing(NamedTuple):
    ess: float
    ess_tail: float
    r_hat: float
    mcse: float

    @property
    def passes(self) -> bool:
        return self.r_hat <= MOST_R_HAT and self.ess >= LEAST_ESS and self.ess_tail >= LEAST_ESS


def mixing(draws: Floats) -> Mixing:
    """Diagnostics of one quantity's draws, chain by draw. A lone chain is compared with its own halves."""
    return _mixing(np.asarray(draws, float).tobytes(), len(draws))


@functools.lru_cache(64)  # a sampler asks whether to go on, and then its fit asks again
def _mixing(values: bytes, chains: int) -> Mixing:
    draws = np.frombuffer(values).reshape(chains, -1).copy()
    if np.ptp(draws) == 0:
        return Mixing(1.0, 1.0, np.inf, np.nan)
    compared = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        return Mixing(
            float(array_stats.ess(draws, method="bulk")),
            float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
            float(array_stats.rhat(compared)),
            float(array_stats.mcse(draws)),
        )


def has_converged(variables: Iterable[Floats]) -> bool:
    """Whether every element of every variable passes."""
    return all(own.passes for own in _each(variables))


def shortfall(variables: Iterable[Floats], ess: int) -> float:
    """About how many times as many draws would give every element this ESS and a good R-hat. At most 1 if they have."""
    table = np.array(
        [(ess / own.ess, ess / own.ess_tail, (own.r_hat - 1) / (MOST_R_HAT - 1)) for own in _each(variables)]
    )
    return float(np.nan_to_num(table, nan=np.inf).max(initial=0))


def _each(variables: Iterable[Floats]) -> Iterator[Mixing]:
    columns = (np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0) for draws in variables)
    return (mixing(column) for variable in columns for column in variable)


def unmixed(draws: Floats) -> int:
    """How many of very many quantities have plainly not mixed. They are by chain, draw and quantity.

    It is the plain R-hat of stretches of the chains. Its limit is wide, as the largest of so many would pass 1.01.
    """
    pieces = -(-_STRETCHES // len(draws))
    length, count = draws.shape[1] // pieces, 0
    for start in range(0, draws.shape[2] if length > 1 else 0, _AT_ONCE):
        some = draws[:, : pieces * length, start : start + _AT_ONCE].astype(float)
        some = some.reshape(len(draws) * pieces, length, -1)
        count += int(np.sum(some.var((0, 1)) > MOST_R_HAT_OF_MANY**2 * some.var(1, ddof=1).mean(0)))
    return count
