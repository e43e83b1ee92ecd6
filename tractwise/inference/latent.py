"""What a sampler is told about a model: a likelihood over a sum of Gaussian effects, as arrays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.inference.densities import Density
from tractwise.inference.likelihoods import Likelihood, Outcome
from tractwise.inference.ranges import Ranges
from tractwise.linalg.dense import Dense


class Role(IntEnum):
    """What kind of number a parameter is."""

    RHO = 0  # a dependence, from -1 to 1
    TAU = 1  # an effect's precision
    DISPERSION = 2  # handed to the likelihood
    NOISE = 3  # the sd of an independent error in eta
    ZEROS = 4  # the share of structural zeros
    SD = 5  # of an effect
    SHARE = 6  # from 0 to 1: how much of an effect is structured


RANGES = dict.fromkeys(Role, (0.0, math.inf)) | {Role.RHO: (-1.0, 1.0), Role.ZEROS: (0.0, 1.0), Role.SHARE: (0.0, 1.0)}


class Parameter(NamedTuple):
    name: str
    role: Role
    prior: Density
    start: float
    variance_power: int = 0  # k if its kth power is a variance in eta, which may trade off against another
    shapes: str | None = None  # the precision whose variance it raises, or the sd that it shares out


class Grid(NamedTuple):
    """How an effect in time is laid out: each of its variables is `periods` by `width`, one period after another.

    The width is 1, or the number of areas. A row loads on the first variable alone, once, at its own period and area.
    The effect's constraints are no more and no less than what `centred` and `sums` say.
    """

    periods: int
    width: int
    centred: bool  # whether every column sums to zero over time
    sums: sp.csr_array  # orthonormal constraints that hold in each period, on its variables' values end to end

    @property
    def size(self) -> int:
        """How much of the effect it covers. Any more has nothing to do with time."""
        return self.periods * self.sums.shape[1]


@dataclass(frozen=True)
class Block:
    """One effect u, which adds `loadings` @ u to eta. Its precision is the sum of `weights` times `parts`.

    It has `constraints` @ u = 0, and its `log_determinant` is that of the precision among such u. With `dense`
    weights the precision is tau D (I - rho W)^order, and the parts are only a diagonal approximation to it.

    A prior whose mean depends on the coefficients has larger parts: its quadratic form is in (u, beta, 1).
    """

    variables: tuple[str, ...]  # u is these, end to end. They have one length.
    parameters: tuple[str, ...]
    loadings: sp.csr_array
    parts: Sequence[sp.csr_array]
    weights: Callable[..., Sequence[Any]]  # of the parameters
    log_determinant: Callable[..., Any]  # of `traced.Functions`, and then the parameters
    constraints: sp.csr_array  # with orthonormal rows
    by_id: Integers  # an order of u that does not depend on the order of the data
    dense: Dense | None = None
    grid: Grid | None = None


@dataclass(frozen=True)
class LatentModel:
    """eta = offset + X beta + the effects + e, where beta = mixing @ b and each b has a prior of its own."""

    likelihood: Likelihood
    outcome: Outcome
    ranges: Ranges  # the rows that the likelihood leaves out: suppressed counts, and inflated zeros
    offset: Floats
    X: Floats
    mixing: Floats
    coefficient_priors: tuple[Density, ...]
    parameters: tuple[Parameter, ...]
    blocks: tuple[Block, ...]
    rough_eta: Floats  # a first guess, from the data alone
    by_id: Integers  # an order of the rows that does not depend on the order of the data

    @property
    def has_noise(self) -> bool:
        return any(parameter.role is Role.NOISE for parameter in self.parameters)
