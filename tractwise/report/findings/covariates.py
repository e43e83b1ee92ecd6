"""What each covariate does, in a sentence."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.report.document import figure
from tractwise.report.findings.changes import Change, Comparison, Terms

_QUANTILES = (0.5, 0.025, 0.975)
_SETTLING = 300  # periods for which a season is run before it is read
_VAST = 14  # a log ratio beyond which the figure means nothing: about a million times


class Wording(NamedTuple):
    """How a change in the linear predictor is told."""

    subject: str  # what changes, such as "the rate of deaths"
    more: str = "more"
    less: str = "less"
    is_ratio: bool = True


@dataclass(frozen=True, eq=False)
class Slopes:
    """What a fit says of its coefficients."""

    terms: Callable[[], Terms]  # which evaluates the formula
    table: pd.DataFrame  # by term: estimate, se, lower, upper and perhaps median
    wording: Wording
    covariance: Floats | None = None  # this or the draws give the interval of a change that moves several terms
    draws: Floats | None = None  # by draw and term
    curves: Mapping[str, Callable[[Floats], Floats]] = field(default_factory=dict)  # a term's smooth, by draw and value
    multiplier: Floats | float = 1.0  # of every change; by draw if it is uncertain
    remarks: Sequence[str] = ()
    carried: Callable[[Floats], Floats] | None = None  # from terms by period, to all that they add by draw and period


def sentences(slopes: Slopes) -> list[tuple[str, str]]:
    """Each change, and what follows from it."""
    try:
        terms = slopes.terms()
    except InputError:  # as in an old file that does not keep its categories' coding
        return list(_by_term(slopes, [term for term in slopes.table.index if term != "Intercept"]))
    found: list[tuple[str, str]] = []
    for column in terms.formula.fixed_columns:
        try:
            found += [line for own in terms.comparisons(column) for line in _compared(slopes, own)]
        except InputError:  # as when a spline of the neighbours' mean cannot reach an area's own values
            own = zip(terms.fitted.terms, terms.fitted.sources, strict=True)
            found += _by_term(slopes, [term for term, sources in own if column in sources])
    return list(dict.fromkeys(found + _season(slopes, terms)))


def _season(slopes: Slopes, terms: Terms) -> list[tuple[str, str]]:
    """Where periods carry over, the swing that is seen is larger than the terms' own, and comes later."""
    labels, rows = terms.seasons(_SETTLING * bool(slopes.carried))
    if not labels:
        return []
    if not slopes.carried:
        return _compared(slopes, Comparison([Change("", rows[0], own) for own in rows[1:]], ("The season of", labels)))
    draws = slopes.carried(rows)[:, -len(labels) :]
    words, low, high = _extremes("The season of", labels, np.median(draws, axis=0))
    return [(words, _told(np.quantile(draws[:, high] - draws[:, low], _QUANTILES), slopes.wording))]


def _extremes(column: str, levels: list[str], heights: Floats) -> tuple[str, int, int]:
    low, high = int(heights.argmin()), int(heights.argmax())
    return f"{column} {levels[high]}, against {levels[low]} (the highest and the lowest of {len(levels):,})", low, high


def _by_term(slopes: Slopes, terms: list[str]) -> Iterator[tuple[str, str]]:
    for term in terms:
        unit = (slopes.table.index == term).astype(float)
        yield f"1 unit more of the term {term}", _told(_effect(slopes, Change("", 0 * unit, unit)), slopes.wording)


def _compared(slopes: Slopes, comparison: Comparison) -> list[tuple[str, str]]:
    changes = comparison.changes
    if comparison.among is None:
        return [(change.words, _told(_effect(slopes, change), slopes.wording)) for change in changes]
    (column, levels), terms = comparison.among, np.array([changes[0].before, *(change.after for change in changes)])
    words, low, high = _extremes(column, levels, terms @ slopes.table["estimate"].to_numpy()[: terms.shape[1]])
    return [(words, _told(_effect(slopes, Change("", terms[low], terms[high])), slopes.wording))]


def _effect(slopes: Slopes, change: Change) -> Floats:
    """The estimate and its 95% interval, on the scale of the linear predictor."""
    moves = change.after - change.before
    moved = np.flatnonzero(~(np.abs(moves) <= 1e-12 * np.abs(change.after)))
    rows = slopes.table.iloc[moved]
    if not np.isfinite([*moves, *rows["se"]]).all():
        return np.full(3, np.nan)
    curves = {j: slopes.curves[term] for j, term in zip(moved, rows.index, strict=True) if term in slopes.curves}
    if len(moved) == 1 and not curves and np.ndim(slopes.multiplier) == 0:  # then it agrees with the table
        centre = rows.get("median", rows["estimate"])
        own = np.concatenate([centre, rows["lower"], rows["upper"]]) * moves[moved] * slopes.multiplier
        return np.array([own[0], *np.sort(own[1:])])
    if slopes.draws is None:
        assert slopes.covariance is not None
        with np.errstate(invalid="ignore"):  # a spatial covariance can give a negative variance
            se = np.sqrt(moves[moved] @ slopes.covariance[np.ix_(moved, moved)] @ moves[moved])
        margin = se * ((rows["upper"] - rows["estimate"]) / rows["se"]).to_numpy().max(initial=0)  # Student's t
        return (moves[moved] @ rows["estimate"].to_numpy() + np.array([0, -margin, margin])) * slopes.multiplier
    draws = slopes.draws[:, moved] @ moves[moved]
    for j, curve in curves.items():
        draws = draws + curve(np.array([change.before[j], change.after[j]])) @ [-1, 1]
    return np.quantile(draws * slopes.multiplier, _QUANTILES)


def _told(effect: Floats, wording: Wording) -> str:
    centre, lower, upper = effect
    if not np.isfinite(effect).all() or (wording.is_ratio and np.abs(effect).max() > _VAST):
        return "the data cannot tell how much this matters."
    if lower == upper == 0:
        return "none, since the formula allows none."
    if wording.is_ratio and centre > np.log(2) and lower > 0:
        centre, lower, upper = (_two_digits(ratio) for ratio in np.exp(effect))
        return f"{centre} times as {'much' if wording.more == 'more' else 'high'}, from {lower} to {upper}."

    decimals = max(1 - int(np.floor(np.log10(upper - lower or abs(centre)))), 0)

    def size(value: float) -> str:
        if wording.is_ratio:
            return f"{_two_digits(100 * abs(np.expm1(value)))}%"
        return f"{abs(value):,.{decimals}f}" if decimals < 7 else figure(abs(value))

    def signed(value: float) -> str:
        return f"{size(value)} {wording.more if value >= 0 else wording.less}"

    if lower <= 0 <= upper:
        return f"no clear change, from {signed(lower)} to {signed(upper)}."
    return f"{signed(centre)}, from {' to '.join(size(end) for end in sorted((lower, upper), key=abs))}."


def _two_digits(value: float) -> str:
    """Nothing that is short of 100% is rounded up to it."""
    return "99.9" if 99.9 < value < 100 else figure(value, 3 if 99 < value < 100 else 1 if value < 1 else 2)
