"""The spatial priors of the area effects: one small class each, and the table of them."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.inference.latent import Field, Role
from tractwise.linalg.dense import decompose
from tractwise.linalg.determinant import tabulate_spectrum
from tractwise.models.families.base import VAGUE, Unknown
from tractwise.models.priors import Prior
from tractwise.weights.align import check_symmetric
from tractwise.weights.neighbours import Neighbours

# From draws of phi, rho and tau, one row each: the mean and variance of each area's effect, given the others'.
type Conditionals = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]


class SpatialPrior:
    title: ClassVar[str]
    precision: ClassVar[str]
    order: ClassVar[int]  # how many times |I - rho W| enters the precision's determinant

    def check(self, neighbours: Neighbours, ids: pd.Index) -> None:
        """Refuse weights that the prior cannot take."""
        neighbours.check_reach(ids)

    def matrices(self, neighbours: Neighbours) -> list[sp.sparray]:
        """The precision at tau = 1, as the coefficients of 1, rho and rho^2."""
        raise NotImplementedError

    def conditional(self, neighbours: Neighbours) -> Conditionals:
        raise NotImplementedError

    def field(self, neighbours: Neighbours) -> Field:
        if neighbours.is_dense:
            return self._dense_field(neighbours)
        matrices = tuple(sp.csr_array(matrix) for matrix in self.matrices(neighbours))
        return Field(matrices, self.order, np.log(neighbours.degree).sum(), neighbours.determinant)

    def _dense_field(self, neighbours: Neighbours) -> Field:
        eigenvalues, dense = decompose(neighbours.held, degree := neighbours.degree)
        scales = (math.comb(self.order, power) * (-dense.rest) ** power for power in range(self.order + 1))
        matrices = tuple(sp.diags_array(scale * degree, format="csr") for scale in scales)
        return Field(matrices, self.order, np.log(degree).sum(), tabulate_spectrum(eigenvalues), dense)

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


class Conditional(SpatialPrior):
    title = "CAR"
    precision = "tau (D - rho C)"
    order = 1

    def check(self, neighbours: Neighbours, ids: pd.Index) -> None:
        super().check(neighbours, ids)
        check_symmetric(neighbours, ids)

    def matrices(self, neighbours: Neighbours) -> list[sp.sparray]:
        return [sp.diags_array(neighbours.degree), -neighbours.matrix]

    def conditional(self, neighbours: Neighbours) -> Conditionals:
        C, degree = neighbours.held, neighbours.degree
        return lambda phi, rho, tau: (rho * (phi @ C.T) / degree, 1 / (tau * degree))


class Simultaneous(SpatialPrior):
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


SPATIAL_PRIORS: dict[str, SpatialPrior] = {"car": Conditional(), "sar": Simultaneous()}
