"""The state's prior as operators that need no dense matrix, for panels of any size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import BETA, XI, Counts, present
from tractwise.inference.eis.dynamics import NUDGE
from tractwise.inference.eis.start import settled_at, shock_variance, start_at, with_one
from tractwise.inference.eis.steps import (
    Steps,
    add_innovations_adjoint,
    innovations,
    mean_share,
    precision_times,
    sensitivities,
    steps_at,
    twice,
)
from tractwise.linalg.columns import less_mean
from tractwise.linalg.inverse import Inverse


class FirstPeriod(NamedTuple):
    """A `Start` whose matrices may be sparse, or only operators. Its rows have yet to lose a share of their mean."""

    state: Any
    effect: Any
    design: Floats
    shared: float
    solve: Callable[[Floats], Floats]  # with `state`


class _Product(NamedTuple):
    left: Any
    right: Any

    @property
    def T(self) -> "_Product":
        return _Product(self.right.T, self.left.T)

    def __matmul__(self, x: Floats) -> Floats:
        return self.left @ (self.right @ x)


@dataclass(frozen=True, eq=False)
class Process:
    counts: Counts
    at: Floats
    dense: bool  # whether the first period's matrices are dense, as the unconditional start's exact ones are

    @cached_property
    def steps(self) -> Steps:
        return steps_at(self.counts, self.at)

    @cached_property
    def B(self) -> sp.csr_array:
        """I - rho W."""
        return self._filter(1, self.steps.rho)

    @property
    def eye(self) -> sp.csr_array:
        return sp.eye_array(self.counts.y.shape[1], format="csr")

    @cached_property
    def spread(self) -> Inverse:
        """(I - rho W)^-1."""
        return Inverse.of(self.B)

    @cached_property
    def first(self) -> FirstPeriod:
        counts, steps = self.counts, self.steps
        if self.dense:
            start = start_at(counts, self.at)
            return FirstPeriod(*start[:3], 0.0, lambda b: np.linalg.solve(start.state, b))
        design = np.column_stack([counts.X[0], steps.kappa * counts.before])
        if counts.stationary:
            kappa, rho, scale, spread, shared = settled_at(counts, self.at)
            state = scale * self._filter(1, spread)
            effect, inverse = (
                _Product(state, Inverse.of(self._filter(1 - kappa, rho))),
                cache(lambda: Inverse.of(state)),
            )
            return FirstPeriod(state, effect, effect @ design, shared, lambda b: inverse() @ b)
        if counts.unconditional:  # eq. A-6, with the dense Omega replaced by the variance of an area on its own
            scale = (steps.per_e**-2 / (1 - steps.kappa**2) + np.exp(2 * self.at[XI])) ** -0.5
            shared = mean_share(scale**2 * shock_variance(counts, self.at, steps.kappa, steps.rho), len(design))
            design = self.spread @ design
            design[:, -2] = 1
            level = Inverse.of(self._filter(1 - steps.kappa, steps.rho) / scale)
            return FirstPeriod(scale * self.eye, level, scale * design, shared, lambda b: b / scale)
        own = steps.per_e * self.B, steps.per_e * self.eye, steps.per_e * design
        return FirstPeriod(*own, steps.shared, lambda b: self.spread @ b / steps.per_e)

    @cached_property
    def drift(self) -> Floats:
        return self._whitened(
            self.first.design @ with_one(self.at[BETA:])[:, None], self.counts.X[1:] @ self.at[BETA:, None]
        )

    @property
    def design(self) -> Floats:
        """The drift's derivative in the coefficients."""
        return self._whitened(self.first.design[:, :-1], self.counts.X[1:])

    @cached_property
    def diagonal(self) -> Floats:
        """Of A'A, for the cells."""
        steps, (periods, areas) = self.steps, self.counts.y.shape

        def squares(matrix: Any, shared: float) -> Floats:
            return (matrix * matrix).sum(0) - twice(shared) * matrix.sum(0) ** 2 / areas

        diagonal = np.tile(steps.per_e**2 * squares(self.B, steps.shared), (periods, 1))
        diagonal[0] = squares(self.first.state, self.first.shared)
        diagonal[:-1] += (steps.per_e * steps.kappa) ** 2 * (1 - twice(steps.shared) / areas)
        return diagonal

    def whiten(self, x: Floats) -> Floats:
        """A x."""
        r = np.empty(x.shape)
        innovations(r, self.steps, x)
        r[0] = self._first_row(x)
        return r

    def adjoint(self, r: Floats) -> Floats:
        """A' r."""
        x = np.zeros(r.shape)
        add_innovations_adjoint(x, self.steps, r)
        self._add_first_column(x, r[0])
        return x

    def precision_times(self, out: Floats, curvature: Floats, x: Floats) -> None:
        """out = (A'A + curvature) x."""
        precision_times(out, self.steps, curvature, x)
        self._add_first_column(out, self._first_row(x))

    def colour(self, r: Floats) -> Floats:
        """A^-1 r: the model run forwards from these innovations."""
        x, steps = np.empty(r.shape), self.steps
        x[-1] = r[-1] / steps.per_tau
        x[0] = self.first.solve(_unwhitened(r[0], self.first.shared) + self.first.effect @ x[-1])
        for t in range(1, len(x) - 1):
            x[t] = self.spread @ (_unwhitened(r[t], steps.shared) / steps.per_e + steps.kappa * x[t - 1] + x[-1])
        return x

    def sensitivities(self, r: Floats, x: Floats) -> Floats:
        """r' dA x, by parameter and column."""
        first = self._slopes(lambda process: np.sum(r[0] * process._first_row(x), axis=0))
        return sensitivities(self.steps, r, x) + first

    def residual_slopes(self, x: Floats) -> Floats:
        """The derivatives of A x - d for one state, a column for each parameter."""
        own = self._slopes(lambda process: process.whiten(x) - process.drift)
        return np.concatenate([*own, -self.design], axis=2)

    def adjoint_slopes(self, r: Floats) -> Floats:
        """The derivatives of A' r, in the parameters before the coefficients."""
        return np.concatenate(self._slopes(lambda process: process.adjoint(r)), axis=2)

    def _filter(self, own: float, rho: float) -> sp.csr_array:
        return own * self.eye - rho * self.counts.W.matrix()

    def _whitened(self, first: Floats, later: Floats) -> Floats:
        """Columns of drift, from the first period's part and the later periods' X or X beta."""
        later = self.steps.per_e * (later - self.steps.shared * later.mean(1, keepdims=True))
        return np.concatenate([[first - self.first.shared * first.mean(0)], later, [0 * first]])

    def _first_row(self, x: Floats) -> Floats:
        return less_mean(self.first.state @ x[0] - self.first.effect @ x[-1], self.first.shared)

    def _add_first_column(self, x: Floats, r: Floats) -> None:
        r = less_mean(r, self.first.shared)
        x[0] += self.first.state.T @ r
        x[-1] -= self.first.effect.T @ r

    def _slopes(self, function: Callable[["Process"], Floats]) -> Floats:
        found = np.array([(function(up) - function(down)) / (2 * NUDGE) for up, down in self._nudged])
        slopes = np.zeros((BETA, *found.shape[1:]))
        slopes[present(self.counts)] = found
        return slopes

    @cached_property
    def _nudged(self) -> list[list["Process"]]:
        nudges = NUDGE * np.eye(len(self.at))[:BETA][present(self.counts)]
        return [[Process(self.counts, self.at + side * nudge, self.dense) for side in (1, -1)] for nudge in nudges]


def _unwhitened(r: Floats, shared: float) -> Floats:
    return less_mean(r, shared / (shared - 1))
