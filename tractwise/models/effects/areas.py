"""What every effect by area shares: its map, and its place in the rows."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.data.design import Design
from tractwise.errors import InputError
from tractwise.models.common.new_rows import NewRows
from tractwise.models.effects.base import ByRow, Effect, Posterior, Scaled, Scales, one_each, standard_deviation
from tractwise.models.effects.new_areas import in_new_rows
from tractwise.models.families.base import Unknown
from tractwise.weights.neighbours import Neighbours
from tractwise.weights.symmetry import check_symmetric


class AreaEffect(Effect):
    """A subclass gives its `title`, its `law` in words, and the members of `Effect` that define its prior."""

    name = dimension = "area"
    variables: tuple[str, ...] = ("phi",)
    law: ClassVar[str]
    drawn_singly: Any = None  # an approximation to new areas' joint law, if the prior has one

    def __init__(self, neighbours: Neighbours, labels: pd.Index) -> None:
        self.neighbours, self.labels = neighbours, labels

    @property
    def equations(self) -> list[str]:
        return [f"phi ~ {self.title}, {self.law}"]

    def check(self) -> None:
        self.check_sparse(self.neighbours)
        self.neighbours.check_reach(self.labels)
        check_symmetric(self.neighbours, self.labels, self.title)

    def check_sparse(self, neighbours: Neighbours) -> None:
        if neighbours.is_dense:
            raise InputError(
                f"{self.title} cannot take dense weights. Give the rule a short cutoff, or use spatial='car' or 'sar'."
            )

    def loadings(self, design: Design) -> sp.csr_array:
        return one_each(design.places, len(self.labels))

    def extended(self, new: NewRows, posterior: Posterior, rng: np.random.Generator) -> ByRow:
        if new.neighbours is not None:
            self.check_sparse(new.neighbours)
        return in_new_rows(self, new, posterior, rng)

    def on(self, joint: Neighbours) -> Self:
        """This prior on a map that has new areas after the fitted ones."""
        return type(self)(joint, pd.RangeIndex(len(joint)))

    def new_rows_of_parts(self, joint: Neighbours, rows: np.ndarray) -> Sequence[Any]:
        return [part[rows] for part in self.on(joint).parts]


class Unstructured(Scaled):
    """Independent areas."""

    variables = ("phi",)

    def __init__(self, labels: pd.Index) -> None:
        self.labels = labels

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        return (standard_deviation("area", "sd of the area effects", scales),)

    def matrices(self) -> Sequence[sp.sparray]:
        return [sp.eye_array(self.size)]

    def coloured(self, noise: Floats, *values: Floats) -> Floats:
        return noise * values[0][:, None]
