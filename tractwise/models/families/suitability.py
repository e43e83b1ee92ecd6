"""Warnings that an outcome which the family can fit would be better served by another, which they name."""

import re
from dataclasses import replace

import numpy as np
from scipy.special import pdtrc

from tractwise.arrays import Floats
from tractwise.data.design import Design
from tractwise.errors import warn_of
from tractwise.inference.ranges import CountLaw
from tractwise.models.families.base import Family
from tractwise.models.families.binomial import BinomialWithError
from tractwise.models.families.poisson import Poisson, PoissonGamma
from tractwise.models.families.quick_fit import penalised_maximum
from tractwise.models.families.zero_inflated import ZeroInflated

_RATE_NAME = re.compile(r"(^|[^a-z])(rate|pct|percent(age)?|per[^a-z]?(capita|\d+k?))($|[^a-z])", re.I)
_MISSED = 7  # counts above 1 that a Poisson expects. It gives none once in a thousand.
_FEWEST_ZEROS, _ZEROS_FOR_A_ONE = 10, 2.5  # below either, no model is fitted to ask about them
_CLEAR_RATIO = 20  # of likelihoods: p is about 4 in a million
_MOST_ROWS, _MOST_TERMS = 2000, 50
_UNREPORTED = "If a zero means that nothing was reported, leave it blank."
_WITH_EXTRA_VARIATION = {"exposure": PoissonGamma(), "trials": BinomialWithError()}


def unsuited_to_regression(family: Family, design: Design, has_effects: bool) -> list[str]:
    """The notes, which are warnings too."""
    notes = _named_as_rate(family, design) + _only_zero_or_one(family, design, "Use")
    if family.law is None or isinstance(family, ZeroInflated) or not _has_many_zeros(design):
        return warn_of(notes)
    some, varied = _some_rows(design), _WITH_EXTRA_VARIATION[str(family.size_option)]
    if _ratio(ZeroInflated(varied), varied, some) > _CLEAR_RATIO:
        way_out = "If some rows could not have had events, pass zero_inflated=True."
        notes.append(f"{_zeros(design)} {varied.title} expects of these terms. {way_out} {_UNREPORTED}")
    elif family.law is CountLaw.POISSON and not (has_effects or family.unknowns(1.0)):
        is_clear = _ratio(varied, Poisson(), some) > _CLEAR_RATIO
        notes += [f"{_zeros(design)} Poisson expects of these terms. Use family='poisson_gamma'."] * is_clear
    return warn_of(notes)


def unsuited_to_panel(cells: Design, areas: int) -> list[str]:
    """`cells` has the periods end to end. Each area's and period's own level stands in for the panel's state."""
    family, varied = Poisson(), _WITH_EXTRA_VARIATION["exposure"]
    notes = _named_as_rate(family, cells) + _only_zero_or_one(family, cells, "Use tw.Regression with")
    y, size = (np.where(cells.observed, values, 0).reshape(-1, areas) for values in (cells.y, cells.size))
    for axis in (0, 1):
        size = size * y.sum(axis, keepdims=True) / size.sum(axis, keepdims=True).clip(1e-300)
    levelled = replace(cells, size=size.ravel(), X=np.ones((y.size, 1)), terms=("level",))
    if _has_many_zeros(levelled) and _ratio(ZeroInflated(varied), varied, _some_rows(levelled)) > _CLEAR_RATIO:
        way_out = "If some could not have had events, use tw.Regression with zero_inflated=True."
        notes.append(f"{_zeros(cells)} Poisson-Gamma expects of those areas and periods. {_UNREPORTED} {way_out}")
    return warn_of(notes)


def _named_as_rate(family: Family, design: Design) -> list[str]:
    if family.outcome_type is float or not (design.outcome.isidentifier() and _RATE_NAME.search(design.outcome)):
        return []
    return [
        f"{design.outcome} is named like a rate, and is fitted as a count of events. If it is a rounded rate, give its "
        f"count instead, and its denominator as {family.size_option}=."
    ]


def _only_zero_or_one(family: Family, design: Design, use: str) -> list[str]:
    y = design.y[design.observed]
    if family.size_option == "trials" or design.suppressed or not np.array_equal(np.unique(y), [0, 1]):
        return []
    if family.size_option and _expected_above_one(y) < _MISSED:  # as rare events are, by chance
        return []
    return [f"{design.outcome} is only ever 0 or 1, as a yes or no is. {use} family='binomial' for that."]


def _expected_above_one(y: Floats) -> float:
    """Under a Poisson with as many zeros and one mean. Means that differ would only give more."""
    return float(len(y) * pdtrc(1, -np.log1p(-y.mean())))


def _has_many_zeros(design: Design) -> bool:
    y = design.y[design.observed]
    zeros, ones = np.count_nonzero(y == 0), np.count_nonzero(y == 1) + design.censored.sum()
    is_quick = len(design.terms) <= _MOST_TERMS and np.count_nonzero(y > 1) >= _FEWEST_ZEROS
    return bool(is_quick and zeros >= max(_FEWEST_ZEROS, _ZEROS_FOR_A_ONE * ones))


def _some_rows(design: Design) -> Design:
    """Evenly through the order of the outcomes, so that the order of the rows plays no part."""
    order = np.lexsort([*design.X.T, design.size, design.y])
    order, keep = order[design.informative[order]], np.zeros(len(design.y), bool)
    keep[order[:: -(-len(order) // _MOST_ROWS)]] = True
    some = design.subset(keep)
    return replace(some, X=some.X[:, some.X.any(0)])


def _ratio(wider: Family, narrower: Family, design: Design) -> float:
    return 2 * (penalised_maximum(wider, design)[2] - penalised_maximum(narrower, design)[2])


def _zeros(design: Design) -> str:
    return f"{design.outcome} is zero in {np.mean(design.y[design.observed] == 0):.0%} of the rows, far more than a"
