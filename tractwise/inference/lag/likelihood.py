"""The likelihood of the observed outcomes, reduced to one small matrix for each rho, and its maximum (Ord 1975)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import minimize_scalar

from tractwise.arrays import Floats
from tractwise.inference.lag.process import Determinant, Process
from tractwise.inference.ml import Maximum

EDGE = 6.0  # of atanh(rho): within about 1e-5 of -1 and 1
_KNOTS, _DEGREE, _SCANNED = 61, 9, 241


@dataclass(frozen=True, kw_only=True)
class LagMaximum(Maximum):
    """`extra` is sigma. Given rho, the coefficients and log sigma lie about lines through the maximum."""

    rho: float
    rho_se: float
    slopes: Floats  # of those lines; log sigma's is the last
    root: Floats  # of the coefficients' covariance, given rho


class Likelihood:
    """With Q R = X, the errors are Z c: Z holds what Q leaves of y and of W y, and then Q itself.

    The blank outcomes are integrated out, which projects their columns of A out of Z and adds a determinant.
    Both are smooth in rho, and are interpolated as log|A| is.
    """

    def __init__(self, process: Process, determinant: Determinant, y: Floats, X: Floats) -> None:
        self.process, self.determinant, self.X = process, determinant, X
        self.count = int(np.sum(~process.blank))
        y = np.where(process.blank, y[~process.blank].mean(), y)  # any value would be projected out
        basis, self.triangle = np.linalg.qr(X)
        both = np.column_stack([y, process.W @ y])
        self.explained = basis.T @ both
        self._Z = np.column_stack([both - basis @ self.explained, basis])
        self._whole, self._splines = self._Z.T @ self._Z, None
        if process.blank.any():
            knots = np.linspace(-EDGE, EDGE, _KNOTS)
            parts = zip(*map(self._without_blanks, np.tanh(knots)), strict=True)
            self._splines = [make_interp_spline(knots, np.array(part), k=_DEGREE) for part in parts]

    def _without_blanks(self, rho: float) -> tuple[Floats, float]:
        columns, solve, pivots = self.process.blanks(rho)
        shared = columns.T @ self._Z
        return self._whole - shared.T @ solve(shared), np.log(np.abs(pivots)).sum() / 2

    def parts(self, rho: Floats) -> tuple[Floats, Floats]:
        """For each rho: Z'Z, and the log of the Jacobian."""
        if self._splines is None:
            return np.broadcast_to(self._whole, (len(rho), *self._whole.shape)), self.determinant(rho)
        t = np.arctanh(rho).clip(-EDGE, EDGE)
        return self._splines[0](t), self.determinant(np.tanh(t)) - self._splines[1](t)

    def combination(self, beta: Floats, rho: Floats) -> Floats:
        """c, with a row for each row of beta."""
        signs = np.column_stack([np.ones(len(rho)), -rho])
        return np.column_stack([signs, signs @ self.explained.T - beta @ self.triangle.T])

    def __call__(self, beta: Floats, rho: Floats, sigma: Floats) -> Floats:
        """The log likelihood of each row of beta."""
        (gram, jacobian), c = self.parts(rho), self.combination(beta, rho)
        squares = np.einsum("di,dij,dj->d", c, gram, c)
        return jacobian - self.count * np.log(math.sqrt(2 * math.pi) * sigma) - squares / (2 * sigma**2)

    def profile(self, rho: float) -> tuple[float, Floats, float]:
        """The log likelihood at the best beta and sigma for this rho, and those."""
        (gram,), (jacobian,) = self.parts(np.array([rho]))
        signs = np.array([1, -rho])
        excess = np.linalg.solve(gram[2:, 2:], gram[2:, :2] @ signs)
        variance = max(signs @ (gram[:2, :2] @ signs - gram[:2, 2:] @ excess), 1e-16 * gram[0, 0]) / self.count
        beta = np.linalg.solve(self.triangle, self.explained @ signs + excess)
        return jacobian - self.count * (math.log(2 * math.pi * variance) + 1) / 2, beta, math.sqrt(variance)

    def maximise(self) -> LagMaximum:
        grid = np.linspace(-EDGE, EDGE, _SCANNED)
        best = int(np.argmax([self.profile(rho)[0] for rho in np.tanh(grid)]))
        bounds = grid[np.clip([best - 1, best + 1], 0, _SCANNED - 1)]
        peak = minimize_scalar(lambda t: -self.profile(math.tanh(t))[0], bounds=bounds, options={"xatol": 1e-9})
        _, beta, sigma = self.profile(rho := math.tanh(peak.x))
        information, slopes = self._observed(rho) if self._splines else self._expected(rho, beta, sigma)
        variance = 1 / information if information > 0 else math.nan
        inner = np.linalg.cholesky(self.parts(np.array([rho]))[0][0, 2:, 2:]).T @ self.triangle
        root = sigma * np.linalg.inv(inner) * np.sign(np.diag(inner))
        covariance = root @ root.T + variance * np.outer(slopes[:-1], slopes[:-1])
        log_se, finite = math.sqrt(0.5 / self.count + variance * slopes[-1] ** 2), np.zeros(len(beta), bool)
        own: dict[str, Any] = {"rho": rho, "rho_se": math.sqrt(variance), "slopes": slopes, "root": root}
        return LagMaximum(beta, covariance, finite, sigma, log_se, **own)

    def _expected(self, rho: float, beta: Floats, sigma: float) -> tuple[float, Floats]:
        """Fisher's information on rho with beta and sigma free (Anselin 1988), and their slopes in rho."""
        basis, trace = self._Z[:, 2:], -self.determinant(rho, 1)
        spilt = self.process.W @ self.process.solve(rho, self.X @ beta)
        information = np.sum((spilt - basis @ (basis.T @ spilt)) ** 2) / sigma**2 - 2 * trace**2 / self.count
        information += self.process.spillover_squares(rho) - self.determinant(rho, 2)
        return information, -np.append(np.linalg.solve(self.triangle, basis.T @ spilt), trace / self.count)

    def _observed(self, rho: float) -> tuple[float, Floats]:
        """The same from the profile's curvature."""
        step = 1e-3 * (1 - rho**2)
        values, betas, sigmas = zip(*(self.profile(rho + side * step) for side in (-1, 0, 1)), strict=True)
        rise = np.append(betas[2] - betas[0], math.log(sigmas[2] / sigmas[0]))
        return (2 * values[1] - values[0] - values[2]) / step**2, rise / (2 * step)
