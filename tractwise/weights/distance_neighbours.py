"""A distance rule as neighbours. Its weights are computed when they are first needed."""

from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.columns import refuse
from tractwise.errors import InputError, counted
from tractwise.weights.decay import Decay
from tractwise.weights.neighbours import Neighbours

MOST_DENSE = 15_000  # records: 1.8 GB of weights
_DENSE_SHARE, _FEWEST_DENSE = 0.05, 300  # with a cutoff: of the pairs, and of records
_MOST_LINKS = 2e7  # in a sparse matrix
_SAMPLED_WEIGHTS = 2**23
_FAINTEST = 1e-8  # of the mean row sum


class DecayNeighbours(Neighbours):
    decay: Decay

    def __init__(self, decay: Decay) -> None:
        vars(self).update(decay=decay, notes=decay.notes)

    def __len__(self) -> int:
        return len(self.decay)

    def __str__(self) -> str:
        if not self.is_dense:
            return f"{self.decay}; {super().__str__()}"
        counts_islands = self.decay.cutoff is not None and len(self) <= MOST_DENSE
        return f"{self.decay}; dense" + (f", {counted(int(self.islands.sum()), 'island')}" if counts_islands else "")

    def __repr__(self) -> str:
        return f"DecayNeighbours({self.decay})"

    @cached_property
    def is_dense(self) -> bool:
        """Whether the weights are best held as an array."""
        if self.decay.cutoff is None:
            return True
        return len(self) >= _FEWEST_DENSE and self._sampled[1] > min(_DENSE_SHARE, _MOST_LINKS / len(self) ** 2)

    @cached_property
    def matrix(self) -> sp.csr_array:
        return sp.csr_array(self.held) if self.is_dense else self.decay.sparse()

    @cached_property
    def held(self) -> Any:
        if not self.is_dense:
            return self.matrix
        if len(self) > MOST_DENSE:
            raise InputError(
                f"Weights between all {len(self):,} records would take {8e-9 * len(self) ** 2:,.1f} GB; the limit is "
                f"{MOST_DENSE:,} records. Give the rule a short cutoff, or use method='block'."
            )
        array = np.empty((len(self), len(self)))
        for rows, block in self.decay.blocks():
            array[rows] = block
        return array

    @property
    def symmetric(self) -> bool:
        return True

    @cached_property
    def islands(self) -> Flags:
        return self._sums_and_links[0] == 0

    @cached_property
    def degree(self) -> Floats:
        sums, links = self._sums_and_links
        return np.where(self.islands, sums.sum() / links if links else 1.0, sums)

    @property
    def mean_degree(self) -> float:
        """Of evenly spaced records, if there are too many to fit together."""
        return self._sampled[0] or 1.0 if self.is_dense and len(self) > MOST_DENSE else super().mean_degree

    def check_reach(self, ids: pd.Index) -> None:
        """An area effect's variance is the reciprocal of its row sum, so a remote record's would be unbounded."""
        if len(self) <= MOST_DENSE:
            sums = self._sums_and_links[0]
            faint = (sums <= _FAINTEST * sums.mean()) & ((sums > 0) | (self.decay.cutoff is None))
            way_out = "Use a smaller alpha, or a cutoff that makes them islands. Check their coordinates and units too."
            refuse(faint, ids, f"Under {self.decay}, the weights to all other records are next to nothing", way_out)

    def times(self, values: Floats) -> Floats:
        return (
            np.concatenate([block @ values for _, block in self.decay.blocks()])
            if self.is_dense
            else self.matrix @ values
        )

    def rows(self, areas: Integers) -> Any:
        return self.decay.weights(cast(slice, areas))

    def nearest_first(self, area: int) -> Integers:
        return np.argsort(self.decay.distances(slice(area, area + 1))[0], kind="stable")

    def subset(self, keep: Flags | Integers) -> "DecayNeighbours":
        return DecayNeighbours(self.decay.subset(keep))

    @cached_property
    def _sums_and_links(self) -> tuple[Floats, int]:
        if not self.is_dense:
            return self.matrix.sum(1), self.matrix.nnz
        sums, links = zip(*((block.sum(1), np.count_nonzero(block)) for _, block in self.decay.blocks()), strict=True)
        return np.concatenate(sums), int(np.sum(links))

    @cached_property
    def _sampled(self) -> tuple[float, float]:
        """In evenly spaced rows: the mean row sum, and the share of pairs that have a weight."""
        block = self.decay.weights(slice(None, None, len(self) ** 2 // _SAMPLED_WEIGHTS + 1))
        return float(block.sum(1).mean()), np.count_nonzero(block) / block.size
