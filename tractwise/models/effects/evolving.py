"""Area effects that follow an AR(1) over time (Rushworth, Lee and Mitchell 2014)."""

from collections.abc import Sequence
from typing import Any

import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.inference.traced import Functions
from tractwise.models.common.inputs import Inputs
from tractwise.models.effects.areas import AreaEffect
from tractwise.models.effects.base import Piece, Scales
from tractwise.models.effects.interactions import Interaction, in_time
from tractwise.models.effects.temporal import TimeEffect, autoregression_parts, carried, persistence
from tractwise.models.families.base import Unknown


class Accumulation(TimeEffect):
    """u_t = rho u_(t-1) + a standard normal, where the first period has its innovation alone."""

    def matrices(self) -> Sequence[sp.sparray]:
        return autoregression_parts(self.size)

    def weights(self, *values: Any) -> Sequence[Any]:
        (rho,) = values
        return [(1 - rho) * (1 - rho), rho, rho, rho * (1 - rho)]

    def log_determinant(self, functions: Functions, *values: Any) -> Any:
        return 0.0

    def onward(self, past: Floats, noise: Floats, *values: Floats) -> Floats:
        return carried(past, noise, values[0])


class Evolving(Interaction):
    """The innovations have the law of `space`, which may be any sparse prior of the area effects."""

    title = "interaction='ar1'"
    absorbs_areas = True

    @classmethod
    def of(cls, inputs: Inputs, areas: AreaEffect | None) -> Interaction:
        if areas is None:
            raise InputError(f"{cls.title} lets the area effects change over time. Name their prior with spatial=.")
        if areas.neighbours.is_dense:
            raise InputError(f"{cls.title} cannot take dense weights. Give the rule a short cutoff.")
        return cls(Accumulation(inputs.periods), areas)

    @property
    def equations(self) -> list[str]:
        return [
            "u_interaction[t] = rho_interaction u_interaction[t - 1] + phi[t], starting from phi[1]",
            *(f"in each period, {line}" for line in self.space.equations),
        ]

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        own = (
            unknown._replace(meaning=unknown.meaning.replace("area effects", "area effects' innovations"))
            for unknown in self.space.unknowns(scales)
        )
        return *own, persistence("interaction", "how much of an area's effect carries over to the next period")

    def shared_out(self, values: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
        return values[-1:], values[:-1]

    @property
    def spread(self) -> Any:
        return self.space.spread and (lambda *values: self.space.spread(*values[:-1]))

    def pieces(self) -> list[Piece]:
        return [self._over_time(piece) for piece in self.space.pieces()]

    def _over_time(self, piece: Piece) -> Piece:
        def values(*whole: Any) -> Sequence[Any]:
            return [*piece.values(*whole[:-1]), whole[-1]]

        return Piece(in_time(piece.name), f"Evolving{piece.distribution}", Evolving(self.time, piece.effect), values)
