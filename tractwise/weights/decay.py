"""A distance rule on checked places. It works a block at a time, so that no N x N matrix need be held."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data import limits
from tractwise.errors import InputError, counted

WEIGHT_OF_NEAREST = {"sharp": 0.5, "medium": 0.75, "shallow": 0.9}
_ROUNDING = 1 + 1e-9  # a pair exactly at the cutoff stays within it after a change of units
_BLOCK = 2**20  # entries
_SAMPLED_DISTANCES = 2**22
_FEW_RECORDS = 5000  # whose pairs all fit


class Pairs(NamedTuple):
    rows: Integers
    columns: Integers
    distances: Floats


@dataclass(frozen=True, eq=False)
class Decay:
    """A rule on checked places, in the data's row order. Every length is in `units`."""

    points: Floats  # on a plane, or in space on a sphere
    radius: float | None  # of the sphere
    units: str
    alpha: float  # not negative
    cutoff: float | None
    same_place: float

    def __len__(self) -> int:
        return len(self.points)

    def __str__(self) -> str:
        form = f"exp(-{self.alpha:.3g} d)" if self.alpha else "1"
        limit = "" if self.cutoff is None else f" up to d = {self.cutoff:g}"
        return f"{form}{limit}, with d in {self.units}{' by great circle' if self.radius else ''}"

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, for the report."""
        records = self._distinct[1]
        sharing = counted(int(records[records > 1].sum()), "record")
        note = f"{sharing} share a place with another, and count as {self.same_place:.3g} {self.units} apart."
        return (note,) if records.max() > 1 else ()

    def subset(self, keep: Flags | Integers) -> "Decay":
        return replace(self, points=self.points[keep])

    def suggested_alphas(self) -> dict[str, float]:
        """Up. 2.85 to 2.87, negative as CrimeStat prints them. Records that share a place count once."""
        places = self._distinct[0]
        if len(places) < 2:
            raise InputError("Every record is at one place, so no alpha can be suggested. Check the coordinates.")
        nearest = self._lengths(KDTree(places).query(places, k=[2])[0]).mean()
        return {name: math.log(weight) / float(nearest) for name, weight in WEIGHT_OF_NEAREST.items()}

    def nearest(self, rank: int) -> Floats:
        """The distance from each record to its `rank`-th nearest other record."""
        return self._lengths(self._tree.query(self.points, k=[rank + 1])[0][:, 0])

    def distances(self, rows: slice = slice(None)) -> Floats:
        """From these records to all of them; zero from a record to itself."""
        block = self._lengths(cdist(self.points[rows], self.points))
        block[self._diagonal(rows)] = 0
        return block

    def weights(self, rows: slice = slice(None)) -> Floats:
        """These rows of C, whose diagonal is zero."""
        block = self._decayed(self.distances(rows))
        block[self._diagonal(rows)] = 0
        return block

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """All of C, a few megabytes of rows at a time."""
        return ((rows, self.weights(rows)) for rows in row_blocks(len(self), len(self)))

    def between(self, rows: Integers, columns: Integers) -> Floats:
        """The weights of these pairs of different records."""
        return self._decayed(self._lengths(np.linalg.norm(self.points[rows] - self.points[columns], axis=1)))

    def within(self, limit: float) -> Iterator[Pairs]:
        """Every ordered pair of different records that are at most `limit` apart, in batches."""
        limit *= _ROUNDING
        # A chord is shorter than its arc, so the search misses nothing.
        for rows in row_blocks(len(self), 512):
            found = KDTree(self.points[rows]).sparse_distance_matrix(self._tree, limit, output_type="ndarray")
            first, second, lengths = found["i"] + rows.start, found["j"], self._lengths(found["v"].copy())
            keep = (first != second) & (lengths <= limit)
            yield Pairs(first[keep], second[keep], lengths[keep])

    def sparse(self) -> sp.csr_array:
        """C, for a rule with a cutoff."""
        assert self.cutoff is not None
        rows, columns, lengths = map(np.concatenate, zip(*self.within(self.cutoff), strict=True))
        matrix = sp.csr_array((self._decayed(lengths), (rows, columns)), shape=(len(self), len(self)))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    @cached_property
    def _distinct(self) -> tuple[Floats, Integers]:
        return np.unique(self.points, axis=0, return_counts=True)

    def _diagonal(self, rows: slice) -> tuple[Integers, Integers]:
        own = np.arange(len(self))[rows]
        return np.arange(len(own)), own

    def _lengths(self, chords: Floats) -> Floats:
        """Distances between different records from straight lines, which it may overwrite."""
        if self.radius:
            chords = 2 * self.radius * np.arcsin(np.minimum(chords / (2 * self.radius), 1))
        chords[chords == 0] = self.same_place
        return chords

    def _decayed(self, lengths: Floats) -> Floats:
        weights = np.exp(-self.alpha * lengths)
        if self.cutoff is not None:
            weights[lengths > self.cutoff * _ROUNDING] = 0
        return weights


def sparse_weights(decay: Decay) -> sp.csr_array:
    check_within(decay, decay.cutoff, "Use a shorter cutoff, and check its units.")
    return decay.sparse()


def check_within(decay: Decay, reach: float | None, way_out: str, held: float = 1.0) -> None:
    """Refuse a reach that takes in too many pairs, as counted from evenly spaced records."""
    if len(decay) > _FEW_RECORDS:
        sample = decay.distances(slice(None, None, len(decay) ** 2 // _SAMPLED_DISTANCES + 1))
        near = np.count_nonzero(sample <= (reach or np.inf)) - len(sample)
        limits.check_pairs(near / len(sample) * len(decay), way_out, held)


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    step = max(_BLOCK // width, 1)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))
