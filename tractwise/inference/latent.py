"""What a sampler is told about a model: a likelihood over a latent Gaussian vector, as arrays."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.inference.densities import Density
from tractwise.inference.likelihoods import Likelihood, Outcome
from tractwise.linalg.dense import Dense


class Role(IntEnum):
    """Where a parameter enters the model."""

    RHO = 0
    TAU = 1
    DISPERSION = 2  # handed to the likelihood
    NOISE = 3  # the sd of an independent error in eta
    ZEROS = 4  # the share of structural zeros
    SD = 5  # of an effect
    SHARE = 6  # from 0 to 1: how much of an effect is structured


class Parameter(NamedTuple):
    name: str
    role: Role
    prior: Density
    start: float
    variance_power: int = 0  # k if its kth power is a variance that competes with the area effects


@dataclass(frozen=True)
class Field:
    """Area effects with precision tau (A0 + rho A1 + rho^2 A2).

    At tau = 1 its log determinant is `log_degrees` + `order` times the tabulated `determinant`. With `dense`
    weights the precision is tau D (I - rho W)^order, and the matrices are only a diagonal approximation to it.
    """

    matrices: tuple[sp.csr_array, ...]
    order: int
    log_degrees: float
    determinant: Floats  # from linalg.determinant.tabulate
    dense: Dense | None = None


@dataclass(frozen=True)
class LatentModel:
    """eta = offset + X beta + phi + e, where beta = mixing @ b and each b has a prior of its own."""

    likelihood: Likelihood
    outcome: Outcome
    offset: Floats
    X: Floats
    mixing: Floats
    coefficient_priors: tuple[Density, ...]
    parameters: tuple[Parameter, ...]
    field: Field | None
    rough_eta: Floats  # a first guess, from the data alone
    by_id: Integers  # an order of the areas that does not depend on the order of the rows

    @property
    def has_noise(self) -> bool:
        return any(parameter.role is Role.NOISE for parameter in self.parameters)
