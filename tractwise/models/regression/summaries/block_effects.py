"""The spread of a block fit's area effects. It keeps no area's own, so every area may have any of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.design import Design
from tractwise.models.regression.summaries.areas import AreaDraws

_POOL, _DRAWS_KEPT = 500, 20  # effects in all, and draws of each block


@dataclass(frozen=True)
class PooledDraws(AreaDraws):
    """From draw to draw, each area steps through the pool from a start of its own."""

    pool: Floats

    def tails(self) -> Flags:
        """A few draws would miss the pool's largest effects."""
        return self.centres()[1]

    @cached_property
    def _starts(self) -> Integers:
        return np.random.default_rng(0).integers(len(self.pool), size=len(self.design.y))

    def _eta(self, rows: Integers) -> Floats:
        steps = np.arange(len(self.beta))[:, None] + self._starts[rows]
        return super()._eta(rows) + self.pool[steps % len(self.pool)]


def block_levels(design: Design, beta: Floats, phi: Floats) -> Floats:
    """Some draws of eta at the block's mean covariates. The intercept and phi trade off, so only this sum is firm."""
    beta, phi = (values.reshape(-1, values.shape[-1]) for values in (beta, phi))
    kept = slice(None, None, max(len(beta) // _DRAWS_KEPT, 1))
    return (phi[kept][:, design.observed] + (beta[kept] @ design.X[design.observed].mean(0))[:, None]).ravel()


def pooled(effects: Floats) -> Floats:
    """The means of equal slices of the sorted effects, which hold their spread with less noise than a sample."""
    slices = np.array_split(np.sort(effects).repeat(1 + 20 * _POOL // len(effects)), _POOL)
    return np.random.default_rng(0).permutation(np.array([part.mean() for part in slices]))
