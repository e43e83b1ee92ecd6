"""A panel as plain arrays."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln, xlogy

from tractwise.arrays import Flags, Floats, Integers
from tractwise.inference.eis.scatter import covariate_scatter
from tractwise.linalg.compiled import kernel_or_python
from tractwise.linalg.rows import Sparse

KAPPA, RHO, TAU, NOISE, XI, PERIOD, BETA = range(7)  # places in a parameter vector


class Counts(NamedTuple):
    """Cells are by period and area. One that is not observed has no count and no size.

    The stationary start has a period of its own before the modelled ones, where X holds each area's mean over them.
    """

    y: Floats
    size: Floats
    constant: float  # the part of the log likelihood that no parameter enters
    X: Floats  # under the unconditional start its last column is zero, for mu_xi
    W: Sparse
    Wt: Sparse
    unconditional: bool
    stationary: bool
    period_effects: bool
    scatter: float  # that covariates add to the stationary start's variance
    before: Floats  # the state that the conditional start takes as given; else zero
    rank: Integers  # each area's place in the order in which random numbers are dealt

    @classmethod
    def of(
        cls, y: Floats, size: Floats, X: Floats, W: sp.sparray, start: Floats | str, rank: Integers, shocks: bool
    ) -> "Counts":
        """`start` is "stationary", "unconditional", or the state that the conditional start takes as given."""
        seen = ~np.isnan(y) & (size > 0)
        y, size = (np.ascontiguousarray(np.where(seen, cells, 0.0)) for cells in (y, size))
        unconditional, stationary = (isinstance(start, str) and start == s for s in ("unconditional", "stationary"))
        if unconditional:
            X = np.dstack([X, np.zeros(y.shape)])
        scatter = covariate_scatter(y[1:], size[1:], X) if stationary else 0.0
        if stationary:
            X = np.concatenate([X.mean(0, keepdims=True), X])
        constant = float(np.sum(xlogy(y, size) - gammaln(y + 1)))
        state = np.zeros(y.shape[1]) if isinstance(start, str) else np.array(start, float)
        sparse, kinds = (Sparse.of(W), Sparse.of(W.T)), (unconditional, stationary, bool(shocks))
        return cls(y, size, constant, np.array(X, float, order="C"), *sparse, *kinds, scatter, state, rank.astype(int))

    @property
    def needs_stationarity(self) -> bool:
        return self.unconditional or self.stationary

    def rough_state(self) -> Floats:
        """lambda from the counts alone, shrunk towards each area's mean."""
        overall = (self.y.sum() + 0.5) / self.size.sum()
        by_area = (self.y.sum(0) + 0.5) / (self.size.sum(0) + 0.5 / overall)
        return np.log((self.y + 3) / (self.size + 3 / by_area))

    def noise(self, rng: np.random.Generator, columns: int) -> Floats:
        """For each column, standard normals for a state's innovations and then for the sites."""
        periods, areas = self.y.shape
        return np.take(rng.standard_normal((columns, 2 * periods + 1, areas), np.float32), self.rank, axis=2)


@kernel_or_python
def present(counts: Counts) -> Flags:
    """Which of the parameters before the coefficients the model has."""
    return np.array([True, True, True, True, counts.unconditional, counts.period_effects])


def leading(counts: Counts, natural: Floats) -> Floats:
    """The part of a parameter vector before the coefficients, from kappa, rho and the sigmas that the model has."""
    at = np.zeros(BETA)
    at[present(counts)] = *natural[:TAU], *np.log(natural[TAU:])
    return at


@kernel_or_python
def cells(state: Floats) -> Floats:
    """The lambdas of a state with one column."""
    return state[:-1].reshape((len(state) - 1, state.shape[1]))


@kernel_or_python
def as_state(values: Floats) -> Floats:
    """A state with one column, from a value for each cell and zeros for tau."""
    periods, areas = values.shape
    return np.concatenate((values.ravel(), np.zeros(areas))).reshape((periods + 1, areas, 1))
