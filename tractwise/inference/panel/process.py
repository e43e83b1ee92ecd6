"""The state's prior as operators that need no dense matrix, for panels of any size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from tractwise.arrays import Floats
from tractwise.inference.panel.counts import BETA, XI, Counts
from tractwise.inference.panel.dynamics import NUDGE
from tractwise.inference.panel.start import start_at
from tractwise.inference.panel.steps import (
    Steps,
    add_innovations_adjoint,
    innovations,
    precision_times,
    sensitivities,
    steps_at,
)
from tractwise.linalg.inverse import Inverse


class FirstPeriod(NamedTuple):
    """A `Start` whose matrices may be sparse, or only operators."""

    state: Any
    effect: Any
    design: Floats
    drift: Floats
    solve: Callable[[Floats], Floats] | None  # for `state`; None if that is like any other period's


@dataclass(frozen=True, eq=False)
class Process:
    counts: Counts
    at: Floats
    dense: bool  # whether the unconditional start may have its exact, dense covariance

    @cached_property
    def steps(self) -> Steps:
        return steps_at(self.counts, self.at)

    @cached_property
    def B(self) -> sp.csr_array:
        """I - rho W."""
        return self.eye - self.steps.rho * self.counts.W.matrix()

    @property
    def eye(self) -> sp.csr_array:
        return sp.eye_array(self.counts.y.shape[1], format="csr")

    @cached_property
    def spread(self) -> Inverse:
        """(I - rho W)^-1."""
        return Inverse.of(self.B)

    @cached_property
    def first(self) -> FirstPeriod:
        counts, steps, beta = self.counts, self.steps, self.at[BETA:]
        if not counts.unconditional:
            design = steps.per_e * counts.X[0]
            drift = design @ beta + steps.per_e * steps.kappa * counts.before
            state, effect = steps.per_e * self.B, steps.per_e * self.eye
            return FirstPeriod(state, effect, design, drift, None)
        if self.dense:
            start = start_at(counts, self.at)
            return FirstPeriod(*start[:4], lambda b: solve_triangular(start.state, b, lower=True))
        # Eq. A-6, with the dense Omega replaced by the variance of an area that has no neighbours.
        scale = (steps.per_e**-2 / (1 - steps.kappa**2) + np.exp(2 * self.at[XI])) ** -0.5
        effect = Inverse.of((self.B - steps.kappa * self.eye) / scale)
        design = scale * np.column_stack([self.spread @ counts.X[0, :, :-1], np.ones(self.B.shape[0])])
        return FirstPeriod(scale * self.eye, effect, design, design @ beta, lambda b: b / scale)

    @cached_property
    def drift(self) -> Floats:
        later = self.steps.per_e * (self.counts.X[1:] @ self.at[BETA:])
        return np.vstack([self.first.drift, later, np.zeros_like(self.first.drift)])[..., None]

    @property
    def design(self) -> Floats:
        """The drift's derivative in the coefficients."""
        first = self.first.design[None]
        return np.concatenate([first, self.steps.per_e * self.counts.X[1:], np.zeros_like(first)])

    @cached_property
    def diagonal(self) -> Floats:
        """Of A'A, for the cells."""
        precision, state = self.steps.per_e**2, self.first.state
        diagonal = np.tile(precision * (self.B * self.B).sum(0), (len(self.counts.y), 1))
        diagonal[0] = (state * state).sum(0)
        diagonal[:-1] += precision * self.steps.kappa**2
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
        pushed = r[0] + self.first.effect @ x[-1]
        x[0] = self.first.solve(pushed) if self.first.solve else self.spread @ (pushed / steps.per_e)
        for t in range(1, len(x) - 1):
            x[t] = self.spread @ (r[t] / steps.per_e + steps.kappa * x[t - 1] + x[-1])
        return x

    def sensitivities(self, r: Floats, x: Floats) -> Floats:
        """r' dA x, by parameter and column."""
        first = self._slopes(lambda process: np.sum(r[0] * process._first_row(x), axis=0))
        return sensitivities(self.steps, r, x) + first

    def residual_slopes(self, x: Floats) -> Floats:
        """The derivatives of A x - d for one state, a column for each parameter."""
        own = self._slopes(lambda process: process.whiten(x) - process.drift)
        return np.concatenate([*own, -self.design], axis=2)

    def _first_row(self, x: Floats) -> Floats:
        return self.first.state @ x[0] - self.first.effect @ x[-1]

    def _add_first_column(self, x: Floats, r: Floats) -> None:
        x[0] += self.first.state.T @ r
        x[-1] -= self.first.effect.T @ r

    def _slopes(self, function: Callable[["Process"], Floats]) -> Floats:
        return np.array([(function(up) - function(down)) / (2 * NUDGE) for up, down in self._nudged])

    @cached_property
    def _nudged(self) -> list[list["Process"]]:
        nudges = NUDGE * np.eye(len(self.at))[:BETA]
        return [[Process(self.counts, self.at + side * nudge, self.dense) for side in (1, -1)] for nudge in nudges]
