"""What a search for the maximum likelihood is asked, and what it finds."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tractwise.arrays import Flags, Floats
from tractwise.inference.eis.region import inverse

LEAST_EFFECTIVE_DRAWS = 25


@dataclass(frozen=True)
class Search:
    held: Floats  # the parameters before the coefficients; NaN where they are free
    dense: bool
    draws: int
    seed: int
    simulate: bool = False
    errors: bool = True  # False skips the observed information, and a large panel's log likelihood
    start: Floats | None = None


class Likelihood(NamedTuple):
    log: float = np.nan
    error: float = np.nan  # Monte Carlo
    effective_draws: float = np.nan  # NaN where there are no importance weights

    @property
    def degenerate(self) -> bool:
        return self.effective_draws < LEAST_EFFECTIVE_DRAWS


class States(NamedTuple):
    """Weighted draws of the state, by period, area and draw."""

    values: NDArray[Any]  # in single precision
    weights: Floats


@dataclass(frozen=True)
class Maximum:
    at: Floats
    covariance: Floats  # zero for a parameter that is held or at its bound
    simulation_covariance: Floats
    at_bound: Flags
    reached: bool
    curved: bool  # whether the observed information is positive definite; if not, `covariance` is from the expected
    likelihood: Likelihood
    states: States
    root: Floats | None = None  # of the covariance, such that the same normals give the same draws in any units
    response: Floats | None = None  # of the last lambda and tau, to the parameters
    bounds: Floats = field(default_factory=lambda: np.full((2, 2), np.nan))  # of kappa and rho, from their profiles
    shock_test: list[float] = field(default_factory=list)


def root_of(covariance: Floats) -> Floats:
    """Triangular, with a column for each parameter that has an error. Zero if the covariance has no root."""
    moving = np.diag(covariance) > 0
    root = np.zeros((len(moving), moving.sum()))
    with suppress(np.linalg.LinAlgError):
        root[moving] = np.linalg.cholesky(covariance[np.ix_(moving, moving)])
    return root


def whitening_steps(information: Floats, moving: Flags) -> Floats:
    """Rows that are uncorrelated steps of one standard error. After the first few, only coefficients move."""
    steps = np.zeros((moving.sum(), len(moving)))
    steps[:, moving] = np.linalg.cholesky(inverse(information, moving)[np.ix_(moving, moving)]).T
    return steps


def with_observed(expected: Floats, moving: Flags, steps: Floats, whitened: Floats) -> tuple[Floats, bool]:
    """The information whose form along `steps` is `whitened`, if that is positive definite."""
    whitened = (whitened + whitened.T) / 2
    if not (np.isfinite(whitened).all() and np.linalg.eigvalsh(whitened)[0] > 0):
        return expected, False
    back = np.linalg.inv(steps[:, moving])
    observed = np.diag(np.diag(expected))
    observed[np.ix_(moving, moving)] = back @ whitened @ back.T
    return observed, True
