"""Sums over groups of rows, such as an area's, and the weights that make an area's risk of its rows' rates."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats, Integers

_SWEEPS = 200


@dataclass(frozen=True, eq=False)
class Groups:
    labels: pd.Index
    codes: Integers  # of each row among the labels

    @cached_property
    def order(self) -> Integers:
        """The rows, a group after another."""
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def filled(self) -> Flags:
        """The groups that have a row."""
        return self.any(np.ones(len(self.codes), bool))

    def sum(self, values: Any) -> Floats:
        return np.bincount(self.codes, values, len(self.labels)).astype(float, copy=False)

    def any(self, flags: Flags) -> Flags:
        return self.sum(flags) > 0

    def spread(self, of_filled: Floats) -> Floats:
        """With NaN for the groups that have no row."""
        values = np.full((len(self.labels), *of_filled.shape[1:]), np.nan)
        values[self.filled] = of_filled
        return values

    def sums_of_draws(self, blocks: Iterable[Floats], weights: Floats) -> Iterator[tuple[Integers, Floats]]:
        """Blocks of the `filled` groups and their weighted sums, from blocks of draws of the rows in `order`."""
        codes, weights = np.append(self.codes[self.order], -1), weights[self.order]
        start, unfinished = 0, None
        for draws in blocks:
            end = start + draws.shape[1]
            firsts, own = np.flatnonzero(np.diff(codes[start:end], prepend=-1)), weights[start:end]
            sums = draws * own if own.all() else np.where(own == 0, 0, draws) * own  # a rate may be infinite
            sums = sums if len(firsts) == len(own) else np.add.reduceat(sums, firsts, axis=1)
            if unfinished is not None:
                sums[:, 0] += unfinished
            done = len(firsts) - (codes[end] == codes[end - 1])
            unfinished = sums[:, -1] if done < len(firsts) else None
            if done:
                yield codes[start + firsts[:done]], sums[:, :done]
            start = end


class Standard(NamedTuple):
    """A group's risk is `shift` plus `factor` times the mean of its rows' rates, by their `weights`."""

    weights: Floats
    factor: Floats
    shift: Floats

    @classmethod
    def crude(cls, groups: Groups, size: Floats) -> "Standard":
        """The mean by the rows' sizes, or the plain mean in a group of no size."""
        size = np.where(groups.sum(size)[groups.codes] > 0, size, 1)
        return cls(size / groups.sum(size)[groups.codes], np.ones(len(groups.labels)), np.zeros(len(groups.labels)))

    @classmethod
    def indirect(cls, groups: Groups, size: Floats, usual: Floats, is_ratio: bool) -> "Standard":
        """Freed of the group's mix of strata: its mean over what its `usual` rates give, times the map's mean.

        For an outcome that can be negative, differences take the place of ratios.
        """
        own = cls.crude(groups, size)
        expected, overall = groups.sum(own.weights * usual), size @ usual / size.sum()
        if not is_ratio:
            return own._replace(shift=overall - expected)
        return own._replace(factor=np.divide(overall, expected, out=np.ones(len(expected)), where=expected > 0))


def usual_rates(areas: Groups, strata: Integers, size: Floats, rates: Floats, is_ratio: bool) -> Floats:
    """Each row's stratum's rate, with the areas' own levels taken out by proportional fitting.

    Plain means would make a stratum look risky for living in risky areas.
    """
    by_stratum, level = Groups(pd.RangeIndex(strata.max() + 1), strata), np.full(len(size), float(is_ratio))

    def against(groups: Groups, other: Floats) -> Floats:
        weights = Standard.crude(groups, size).weights
        own, others = groups.sum(weights * rates), groups.sum(weights * other)
        found = np.divide(own, others, out=np.ones(len(own)), where=others > 0) if is_ratio else own - others
        return found[groups.codes]

    usual = against(by_stratum, level)
    for _ in range(_SWEEPS):
        before, usual = usual, against(by_stratum, against(areas, usual))
        if np.allclose(usual, before, 1e-9, 0):
            break
    overall, own = size @ rates / size.sum(), size @ usual / size.sum()
    return usual * (overall / own if own else 1) if is_ratio else usual + overall - own
