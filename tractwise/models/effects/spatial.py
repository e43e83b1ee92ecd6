"""The spatial priors of the area effects: one small class each, and the table of them."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.inference.latent import Field, Role
from tractwise.linalg.dense import decompose
from tractwise.linalg.determinant import tabulate_polynomial, tabulate_spectrum
from tractwise.models.common.priors import Prior
from tractwise.models.families.base import VAGUE, Unknown
from tractwise.weights.neighbours import Neighbours
from tractwise.weights.symmetry import check_symmetric

# From draws of phi, rho and tau, one row each: the mean and variance of each area's effect, given the others'.
type Conditionals = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]


class SpatialPrior:
    """A subclass gives its `title`, its `precision` in words, and its `matrices`. The rest follows from those."""

    title: ClassVar[str]
    precision: ClassVar[str]
    order: ClassVar[int]  # only an `Autoregression` has one

    def matrices(self, neighbours: Neighbours) -> list[sp.sparray]:
        """The precision at tau = 1, as the coefficients of 1, rho and rho^2. It is positive definite if |rho| < 1."""
        raise NotImplementedError

    def check(self, neighbours: Neighbours, ids: pd.Index) -> None:
        """Refuse weights that the prior cannot be fitted with."""
        self.check_sparse(neighbours)
        neighbours.check_reach(ids)

    def check_sparse(self, neighbours: Neighbours) -> None:
        if neighbours.is_dense:
            raise InputError(
                f"{self.title} cannot take dense weights. Give the rule a short cutoff, or use spatial='car' or 'sar'."
            )

    def field(self, neighbours: Neighbours) -> Field:
        matrices = tuple(map(sp.csr_array, self.matrices(neighbours)))
        return Field(matrices, 1, 0.0, tabulate_polynomial(matrices))

    def conditional(self, neighbours: Neighbours) -> Conditionals:
        matrices = self.matrices(neighbours)

        def moments(phi: Floats, rho: Floats, tau: Floats) -> tuple[Floats, Floats]:
            pull = sum(rho**power * (phi @ matrix) for power, matrix in enumerate(matrices))
            diagonal = sum(rho**power * matrix.diagonal() for power, matrix in enumerate(matrices))
            return phi - pull / diagonal, 1 / (tau * diagonal)

        return moments

    def unknowns(self, neighbours: Neighbours, scale: float) -> tuple[Unknown, ...]:
        # At this tau, an area with the mean row sum differs from its neighbours by an sd of 0.3 scale.
        typical = 1 / (neighbours.mean_degree * (0.3 * scale) ** 2)
        uniform, default = (
            Prior("Uniform", lower=0, upper=1),
            Prior("LogNormal", mu=math.log(typical), sigma=2),
        )
        return (
            Unknown("rho", Role.RHO, "spatial dependence", uniform, uniform, 0.8),
            Unknown("tau", Role.TAU, "precision of the area effects", default, Prior("Gamma", **VAGUE), typical),
        )


class Autoregression(SpatialPrior):
    """A precision whose determinant is |D| |I - rho W|^order, and which is D (I - rho W)^order if C is symmetric.

    That lets it share the map's table of determinants, and take dense weights.
    """

    def check_sparse(self, neighbours: Neighbours) -> None:
        pass

    def field(self, neighbours: Neighbours) -> Field:
        if not neighbours.is_dense:
            matrices = tuple(map(sp.csr_array, self.matrices(neighbours)))
            return Field(matrices, self.order, np.log(neighbours.degree).sum(), neighbours.determinant)
        # `held` comes first: it refuses a map whose row sums alone would take minutes.
        eigenvalues, dense = decompose(neighbours.held, degree := neighbours.degree)
        scales = (math.comb(self.order, power) * (-dense.rest) ** power for power in range(self.order + 1))
        matrices = tuple(sp.diags_array(scale * degree, format="csr") for scale in scales)
        return Field(matrices, self.order, np.log(degree).sum(), tabulate_spectrum(eigenvalues), dense)


class Conditional(Autoregression):
    title = "CAR"
    precision = "tau (D - rho C)"
    order = 1

    def check(self, neighbours: Neighbours, ids: pd.Index) -> None:
        super().check(neighbours, ids)
        check_symmetric(neighbours, ids, self.title)

    def matrices(self, neighbours: Neighbours) -> list[sp.sparray]:
        return [sp.diags_array(neighbours.degree), -neighbours.matrix]

    def conditional(self, neighbours: Neighbours) -> Conditionals:
        C, degree = neighbours.held, neighbours.degree
        return lambda phi, rho, tau: (rho * (phi @ C.T) / degree, 1 / (tau * degree))


class Simultaneous(Autoregression):
    title = "SAR"
    precision = "tau (I - rho W)' D (I - rho W)"
    order = 2

    def matrices(self, neighbours: Neighbours) -> list[sp.sparray]:
        C = neighbours.matrix
        return [sp.diags_array(neighbours.degree), -(C + C.T), C.T @ neighbours.standardised]

    def conditional(self, neighbours: Neighbours) -> Conditionals:
        C, degree = neighbours.held, neighbours.degree
        echo = (1 / degree) @ C**2  # the diagonal of C' W

        def moments(phi: Floats, rho: Floats, tau: Floats) -> tuple[Floats, Floats]:
            errors, diagonal = phi - rho * (phi @ C.T) / degree, degree + rho**2 * echo
            return phi - (degree * errors - rho * (errors @ C)) / diagonal, 1 / (tau * diagonal)

        return moments


LAG = "lag"  # the one choice of `spatial` that lags the outcome, and has no area effects
LAG_RHO = Unknown(
    "rho",
    Role.RHO,
    "the weight of the neighbours' mean outcome",
    Prior("Uniform", lower=-1, upper=1),
    Prior("Uniform", lower=0, upper=1),
    0.3,
)
SPATIAL_PRIORS: dict[str, SpatialPrior] = {"car": Conditional(), "sar": Simultaneous()}
