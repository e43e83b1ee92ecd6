"""The proper priors of the area effects, which have a dependence rho and a precision tau."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

from tractwise.arrays import Floats
from tractwise.inference.latent import Role
from tractwise.inference.traced import Functions
from tractwise.linalg.dense import Dense, decompose
from tractwise.linalg.determinant import tabulate_polynomial, tabulate_spectrum
from tractwise.models.common.priors import Prior
from tractwise.models.effects.areas import AreaEffect
from tractwise.models.effects.base import Posterior, Scales
from tractwise.models.families.base import VAGUE, Unknown
from tractwise.weights.neighbours import Neighbours

UNIFORM = Prior("Uniform", lower=0, upper=1)
LAG = "lag"  # the one choice of `spatial` that lags the outcome, and has no area effects
LAG_RHO = Unknown(
    "rho", Role.RHO, "the weight of the neighbours' mean outcome", Prior("Uniform", lower=-1, upper=1), UNIFORM, 0.3
)


def _rho_and_tau(role: Role, degree: float, scale: float) -> tuple[Unknown, ...]:
    # At this tau, an area with the mean row sum differs from its neighbours by an sd of 0.3 scale.
    typical = 1 / (degree * (0.3 * scale) ** 2)
    default = Prior("LogNormal", mu=math.log(typical), sigma=2)
    return (
        Unknown("rho", role, "spatial dependence", UNIFORM, UNIFORM, 0.8, shapes="tau"),
        Unknown("tau", Role.TAU, "precision of the area effects", default, Prior("Gamma", **VAGUE), typical, -1),
    )


class Autoregression(AreaEffect):
    """A precision with determinant |tau D| |I - rho W|^order, which is tau D (I - rho W)^order if C is symmetric.

    That lets it share the map's table of determinants, and take dense weights.
    """

    order: ClassVar[int]

    def powers(self, neighbours: Neighbours) -> list[sp.sparray]:
        """The precision at tau = 1, as the coefficients of 1, rho and rho^2."""
        raise NotImplementedError

    def check_sparse(self, neighbours: Neighbours) -> None:
        pass

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        return _rho_and_tau(Role.RHO, self.neighbours.mean_degree, scales[1])

    def matrices(self) -> Sequence[sp.sparray]:
        if not self.dense:
            return self.powers(self.neighbours)
        scales = (math.comb(self.order, power) * (-self.dense.rest) ** power for power in range(self.order + 1))
        return [sp.diags_array(scale * self.neighbours.degree) for scale in scales]

    def weights(self, *values: Any) -> Sequence[Any]:
        rho, tau = values
        return [tau, tau * rho, tau * rho * rho][: self.order + 1]

    def log_determinant(self, functions: Functions, *values: Any) -> Any:
        (rho, tau), degrees = values, np.log(self.neighbours.degree).sum()
        return self.size * functions.log(tau) + degrees + self.order * functions.look_up(self.determinant, rho)

    @cached_property
    def determinant(self) -> Floats:
        """log|I - rho W|, tabulated."""
        return tabulate_spectrum(self._spectrum[0]) if self.dense else self.neighbours.determinant

    @cached_property
    def dense(self) -> Dense | None:  # type: ignore[override]
        return self._spectrum[1] if self.neighbours.is_dense else None

    @cached_property
    def _spectrum(self) -> tuple[Floats, Dense]:
        # `held` comes first: it refuses a map whose row sums alone would take minutes.
        return decompose(self.neighbours.held, self.neighbours.degree)

    def new_rows_of_parts(self, joint: Neighbours, rows: np.ndarray) -> Sequence[Any]:
        if not joint.is_dense:
            return super().new_rows_of_parts(joint, rows)
        links = joint.rows(rows)
        powers = [np.eye(len(links), len(joint), rows[0]) * links.sum(1)[:, None], links]
        while len(powers) <= self.order:
            powers.append(joint.times((powers[-1] / joint.degree).T).T)
        for power, part in enumerate(powers):
            part *= math.comb(self.order, power) * (-1) ** power
        return powers

    def drawn_singly(self, links: Any, posterior: Posterior, rng: np.random.Generator) -> Floats:
        """CrimeStat's eq. 19.5, which is exact for a lone new area under CAR."""
        total, weighted = links.sum(1), (links @ posterior["phi"].T).T
        return posterior["rho"] * weighted / total + rng.normal(size=weighted.shape) / np.sqrt(posterior["tau"] * total)


class Conditional(Autoregression):
    title = "CAR"
    law = "with precision tau (D - rho C)"
    order = 1

    def powers(self, neighbours: Neighbours) -> list[sp.sparray]:
        return [sp.diags_array(neighbours.degree), -neighbours.matrix]


class Simultaneous(Autoregression):
    title = "SAR"
    law = "with precision tau (I - rho W)' D (I - rho W)"
    order = 2

    def check(self) -> None:
        self.neighbours.check_reach(self.labels)

    def powers(self, neighbours: Neighbours) -> list[sp.sparray]:
        C = neighbours.matrix
        return [sp.diags_array(neighbours.degree), -(C + C.T), C.T @ neighbours.standardised]


class Leroux(AreaEffect):
    """Leroux, Lei and Breslow (2000). D holds C's row sums, so an island's precision is tau (1 - rho)."""

    title = "Leroux"
    law = "with precision tau (rho (D - C) + (1 - rho) I)"

    @cached_property
    def unit(self) -> float:
        """The weight that counts as 1. With the mean positive one, the scale of the weights changes nothing."""
        return float(self.neighbours.matrix.data.mean()) if self.neighbours.matrix.nnz else 1.0

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        return _rho_and_tau(Role.SHARE, self.neighbours.mean_degree / self.unit, scales[1])

    def matrices(self) -> Sequence[sp.sparray]:
        return [laplacian(self.neighbours.matrix) / self.unit, sp.eye_array(self.size)]

    def weights(self, *values: Any) -> Sequence[Any]:
        rho, tau = values
        return [tau * rho, tau * (1 - rho)]

    def log_determinant(self, functions: Functions, *values: Any) -> Any:
        rho, tau = values
        return self.size * functions.log(tau) + functions.look_up(self._determinant, 2 * rho - 1)

    @cached_property
    def _determinant(self) -> Floats:
        return tabulate_blend(*self.parts)

    def on(self, joint: Neighbours) -> Self:
        wider = super().on(joint)
        wider.unit = self.unit
        return wider


def tabulate_blend(first: sp.sparray, second: sp.sparray) -> Floats:
    """log|s first + (1 - s) second|, to be looked up at 2 s - 1."""
    return tabulate_polynomial([(first + second) / 2, (first - second) / 2])
