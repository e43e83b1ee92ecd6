"""The effects by area and period. Each has the Kronecker product of a law in time and one on the map as its own."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.data.design import Design
from tractwise.data.strata import areas_of
from tractwise.errors import InputError, first_few
from tractwise.inference.latent import Grid
from tractwise.inference.traced import Functions
from tractwise.models.common.inputs import Inputs
from tractwise.models.common.new_rows import NewRows
from tractwise.models.effects.areas import AreaEffect, Unstructured
from tractwise.models.effects.base import ByRow, Effect, Posterior, Scales, one_each, standard_deviation
from tractwise.models.effects.intrinsic import Intrinsic
from tractwise.models.effects.temporal import Exchangeable, TimeEffect, Walk, by_draw
from tractwise.models.families.base import Unknown


class Interaction(Effect):
    """It has the variables of `space`, each with every area in one period after another."""

    name, dimension = "interaction", "area_period"
    absorbs_areas = False  # whether it takes the place of the area effects

    def __init__(self, time: TimeEffect, space: Effect) -> None:
        self.time, self.space, self._shape = time, space, (len(time.labels), len(space.labels))
        self.variables = tuple(map(in_time, space.variables))
        period, area = np.divmod(np.arange(np.prod(self._shape)), len(space.labels))
        self.labels = pd.MultiIndex.from_arrays([space.labels[area], time.labels[period]])
        time.title = self.title

    @classmethod
    def of(cls, inputs: Inputs, areas: AreaEffect | None) -> "Interaction":
        """For a model with these area effects."""
        raise NotImplementedError

    def shared_out(self, values: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
        """The parameters of `time` and of `space`, from its own."""
        raise NotImplementedError

    @cached_property
    def grid(self) -> Grid:  # type: ignore[override]
        return Grid(*self._shape, self.time.is_centred, self.space.constraints)

    def check(self) -> None:
        self.time.check()
        self.space.check()

    def matrices(self) -> Sequence[sp.sparray]:
        pairs = itertools.product(self.time.parts, self.space.parts)
        return [self._product(*pair)[self._order] for pair in pairs]

    def weights(self, *values: Any) -> Sequence[Any]:
        of_time, of_space = self.shared_out(values)
        return [a * b for a, b in itertools.product(self.time.weights(*of_time), self.space.weights(*of_space))]

    def log_determinant(self, functions: Functions, *values: Any) -> Any:
        (of_time, of_space), time, space = self.shared_out(values), self.time, self.space
        free_in_time, free_in_space = (float(own.size - own.constraints.shape[0]) for own in (time, space))
        in_time = free_in_space * time.log_determinant(functions, *of_time)
        return in_time + free_in_time * space.log_determinant(functions, *of_space)

    def sums(self) -> sp.sparray:
        """Where the sums over time are zero, only contrasts of the sums over the map are left to be."""
        time, space = self.time, self.space
        over_time = self._product(time.constraints, sp.eye_array(space.size))
        contrasts = haar_wavelets(time.size) if time.is_centred else sp.eye_array(time.size)
        return sp.vstack([over_time, self._product(contrasts, space.constraints)])

    def _product(self, of_time: sp.sparray, of_space: sp.sparray) -> sp.csr_array:
        """With its columns in the order of u."""
        return sp.csr_array(sp.kron(of_time, of_space, format="csr"))[:, self._order]

    @cached_property
    def _order(self) -> np.ndarray:
        """Where each of u's entries is in a Kronecker product, which has a period's variables side by side."""
        return np.arange(self.size).reshape(self._shape[0], -1, self._shape[1]).swapaxes(0, 1).ravel()

    def loadings(self, design: Design) -> sp.csr_array:
        return one_each(design.periods * self._shape[1] + design.places, len(self.labels))

    def coloured(self, noise: Floats, *values: Floats) -> Floats:
        of_time, of_space = self.shared_out(values)
        fields = self._fields(noise.reshape(len(noise), self._shape[0], -1), of_space)
        return self.time.path(fields, *by_draw(of_time)).reshape(noise.shape)[:, self._order]

    def extended(self, new: NewRows, posterior: Posterior, rng: np.random.Generator) -> ByRow:
        (fitted, areas), periods, places = self._shape, new.design.periods, new.places
        if len(unknown := areas_of(new.design.ids)[places >= areas].unique()):
            raise InputError(
                f"{self.title} cannot predict areas that it was not fitted to: {first_few(unknown)}. "
                "Add their rows to the data with blank outcomes, and fit again."
            )
        past = posterior[self.variables[0]].reshape(-1, fitted, areas)
        of_time, of_space = self.shared_out([posterior[name] for name in self.parameters])
        later = np.empty((len(past), max(periods.max() + 1 - fitted, 0), areas))
        if later.size:
            fields = self._fields(rng.normal(size=(*later.shape[:2], self.space.size)), of_space)
            later = self.time.onward(past, fields[..., :areas], *by_draw(of_time))

        def effects(rows: np.ndarray) -> Floats:
            drawn, ahead = (
                past[:, periods[rows].clip(max=fitted - 1), places[rows]].astype(float),
                periods[rows] >= fitted,
            )
            drawn[:, ahead] = later[:, periods[rows][ahead] - fitted, places[rows][ahead]]
            return drawn

        return effects

    def _fields(self, noise: Floats, values: Sequence[Floats]) -> Floats:
        """A draw of `space` for each draw and period of the noise."""
        spread = (np.broadcast_to(np.reshape(value, (-1, 1)), noise.shape[:2]).ravel() for value in values)
        return self.space.coloured(noise.reshape(-1, noise.shape[2]), *spread).reshape(noise.shape)


class KnorrHeld(Interaction):
    """Knorr-Held (2000). A walk and an ICAR in it are scaled and centred as they are alone."""

    law: ClassVar[str]
    walks = over_map = False

    @classmethod
    def of(cls, inputs: Inputs, areas: AreaEffect | None) -> Interaction:
        time = (Walk if cls.walks else Exchangeable)(inputs.periods)
        if not cls.over_map:
            return cls(time, Unstructured(inputs.areas))
        if inputs.neighbours is None:
            raise InputError(f"{cls.title} needs to know the neighbours. Pass weights=, or use 'I' or 'II'.")
        space = Intrinsic(inputs.neighbours, inputs.areas)
        space.title = cls.title
        return cls(time, space)

    @property
    def distribution(self) -> str:
        return f"Interaction{type(self).__name__}"

    @property
    def equations(self) -> list[str]:
        return [f"u_interaction ~ {self.law}, of size sd_interaction"]

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        return (standard_deviation("interaction", "sd of an area's departures from the common path", scales),)

    def shared_out(self, values: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
        return values, [np.float64(1)]

    def spread(self, *values: Any) -> Any:
        return values[0]


class TypeI(KnorrHeld):
    title, law = "interaction='I'", "an independent normal for each area and period"


class TypeII(KnorrHeld):
    title, law = "interaction='II'", "a scaled first-order walk for each area, summing to zero"
    walks = True


class TypeIII(KnorrHeld):
    title, law = "interaction='III'", "a scaled ICAR in each period, summing to zero in each component"
    over_map = True


class TypeIV(KnorrHeld):
    title, law = "interaction='IV'", "a scaled first-order walk whose steps are ICARs, summing to zero both ways"
    walks = over_map = True


def in_time(variable: str) -> str:
    """The name of an area effect's variable, where it has a value in every period."""
    return variable.replace("phi", "u_interaction")


def haar_wavelets(periods: int) -> sp.csr_array:
    """Orthogonal contrasts that span all but the mean. Each sets the first half of a stretch against the second."""
    rows, stretches = [], [(0, periods)]
    while stretches:
        start, end = stretches.pop()
        if (middle := (start + end) // 2) > start:
            heights = np.repeat([end - middle, start - middle], [middle - start, end - middle]).astype(float)
            rows.append(sp.csr_array((heights, np.arange(start, end), [0, end - start]), shape=(1, periods)))
            stretches += [(middle, end), (start, middle)]
    return sp.csr_array(sp.vstack(rows))
