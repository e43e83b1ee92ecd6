"""The effects that all areas share in each period: walks, an autoregression, and independent ones."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.data.design import Design
from tractwise.errors import InputError, counted
from tractwise.inference.latent import Grid, Role
from tractwise.inference.traced import Functions
from tractwise.models.common.new_rows import NewRows
from tractwise.models.effects.base import ByRow, Effect, Posterior, Scaled, Scales, one_each, standard_deviation
from tractwise.models.effects.spatial import UNIFORM
from tractwise.models.families.base import Unknown

_TREND_WIDTH = 5.0  # the prior sd of a second-order walk's change over all the periods, in eta's scale


class TimeEffect(Effect):
    """A law over the periods. `path` and `onward` apply it to several series at once, as an interaction needs.

    Their arrays are by draw, period and series, and their parameters have the shape (draws, 1, 1).
    """

    name, dimension = "time", "period"
    variables: tuple[str, ...] = ("u_time",)
    law: ClassVar[str]
    least_periods, is_centred = 2, False

    def __init__(self, periods: pd.Index, scale: float = 1.0) -> None:
        """`scale` is how much eta can be expected to vary."""
        self.labels, self.scale = periods, scale
        self.grid = Grid(len(periods), 1, self.is_centred, sp.csr_array((0, 1)))

    @property
    def equations(self) -> list[str]:
        return [f"u_time ~ {self.law}"]

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        return (standard_deviation("time", "sd of the periods' effects", scales),)

    def onward(self, past: Floats, noise: Floats, *values: Floats) -> Floats:
        """The periods after these, one for each of the noise's."""
        raise NotImplementedError

    def path(self, noise: Floats, *values: Floats) -> Floats:
        """The fitted periods, from white noise."""
        return self.onward(0 * noise, noise, *values)

    def check(self) -> None:
        if self.size < self.least_periods:
            raise InputError(
                f"{self.title} needs at least {self.least_periods} periods, and column {self.labels.name!r} has "
                f"{counted(self.size, 'period')}. Add periods, or leave that option out."
            )

    def sums(self) -> sp.sparray:
        return sp.csr_array(np.ones((int(self.is_centred), self.size)))

    def loadings(self, design: Design) -> sp.csr_array:
        return one_each(design.periods, self.size)

    def coloured(self, noise: Floats, *values: Floats) -> Floats:
        return self.path(noise[..., None], *by_draw(values))[..., 0]

    def extended(self, new: NewRows, posterior: Posterior, rng: np.random.Generator) -> ByRow:
        past, periods = posterior[self.variables[0]][..., None], new.design.periods
        noise = rng.normal(size=(len(past), max(periods.max() + 1 - self.size, 0), 1))
        later = self.onward(past, noise, *by_draw([posterior[name] for name in self.parameters]))
        levels = np.hstack([past, later])[..., 0]
        return lambda rows: levels[:, periods[rows]]


class Exchangeable(Scaled, TimeEffect):
    title, law = "temporal='iid'", "Normal(0, sd_time) in each period"
    distribution = "IID"

    def matrices(self) -> Sequence[sp.sparray]:
        return [sp.eye_array(self.size)]

    def onward(self, past: Floats, noise: Floats, *values: Floats) -> Floats:
        return values[0] * noise


class Walk(Scaled, TimeEffect):
    """A random walk that sums to zero, scaled so that the geometric mean of its variances is sd^2."""

    title, law = "temporal='rw1'", "a first-order walk of size sd_time, scaled and summing to zero"
    order, is_centred = 1, True
    distribution = "RW1"

    @cached_property
    def factor(self) -> float:
        """The geometric mean of the variances, about the level and any trend, if each step has the variance 1."""
        responses = np.eye(self.size)[:, self.order :]
        for _ in range(self.order):
            responses = responses.cumsum(0)
        free = np.linalg.qr(np.vander(np.linspace(-1, 1, self.size), self.order))[0]
        return float(np.exp(np.log(np.sum((responses - free @ (free.T @ responses)) ** 2, axis=1)).mean()))

    def matrices(self) -> Sequence[sp.sparray]:
        return [self.factor * walk_structure(self.size, self.order)]

    @cached_property
    def unit_determinant(self) -> float:
        return (self.size - 1) * math.log(self.factor) + math.log(self.size)

    def onward(self, past: Floats, noise: Floats, *values: Floats) -> Floats:
        steps = values[0] / math.sqrt(self.factor) * noise
        for order in reversed(range(self.order)):
            steps = np.diff(past[:, -order - 1 :], order, axis=1) + steps.cumsum(1)
        return steps

    def path(self, noise: Floats, *values: Floats) -> Floats:
        walked = super().path(noise, *values)
        return walked - walked.mean(1, keepdims=True)


class SecondOrderWalk(Walk):
    """Its steps leave a linear trend free, so the change from its first period to its last has a wide normal prior."""

    title = "temporal='rw2'"
    order, least_periods = 2, 3
    distribution = "RW2"
    spread = None  # type: ignore[assignment]  # the trend does not shrink with the sd

    @property
    def equations(self) -> list[str]:
        return [
            "u_time ~ a second-order walk of size sd_time, scaled and summing to zero",
            f"its change from the first period to the last ~ Normal(0, {self._width:.4g})",
        ]

    @property
    def _width(self) -> float:
        return _TREND_WIDTH * self.scale

    def matrices(self) -> Sequence[sp.sparray]:
        change = sp.csr_array(([-1.0, 1.0], ([0, 0], [0, self.size - 1])))
        return [*super().matrices(), change.T @ change]

    def weights(self, *values: Any) -> Sequence[Any]:
        return [values[0] ** -2.0, self._width**-2.0]

    def log_determinant(self, functions: Functions, *values: Any) -> Any:
        of_trend = math.log(self.size * ((self.size - 1) / self._width) ** 2)
        return (self.size - 2) * functions.log(self.factor * values[0] ** -2.0) + of_trend

    def path(self, noise: Floats, *values: Floats) -> Floats:
        walked = super().path(noise, *values)
        lacking = self._width * noise[:, :1] - (walked[:, -1:] - walked[:, :1])  # the first noise moves only a trend
        return walked + lacking * np.linspace(-0.5, 0.5, self.size)[:, None]


class Autoregressive(TimeEffect):
    """A stationary AR(1), whose sd is that of a period's effect and not of a step."""

    title, law = "temporal='ar1'", "a stationary AR(1) with sd sd_time and correlation rho_time"
    least_periods = 3
    distribution = "AR1"

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        return *super().unknowns(scales), persistence("time", "the correlation of one period's effect with the next")

    def matrices(self) -> Sequence[sp.sparray]:
        same, walk, first, last = autoregression_parts(self.size)
        return [same, walk, first + last]

    def weights(self, *values: Any) -> Sequence[Any]:
        sd, rho = values
        return [weight / (sd * sd * (1 - rho * rho)) for weight in ((1 - rho) * (1 - rho), rho, rho * (1 - rho))]

    def log_determinant(self, functions: Functions, *values: Any) -> Any:
        sd, rho = values
        return -2.0 * self.size * functions.log(sd) - (self.size - 1.0) * functions.log(1 - rho * rho)

    def spread(self, *values: Any) -> Any:
        return values[0]

    def onward(self, past: Floats, noise: Floats, *values: Floats) -> Floats:
        sd, rho = values
        return carried(past, sd * np.sqrt(1 - rho**2) * noise, rho)

    def path(self, noise: Floats, *values: Floats) -> Floats:
        first = values[0] * noise[:, :1]
        return np.hstack([first, self.onward(first, noise[:, 1:], *values)])


def persistence(of: str, meaning: str) -> Unknown:
    return Unknown(f"rho_{of}", Role.RHO, meaning, UNIFORM, UNIFORM, 0.7)


def walk_structure(periods: int, order: int = 1) -> sp.csr_array:
    """D'D, where D takes the differences of this order."""
    differences = sp.eye_array(periods, format="csr")
    for _ in range(order):
        differences = differences[1:] - differences[:-1]
    return sp.csr_array(differences.T @ differences)


def autoregression_parts(periods: int) -> list[sp.sparray]:
    """I, the walk's structure, and the two ends. The cosine transform makes the first two diagonal."""
    ends = [sp.csr_array(([1.0], ([end], [end])), shape=(periods, periods)) for end in (0, periods - 1)]
    return [sp.eye_array(periods), walk_structure(periods), *ends]


def carried(past: Floats, innovations: Floats, rho: Floats) -> Floats:
    """u_t = rho u_(t-1) + the innovation, for the periods after the past ones."""
    series, last = np.empty(innovations.shape), past[:, -1:]
    for t in range(series.shape[1]):
        last = series[:, t : t + 1] = rho * last + innovations[:, t : t + 1]
    return series


def by_draw(values: Sequence[Floats]) -> list[Floats]:
    return [np.reshape(value, (-1, 1, 1)) for value in values]
