"""For each covariate, a change that is easy to picture, and how it moves the model's terms.

The formula itself is evaluated before and after, so any transform is right. How the terms move chooses the change: a
round step if they move in a line, a percentage if they move as a logarithm, and otherwise two of the data's own values.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.columns import as_floats, holds_numbers
from tractwise.data.formulas.formula import Formula, Matrix
from tractwise.data.ids import key
from tractwise.data.periods.calendar import Calendar
from tractwise.data.periods.seasons import Seasons
from tractwise.errors import InputError
from tractwise.report.plots.canvas import number

# A change is made in one of these at a time, so within a term each can stand for its own argument.
_ELSEWHERE = {"spatial_lag": "in the neighbouring areas", "area_mean": "on average over time", "lag": ""}
_FEW_LEVELS = 5
_PERCENT = re.compile(r"pct|percent|%", re.IGNORECASE)


class Change(NamedTuple):
    words: str
    before: Floats  # the terms, with zeros for those that take no part
    after: Floats


class Comparison(NamedTuple):
    changes: list[Change]
    among: tuple[str, list[str]] | None = None  # a column with too many levels to list, and each change's level


@dataclass(frozen=True, eq=False)
class Terms:
    formula: Formula
    table: pd.DataFrame
    fitted: Matrix  # whose coding is kept
    terms: Sequence[str]  # of the coefficients, which end with any indicators of blanks
    calendar: Calendar | None
    curved: Sequence[str] = ()  # the terms that have a smooth

    def __post_init__(self) -> None:
        if tuple(self.terms[: len(self.fitted.terms)]) != self.fitted.terms:
            raise InputError("The formula no longer gives the terms that were fitted.")

    def seasons(self, earlier: int = 0) -> tuple[list[str], Floats]:
        """The latest year's periods, or all if they do not tell the year; and none if the formula has no season.

        With them come the seasonal terms in each, after those of so many `earlier` periods.
        """
        if self.calendar is None or not self._seasonal.any():
            return [], np.zeros((0, len(self.fitted.terms)))
        labels = list(self.calendar.labels.astype(str)[-round(self.calendar.per_year or len(self.calendar)) :])
        positions = np.arange(len(self.calendar) - len(labels) - earlier, len(self.calendar))
        return labels, self._terms({}, len(positions), positions) * self._seasonal

    def comparisons(self, column: str) -> Iterator[Comparison]:
        """One for each place where the column acts: in the area itself, among its neighbours, or in the past."""
        places = pd.Series([_place(term) for term in self.fitted.terms])[self._reading(column)]
        for place in places.unique():
            own = np.isin(np.arange(len(self.fitted.terms)), places.index[places == place])
            season = ", in the latest period's season" * bool((own & self._seasonal).any())
            for where, held in ((where + season, held) for where, held in self._settings(column, own)):
                words, values, among = self._changes(column, place, own, held)
                terms = self._at(column, values, held) * own
                pairs = zip(words, terms[::2], terms[1::2], strict=True)
                changes = [Change(text + where, before, after) for text, before, after in pairs]
                yield Comparison(changes, (f"{column}{place}{where}", among) if among else None)

    @property
    def _seasonal(self) -> Flags:
        return np.array(list(map(is_seasonal, self.fitted.terms)))

    def _reading(self, column: str) -> Flags:
        return np.array([column in sources for sources in self.fitted.sources])

    def _settings(self, column: str, own: Flags) -> list[tuple[str, dict[str, Any]]]:
        """In an interaction the answer depends on another column, so it is given at some values of that."""
        shared = frozenset().union(*(self.fitted.sources[j] for j in np.flatnonzero(own))) - {column}
        if not (others := [name for name in self.formula.fixed_columns if name in shared]):
            return [("", {})]
        other, typical = others[0], "".join(f" and {name} is {_shown(self._typical[name])}" for name in others[1:])
        if self._is_category(other):
            values = self._levels(other)
            values = values if len(values) <= 3 else [self._typical[other]]
        else:
            values = list(dict.fromkeys(self._round_quantiles(other, (0.25, 0.75))))
        return [(f", where {other} is {_shown(value)}{typical}", {other: value}) for value in values]

    def _changes(
        self, column: str, place: str, own: Flags, held: dict[str, Any]
    ) -> tuple[list[str], list[Any], list[str]]:
        """Their words, the column's values before and after each, and their levels if those are many."""
        if self._is_category(column):
            levels = self._levels(column)
            first = levels[int(np.abs(self._at(column, levels, held)[:, own]).sum(1).argmin())]
            others = [level for level in levels if level != first]
            words = [f"{column} {_shown(level)}, against {_shown(first)}{place and f',{place}'}" for level in others]
            among = [_shown(level) for level in (first, *others)] if len(levels) > _FEW_LEVELS else []
            return words, [value for level in others for value in (first, level)], among
        values = as_floats(self.table[column].dropna())
        (least, most), (low, high) = (values.min(), values.max()), np.quantile(values, (0.25, 0.75))
        bent = bool(set(self.curved) & {term for term, used in zip(self.fitted.terms, own, strict=True) if used})

        def is_even(spaced: Callable[..., Floats]) -> bool:
            moves = np.diff(self._at(column, list(spaced(least, most, 7)), held)[:, own], axis=0)
            return not bent and bool((np.ptp(moves, axis=0) <= 1e-8 * np.abs(moves).max(0)).all())

        if is_even(np.linspace):
            step = _round_step(min(high - low or values.std(), most - least))
            unit = "point" if _PERCENT.search(column) and most > 1 else "unit"
            return [f"{number(step)} {unit}{'s' * (step != 1)} more {column}{place}"], [least, least + step], []
        if least > 0 and is_even(np.geomspace):
            factor, more = (2, "Twice the") if high > 2 * low else (1.1, "10% more")
            return [f"{more} {column}{place}"], [least, least * factor], []
        shares = (0.1, 0.5, 0.9) if bent or own.sum() > 1 else (0.25, 0.75)
        few = len(distinct := np.unique(values)) <= _FEW_LEVELS
        stops = list(distinct if few else dict.fromkeys(self._round_quantiles(column, shares)))
        if not np.ptp(self._at(column, stops, held)[:, own], axis=0).any():  # as with a step that lies beyond them
            stops = [least, most]
        pairs = list(pairwise(stops))
        words = [f"{column}{place} at {_shown(after)}, against {_shown(before)}" for before, after in pairs]
        return words, [value for pair in pairs for value in pair], []

    def _at(self, column: str, values: list[Any], held: dict[str, Any]) -> Floats:
        """The terms of a typical row with each of these values."""
        return self._terms(
            {name: [value] * len(values) for name, value in held.items()} | {column: values}, len(values)
        )

    def _terms(self, given: dict[str, list[Any]], size: int, positions: Integers | None = None) -> Floats:
        """Of so many rows, which are typical but for the `given` columns. The default period is the last."""
        given = {name: [value] * size for name, value in self._typical.items()} | given
        kinds = {name: self.table[name].dtype if self._is_category(name) else float for name in given}
        rows = pd.DataFrame({name: pd.Series(own, dtype=kinds[name]) for name, own in given.items()}, range(size))
        functions: dict[str, Any] = dict.fromkeys(_ELSEWHERE, lambda values, *_, **__: as_floats(pd.Series(values)))
        last = np.full(size, len(self.calendar or [0]) - 1)
        functions["season"] = Seasons(self.calendar).at(last if positions is None else positions)
        return self.formula.matrix(rows, rows.index, functions, self.fitted).values

    @cached_property
    def _typical(self) -> dict[str, Any]:
        def typical(name: str) -> Any:
            if self._is_category(name):
                return self.table[name].value_counts().idxmax()
            return self._round_quantiles(name, (0.5,))[0]

        return {name: typical(name) for name in self.formula.fixed_columns}

    def _is_category(self, name: str) -> bool:
        coded = any(re.search(rf"\bC\(`?{re.escape(name)}`?[,)]", term) for term in self.fitted.terms)
        return coded or not holds_numbers(self.table[name]) or self.table[name].nunique() <= 2

    def _levels(self, name: str) -> list[Any]:
        levels = self.table[name].dropna().drop_duplicates()
        return list(levels.sort_values(key=lambda own: own if own.dtype != object else own.astype(str)))

    def _round_quantiles(self, name: str, shares: Sequence[float]) -> list[float]:
        """Within the data's range, and with no more digits than their spread deserves."""
        values = as_floats(self.table[name].dropna())
        found = np.quantile(values, shares, method="nearest")
        spread = np.ptp(np.quantile(values, (0.25, 0.75))) or np.ptp(values)
        rounded = np.round(found, -int(np.floor(np.log10(spread / 3))))
        return [float(value) for value in np.where((rounded < values.min()) | (rounded > values.max()), found, rounded)]


def is_seasonal(term: str) -> bool:
    return bool(re.search(r"\bseason\(", term))


def _place(term: str) -> str:
    words = [words for name, words in _ELSEWHERE.items() if words and re.search(rf"\b{name}\(", term)]
    return "".join(f" {own}" for own in words) + (_earlier(term) if re.search(r"\blag\(", term) else "")


def _earlier(term: str) -> str:
    """From each lag(x) or lag(x, k) in the term, whose arguments may hold brackets of their own."""
    periods = 0
    for call in re.finditer(r"\blag\(", term):
        depths = np.cumsum([(letter == "(") - (letter == ")") for letter in term[call.end() :]])
        given = re.search(r",\s*(?:periods\s*=\s*)?(\d+)$", term[call.end() : call.end() + int(np.argmin(depths >= 0))])
        periods += int(given[1]) if given else 1
    return " in the period before" if periods == 1 else f" {periods} periods before"


def _round_step(spread: float) -> float:
    """The power of ten, or five times one, that is nearest to it without going far beyond."""
    steps = 10 ** np.floor(np.log10(spread)) * np.array([1, 5, 10])
    return float(steps[steps <= 1.25 * spread][-1])


def _shown(value: Any) -> str:
    """A year has no comma, and a date no midnight."""
    if isinstance(value, float) and not (value.is_integer() and 0 <= value < 1e4):
        return number(value)
    return key(value).removesuffix(" 00:00:00")
