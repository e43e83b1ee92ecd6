"""`distance=`: a `tw.weights.Distance`, or the user's own matrix, which then answers the same questions."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data import limits
from tractwise.data.columns import numeric, refuse
from tractwise.data.files.tables import read_file
from tractwise.data.ids import keys
from tractwise.data.matching import check_covered, match_all
from tractwise.errors import InputError, first_few, warn_of
from tractwise.weights.decay import Decay, Pairs, row_blocks
from tractwise.weights.distance import Distance, apply_rule


@dataclass(frozen=True, eq=False)
class OwnDistances:
    """D in the data's row order, with the weights exp(-D)."""

    matrix: Floats
    units = "in the matrix's units"
    notes = ()

    def __str__(self) -> str:
        return "exp(-d), with d from your matrix"

    def subset(self, keep: Flags) -> "OwnDistances":
        return self if keep.all() else OwnDistances(self.matrix[np.ix_(keep, keep)])

    def nearest(self, rank: int) -> Floats:
        return np.concatenate([np.partition(block, rank)[:, rank].copy() for _, block in self._both_ways()])

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        for rows in row_blocks(*self.matrix.shape):
            weights = np.exp(-self.matrix[rows])
            np.fill_diagonal(weights[:, rows], 0)
            yield rows, weights

    def between(self, rows: Integers, columns: Integers) -> Floats:
        return np.exp(-self.matrix[rows, columns])

    def within(self, limit: float) -> Iterator[Pairs]:
        for rows, block in self._both_ways():
            near = block <= limit
            np.fill_diagonal(near[:, rows], False)
            first, second = np.nonzero(near)
            yield Pairs(first + rows.start, second, block[near])

    def _both_ways(self) -> Iterator[tuple[slice, Floats]]:
        """The shorter of each pair's two distances, as a covariance must be symmetric."""
        return ((rows, np.minimum(self.matrix[rows], self.matrix.T[rows])) for rows in row_blocks(*self.matrix.shape))


type Distances = Decay | OwnDistances


def read_distances(given: Any, everyone: pd.Index, table: pd.DataFrame, ids: pd.Index) -> Distances:
    """The distances among `ids`, the rows of `table`. A matrix covers `everyone`, dropped rows included."""
    if isinstance(given, Distance):
        return apply_rule(given, table, ids)
    limits.check_distances(len(everyone))
    if isinstance(given, str | os.PathLike):
        square = read_file(given, lambda read: list(read.columns[:1]))
        given = square.set_index(square.columns[0])
    if isinstance(given, pd.DataFrame):
        matrix = _by_id(given, everyone)
    elif isinstance(given, np.ndarray) and given.dtype.kind in "iuf":
        if given.shape != (len(everyone),) * 2:
            raise InputError(f"The distance matrix has shape {given.shape}, but the data have {len(everyone):,} areas.")
        matrix = np.array(given, float)
    else:
        raise InputError(
            f"distance cannot be a {type(given).__name__} like this. Pass a tw.weights.Distance, a square DataFrame "
            "labelled by id or its path, or a NumPy array of numbers in the data's row order."
        )
    way_out = "Give every pair a distance of zero or more; inf leaves a pair unlinked."
    refuse(~(matrix >= 0).all(axis=1), everyone, "The distances are missing or negative", way_out)
    way_out = "Give distances, not similarities or weights."
    refuse(np.diag(matrix) != 0, everyone, "The distance from an area to itself is not zero", way_out)
    return OwnDistances(matrix).subset(everyone.isin(ids))


def _by_id(square: pd.DataFrame, ids: pd.Index) -> Floats:
    if square.shape[0] != square.shape[1]:
        raise InputError(
            f"The distance matrix has shape {square.shape}. It needs a row and a column for each area, labelled by id."
        )
    orders, notes = [], set[str]()
    for names in (keys(square.index), keys(square.columns)):
        if names.has_duplicates:
            raise InputError(f"The distance matrix repeats the ids {first_few(names[names.duplicated()])}.")
        found = match_all(names, ids, "The distance matrix")
        orders.append(np.argsort(found.rows))
        notes.update(found.notes("The distance matrix"))
        check_covered(found.rows, ids, "the distance matrix", "Add its row and column, or remove it from the data.")
    warn_of(notes)
    for name in square.columns[~square.dtypes.map(pd.api.types.is_numeric_dtype).to_numpy(bool)]:
        numeric(square[name], square.index)
    return square.to_numpy(float, na_value=np.nan)[np.ix_(*orders)]
