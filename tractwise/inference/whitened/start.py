"""A first tuning, from the mode of a Laplace approximation to theta's marginal."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from tractwise.arrays import Floats
from tractwise.inference.densities import unconstrain
from tractwise.inference.layout import Layout
from tractwise.inference.target import Target
from tractwise.inference.whitened import proposal
from tractwise.inference.whitened.expansion import at_point
from tractwise.inference.whitened.frame import Point, build, locate
from tractwise.inference.whitened.transition import QUARTER_TURN, Tuning
from tractwise.linalg.cholesky import storage

_TRUST = 2.0  # how far theta may move before the expansion is renewed
_REFINEMENTS = 4
_ROUND, _MOST_STEPS = 40, 200
_WIDEST, _NARROWEST = 1.5, 1e-3  # sd of the first proposal


def first_tuning(likelihood: Any, layout: Layout) -> Tuning:
    laplace = _Laplace(likelihood, layout.target, layout.model.rough_eta[layout.rows])
    theta = np.array([unconstrain(parameter.prior, parameter.start) for parameter in layout.model.parameters])
    laplace.settle(theta)
    for _ in range(10 if len(theta) else 0):
        before = theta
        bounds = [(value - _TRUST, value + _TRUST) for value in theta]
        options = {"eps": 1e-4, "maxiter": 12, "gtol": 0.1, "ftol": 0}
        theta = minimize(laplace.loss, theta, method="L-BFGS-B", bounds=bounds, options=options).x
        laplace.settle(theta)
        if np.abs(theta - before).max() < _TRUST / 4:
            break
    return Tuning(laplace.expansion, proposal.around(theta, laplace.covariance(theta)), 0.5, QUARTER_TURN / 4)


class _Laplace:
    def __init__(self, likelihood: Any, target: Target, eta: Floats) -> None:
        self._likelihood, self._target, self._factor = likelihood, target, storage(target.pattern)
        self._origin = np.zeros(target.free + target.errors)
        self.expansion = at_point(
            target, eta, np.ones(target.size - target.effects), np.zeros(target.size), _REFINEMENTS
        )

    def _mode(self, theta: Floats) -> Point:
        frame = build(self._likelihood, self._target, self.expansion, theta, self._factor)
        return locate(self._likelihood, self._target, frame, self._origin, True)

    def settle(self, theta: Floats) -> None:
        """Move the expansion to the mode of eta, by Newton steps of bounded length."""
        limit = 1.0
        for iteration in range(1, _MOST_STEPS + 1):
            mode, centre = self._mode(theta), self.expansion.nodes[0]
            step = np.nan_to_num(mode.eta - centre)
            size = np.hypot(np.nan_to_num(mode.x[self._target.effects :]), 0.5)
            eta = centre + np.clip(step, -limit, limit)
            self.expansion = at_point(self._target, eta, size, np.nan_to_num(mode.x), _REFINEMENTS)
            # A huge count can put the mode beyond the reach of one round of ever shorter steps.
            if np.abs(step).max() < (0.02 if iteration % _ROUND else 0.5):
                return
            limit = 0.9 ** (iteration % _ROUND)

    def loss(self, theta: Floats) -> float:
        value = self._mode(theta).log_density
        return -value if np.isfinite(value) else 1e100

    def covariance(self, theta: Floats, step: float = 0.05) -> Floats:
        """The inverse of the loss's Hessian, kept within sensible widths."""
        steps, centre = step * np.eye(len(theta)), self.loss(theta)

        def bend(direction: Floats) -> float:
            return (self.loss(theta + direction) + self.loss(theta - direction) - 2 * centre) / step**2

        hessian = np.diag([bend(direction) for direction in steps])
        for i, j in zip(*np.triu_indices(len(theta), 1), strict=True):
            hessian[i, j] = hessian[j, i] = (bend(steps[i] + steps[j]) - hessian[i, i] - hessian[j, j]) / 2
        precisions, axes = np.linalg.eigh(hessian)
        return axes / np.clip(precisions, _WIDEST**-2, _NARROWEST**-2) @ axes.T
