"""The supports of the signal and the noise, and their prior weights."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.columns import numeric, refuse
from tractwise.data.ids import require_column
from tractwise.errors import InputError


@dataclass(frozen=True)
class Supports:
    signal_support: list[float]  # z
    signal_prior: list[float] | list[str]  # p0, or its columns
    error_support: list[float]  # v
    error_prior: list[float]  # w0
    area_prior: str | None  # the column of pi0

    @classmethod
    def checked(
        cls, signal_support: Any, signal_prior: Any, error_support: Any, error_prior: Any, area_prior: Any
    ) -> "Supports":
        z, v = _support("signal_support", signal_support), _support("error_support", error_support)
        if not v[0] < 0 < v[-1]:
            raise InputError(f"error_support must reach both sides of zero, such as (-1, 1), not {error_support!r}.")
        columns = isinstance(signal_prior, list | tuple) and all(isinstance(name, str) for name in signal_prior)
        if columns and len(signal_prior) != len(z):
            raise InputError(f"signal_prior must name a column for each of the {len(z)} points of signal_support.")
        p0 = list(signal_prior) if columns else _prior("signal", signal_prior, len(z))
        return cls(z, p0, v, _prior("error", error_prior, len(v)), area_prior)

    def log_signal_prior(self, table: pd.DataFrame, ids: pd.Index) -> Floats:
        """ln p0: support points by areas."""
        if not isinstance(self.signal_prior[0], str):
            return np.repeat(np.log(self.signal_prior)[:, None], len(ids), axis=1)
        prior = np.array([_positive(table, name, "signal_prior", ids) for name in self.signal_prior])
        fault = "The columns of signal_prior do not add up to 1"
        refuse(np.abs(prior.sum(0) - 1) > 1e-6, ids, fault, "Divide them by their sum.")
        return np.log(prior / prior.sum(0))

    def log_area_prior(self, table: pd.DataFrame, ids: pd.Index) -> Floats:
        """ln pi0."""
        if self.area_prior is None:
            return np.full(len(ids), -np.log(len(ids)))
        weights = _positive(table, self.area_prior, "area_prior", ids)
        return np.log(weights / weights.sum())

    def check_outcome(self, y: Floats, trials: Floats, name: str, ids: pd.Index) -> None:
        low, high = self.signal_support[0] * trials, self.signal_support[-1] * trials
        top = "trials" if self.signal_support[-1] == 1 else "trials times the top of signal_support"
        refuse(y > high * (1 + 1e-12), ids, f"The count {name} is above {top}", "Raise trials, or correct the counts.")
        fault = f"The count {name} is below trials times the bottom of signal_support"
        refuse(y < low * (1 - 1e-12), ids, fault, "Start the support at 0.")
        fitted = ~np.isnan(y) & (trials > 0)
        for bound, words in ((low, "the least"), (high, "the most")):
            if (y == bound)[fitted].all():
                raise InputError(
                    f"{name} is {words} that it can be in every area, so there is nothing to explain. "
                    "Use larger areas or a longer period, or check trials."
                )


def _numbers(option: str, given: Any) -> Floats:
    values = list(given) if isinstance(given, Iterable) else [None]
    if not all(isinstance(value, numbers.Real) and np.isfinite(float(value)) for value in values):
        raise InputError(f"{option} must be a list of finite numbers, not {given!r}.")
    return np.array(values, float)


def _support(option: str, given: Any) -> list[float]:
    points = _numbers(option, given)
    if len(points) < 2 or (np.diff(points) <= 0).any():
        raise InputError(f"{option} must be two or more numbers in rising order, not {given!r}.")
    return points.tolist()


def _prior(source: str, given: Any, points: int) -> list[float]:
    prior = np.full(points, 1 / points) if given is None else _numbers(f"{source}_prior", given)
    if len(prior) != points or (prior <= 0).any() or abs(prior.sum() - 1) > 1e-6:
        raise InputError(
            f"{source}_prior must be {points} positive numbers that add up to 1, one for each point of "
            f"{source}_support, not {given!r}."
        )
    return (prior / prior.sum()).tolist()


def _positive(table: pd.DataFrame, name: Any, option: str, ids: pd.Index) -> Floats:
    values = numeric(require_column(table, name, option), ids)
    refuse(~(values > 0), ids, f"Column {name!r} is missing or not positive", "A prior weight must be above zero.")
    return values
