"""The multipliers' covariance: Bhati's inverse Hessian, a sandwich, or a spatial sandwich (HAC) with its kernel.

`Covariance` is the user's choice. An `Uncertainty` works it out on plain arrays, with the small-sample correction and
the tests that follow from it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.special import chdtrc, fdtrc

from tractwise.arrays import Floats
from tractwise.errors import InputError, check_option, is_finite_number
from tractwise.models.gce.specification import Specification
from tractwise.weights.decay import Decay, Pairs, check_within, row_blocks

_NAMES = {"hessian": "inverse Hessian", "sandwich": "sandwich", "spatial": "spatial (HAC)"}
_KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "bartlett": lambda u: 1 - u,
    "parzen": lambda u: np.where(u < 0.5, 1 - 6 * u**2 * (1 - u), 2 * (1 - u) ** 3),
    "uniform": np.ones_like,
}


@dataclass(frozen=True)
class Covariance:
    kind: str
    kernel: str | None = None
    bandwidth: float | None = None
    units: str | None = None
    small_sample: bool = False  # as in a saved fit that does not say

    @classmethod
    def checked(cls, spec: Specification, kind: Any, kernel: Any, bandwidth: Any, small_sample: Any) -> "Covariance":
        check_option("covariance", kind, _NAMES)
        if not isinstance(small_sample, bool | np.bool_):
            raise InputError(f"small_sample must be True or False, not {small_sample!r}.")
        if kind != "spatial":
            if kernel is not None or bandwidth is not None:
                raise InputError(
                    "kernel and bandwidth belong to covariance='spatial'. Ask for that, or leave them out."
                )
            return cls(kind, small_sample=bool(small_sample))
        if spec.distances is None and spec.inputs.neighbours is None:
            raise InputError("covariance='spatial' needs to know which areas are near. Give weights or distance.")
        check_option("kernel", kernel := "bartlett" if kernel is None else kernel, _KERNELS)
        if bandwidth is None:
            bandwidth = _default_bandwidth(spec)
        elif not (is_finite_number(bandwidth) and bandwidth > 0):
            raise InputError(f"bandwidth must be a positive number, not {bandwidth!r}.")
        if isinstance(decay := spec.fitted_distances, Decay):
            batch = next(row_blocks(len(decay), 512)).stop / len(decay)
            check_within(decay, bandwidth, "Use a shorter bandwidth, and check its units.", batch)
        units = "steps between neighbours" if spec.distances is None else spec.distances.units
        return cls(kind, kernel, float(bandwidth), units, bool(small_sample))

    @property
    def corrected(self) -> bool:
        return self.small_sample and self.kind != "hessian"

    def other(self, kind: str) -> "Covariance":
        """The inverse Hessian or the sandwich, with the same correction."""
        return Covariance(kind, small_sample=self.small_sample)

    def __str__(self) -> str:
        window = (
            f", {self.kernel.capitalize()} kernel, bandwidth {self.bandwidth:.4g} {self.units}" if self.kernel else ""
        )
        return _NAMES[self.kind] + window + (", corrected for small samples" if self.corrected else "")

    def smooth(self, spec: Specification, values: Floats, power: int) -> Floats:
        """K times the columns of `values`, with its entries raised to `power`. Without a kernel, K is I."""
        if not (self.kernel and self.bandwidth):
            return values
        total = values.copy()
        for rows, columns, apart in _pairs(spec, self.bandwidth):
            weights = _KERNELS[self.kernel](apart / self.bandwidth) ** power
            total += sp.coo_array((weights, (rows, columns)), (len(values),) * 2) @ values
        return total


def _default_bandwidth(spec: Specification) -> float:
    """Both rules take in a number of areas that grows as the cube root of N."""
    areas, distances = int(spec.design.observed.sum()), spec.fitted_distances
    if distances is None:
        return math.ceil(areas ** (1 / 6)) + 1
    bandwidth = float(np.median(distances.nearest(min(math.ceil(4 * areas ** (1 / 3)), max(areas // 4, 1)))))
    if not 0 < bandwidth < np.inf:
        raise InputError("These distances suggest no bandwidth: too many are zero or infinite. Pass bandwidth=.")
    return bandwidth


def _pairs(spec: Specification, bandwidth: float) -> Iterator[Pairs]:
    if spec.fitted_distances is not None:
        return spec.fitted_distances.within(bandwidth)
    return _within_steps(spec.fitted_weights, math.floor(bandwidth))


def _within_steps(weights: Any, limit: int) -> Iterator[Pairs]:
    """Pairs by their shortest path, searched outwards from a block of areas at a time."""
    links, itself = (weights + weights.T).astype(bool), sp.eye_array(weights.shape[0], dtype=bool, format="csr")
    for rows in row_blocks(weights.shape[0], 128):
        ring = last = itself[rows]
        for steps in range(1, limit + 1):
            # A neighbour of one ring lies in that ring, the one before or the next.
            ring, last = (ring @ links) > (ring + last), ring
            if ring.nnz == 0:
                break
            first, second = ring.tocoo().coords
            yield Pairs(first + rows.start, second, np.full(ring.nnz, float(steps)))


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
