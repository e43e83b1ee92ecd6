"""What a regression's draws say about each of its effects."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tractwise.arrays import Floats, Integers
from tractwise.data.design import Design
from tractwise.errors import InputError, first_few, suggestion
from tractwise.models.common.summaries import in_blocks, summarise
from tractwise.models.effects.base import ByRow, Effect, Posterior, total

_MOST_VALUES, _FEWEST_DRAWS = 2e7, 400  # draws times levels, and draws, for the shares of the variance


@dataclass(frozen=True, eq=False)
class Summed:
    """The draws of what the effects add to eta in rows of the data."""

    effects: Sequence[Effect]
    design: Design
    posterior: Posterior

    def __call__(self, rows: Integers) -> Floats:
        assert self._total is not None
        return self._total(rows)

    def taken(self, draws: slice | Integers) -> "Summed":
        return replace(self, posterior={name: values[draws] for name, values in self.posterior.items()})

    @cached_property
    def _total(self) -> ByRow | None:
        return total([effect.by_row(self.design, self.posterior) for effect in self.effects])


class UnknownEffect(InputError, KeyError):
    __str__ = InputError.__str__


class EffectTables(Mapping[str, pd.DataFrame]):
    """By name. Each is worked out when it is first read."""

    def __init__(self, effects: Sequence[Effect], posterior: Posterior) -> None:
        self._effects, self._posterior = {effect.name: effect for effect in effects}, posterior
        self._tables: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            parts = [summarise(draws) for draws in self._draws(name)]
            self._tables[name] = pd.concat(parts).set_axis(self._effect(name).shown_at)
        return self._tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self._effects

    def __iter__(self) -> Iterator[str]:
        return iter(self._effects)

    def __len__(self) -> int:
        return len(self._effects)

    def __repr__(self) -> str:
        return f"Tables of effects: {', '.join(map(repr, self)) or 'none'}"

    def _draws(self, name: str) -> Iterator[Floats]:
        effect = self._effect(name)
        blocks = in_blocks(np.arange(len(effect.shown_at)), len(self._posterior["beta"]))
        return (effect.shown(self._posterior, rows) for rows in blocks)

    def _effect(self, name: str) -> Effect:
        if name not in self._effects:
            known = f"It has {first_few(map(repr, self), 10)}." if self else "Its slopes are in fit.coefficients."
            raise UnknownEffect(f"The fit has no effect {name!r}.{suggestion(name, self)} {known}")
        return self._effects[name]


def mean_of(effect: Effect, posterior: Posterior) -> Floats:
    """The posterior mean of each of its levels."""
    return posterior[effect.variables[0]].mean(0, dtype=float)


def evenly(draws: Floats, count: int) -> Floats:
    """At least so many evenly spaced ones, or all."""
    return draws[:: max(len(draws) // count, 1)]


def variance_shares(design: Design, effects: Sequence[Effect], posterior: Posterior) -> pd.DataFrame:
    """Draw by draw, each part's variance over the informative rows, as a share of the sum of those variances.

    Strata such as age can dwarf all else, so an effect also has its share among the effects alone, and its sd.
    """
    rows = np.flatnonzero(design.informative)
    count = max(int(_MOST_VALUES / max([1, *(len(effect.labels) for effect in effects)])), _FEWEST_DRAWS)
    centred, parts = design.X[rows] - design.X[rows].mean(0), {}
    if centred.any() or not effects:
        beta = evenly(posterior["beta"], count)
        parts["covariates"] = np.sum((beta @ (centred.T @ centred / len(rows))) * beta, axis=1)
    for effect in effects:
        loadings, levels = effect.loadings(design)[rows], evenly(posterior[effect.variables[0]], count)
        squares, means = loadings.T @ loadings / len(rows), loadings.mean(0)
        parts[effect.name] = np.array([u @ (squares @ u) - (means @ u) ** 2 for u in levels]).clip(0)
    variances = np.column_stack(list(parts.values()))
    own = np.where(np.arange(len(parts)) >= len(parts) - len(effects), variances, np.nan)
    with np.errstate(invalid="ignore"):
        table = summarise(variances / variances.sum(1, keepdims=True), pd.Index(list(parts), name="part", dtype="str"))
        among = own / np.nansum(own, 1, keepdims=True)
    return table.assign(among_effects=among.mean(0), sd=np.sqrt(variances).mean(0))
