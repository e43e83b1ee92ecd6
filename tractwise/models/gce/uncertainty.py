"""The multipliers' covariance on plain arrays, with the small-sample correction and the tests that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtrc, fdtrc

from tractwise.arrays import Floats


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Bhati's inverse Hessian (eq. 2.35), and the interface of the sandwiches."""

    inverse: Floats

    @property
    def estimated(self) -> Floats:
        """The covariance before any floor, which a spatial kernel can leave indefinite."""
        return self.inverse

    @cached_property
    def matrix(self) -> Floats:
        return self.estimated

    def freedom(self, jacobian: Floats) -> Floats | float:
        """Of Student's t, for each row's combination of the multipliers."""
        return np.inf

    def test(self, ratio: float, contrasts: Floats) -> tuple[float, float]:
        """The statistic and p of an entropy ratio, whose null is that these rows times the multipliers are zero."""
        return ratio, chdtrc(len(contrasts), ratio)


@dataclass(frozen=True, eq=False)
class Sandwich(Uncertainty):
    """White's sandwich (HC0), or Conley's where the kernel K links areas."""

    influences: Floats  # each area's row of X times the inverse Hessian
    residuals: Floats
    smooth: Callable[[Floats, int], Floats]  # K, with its entries raised to a power, times some columns

    @cached_property
    def scores(self) -> Floats:
        return self.residuals[:, None] * self.influences

    @cached_property
    def estimated(self) -> Floats:
        total = self.scores.T @ self.smooth(self.scores, 1)
        return (total + total.T) / 2


@dataclass(frozen=True, eq=False)
class CorrectedSandwich(Sandwich):
    """For few effective areas. Its residuals are leave-one-out (HC3: MacKinnon and White 1985)."""

    variances: Floats  # of the outcomes, smoothed: they set the degrees of freedom, as in Bell and McCaffrey (2002)

    @cached_property
    def matrix(self) -> Floats:
        """Allowing for more never makes an error smaller: a few areas with equal counts would give it a zero."""
        return _at_least(self.estimated, _at_least(self.scores.T @ self.scores, self.inverse))

    def freedom(self, jacobian: Floats) -> Floats:
        return self._satterthwaite((self.influences @ jacobian.T) ** 2)

    def test(self, ratio: float, contrasts: Floats) -> tuple[float, float]:
        """Rao and Scott's (1984) second-order correction, referred to F because the sandwich is itself estimated."""
        rows = np.linalg.qr(contrasts.T)[0]
        inflations, axes = eigh(rows.T @ self.matrix @ rows, rows.T @ self.inverse @ rows)
        (freedom,) = self._satterthwaite(((self.influences @ (rows @ axes)) ** 2).sum(1, keepdims=True))
        terms = inflations.sum() ** 2 / (inflations @ inflations)
        return ratio / inflations.mean(), fdtrc(terms, freedom, ratio / inflations.sum())

    def _satterthwaite(self, squared_influences: Floats) -> Floats:
        """The number of independent areas that each column's variance in effect rests on."""
        shares = self.variances[:, None] * squared_influences
        with np.errstate(invalid="ignore"):
            shares /= shares.sum(0)
        return 1 / (shares * self.smooth(shares, 2)).sum(0)


def _at_least(matrix: Floats, floor: Floats) -> Floats:
    """`matrix`, raised to `floor` along those of their common axes where it is below."""
    ratios, axes = eigh(matrix, floor)
    back = floor @ axes
    return matrix + (back * np.maximum(1 - ratios, 0)) @ back.T
