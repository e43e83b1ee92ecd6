"""A model's outcome, sizes and terms as arrays, and whether its rows can tell the terms apart."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats, Integers
from tractwise.errors import InputError, counted, first_few

INTERCEPT = "Intercept"
_EXTREME = 1e100  # beyond this size, or its reciprocal, squares and their sums leave the range of a float


class Suppressed(NamedTuple):
    """The counts of which it is known only that they lie from `low` to `high`. Their y is NaN."""

    rows: Flags
    low: int
    high: int


class EffectTerm(NamedTuple):
    """A term of the formula that is a Gaussian effect, with its value in each row."""

    kind: str  # "group", "s" or "varying"
    source: str  # the group's name, or the name of the coefficient that is the term's linear part
    values: np.ndarray  # a group's levels as text, and otherwise numbers


@dataclass(frozen=True)
class Design:
    ids: pd.Index  # of the rows. Its levels are the area's id, and then any period and strata.
    outcome: str
    y: Floats  # NaN where it is missing
    size: Floats  # exposure or trials; ones if there is neither
    X: Floats
    terms: tuple[str, ...]
    effect_terms: Mapping[str, EffectTerm] = field(default_factory=dict)  # by name: "district", "s(income)"
    suppressed: Suppressed | None = None
    on_map: Integers | None = None  # each row's place among the areas, unless the rows are the areas
    in_time: Integers | None = None  # how many periods after the first each row lies, if it has a period
    absent: Flags | None = None  # the rows that the data lacked, which follow theirs

    @property
    def observed(self) -> Flags:
        """The rows whose outcome is known, and enters the likelihood."""
        return ~np.isnan(self.y) & (self.size > 0)

    @property
    def censored(self) -> Flags:
        """The rows that enter the likelihood as a range."""
        return self.suppressed.rows & (self.size > 0) if self.suppressed else np.zeros(len(self.y), bool)

    @property
    def informative(self) -> Flags:
        """The rows that enter the likelihood in either way."""
        return self.observed | self.censored

    @property
    def places(self) -> Integers:
        """Each row's place among the areas."""
        return np.arange(len(self.y)) if self.on_map is None else self.on_map

    @property
    def periods(self) -> Integers:
        """Each row's place among the periods."""
        return np.zeros(len(self.y), np.int64) if self.in_time is None else self.in_time

    def subset(self, keep: Flags) -> "Design":
        return replace(
            self,
            **{name: getattr(self, name)[keep] for name in ("ids", "y", "size", "X")},
            effect_terms={name: term._replace(values=term.values[keep]) for name, term in self.effect_terms.items()},
            suppressed=self.suppressed and self.suppressed._replace(rows=self.suppressed.rows[keep]),
            on_map=None if self.on_map is None else self.on_map[keep],
            in_time=None if self.in_time is None else self.in_time[keep],
            absent=None if self.absent is None else self.absent[keep],
        )

    def only_observed(self) -> "Design":
        return self.subset(self.observed)


def check_rows(rows: int, terms: int) -> None:
    if rows < terms:
        raise InputError(
            f"The formula has {counted(terms, 'term')} but only {counted(rows, 'row')} to fit them. "
            "Remove terms, or merge categories."
        )


def check_identified(design: Design) -> None:
    """Refuse terms that the informative rows cannot tell apart."""
    X, terms = design.X[design.informative], np.array(design.terms)
    if not design.observed.any():
        raise InputError(f"No row has an observed {design.outcome!r}, so there is nothing to fit.")
    check_rows(len(X), len(terms))
    largest = np.abs(X).max(0)
    sizes = np.append(largest, np.abs(design.y[design.observed]).max())
    for j in np.flatnonzero((sizes > _EXTREME) | ((sizes > 0) & (sizes < 1 / _EXTREME)))[:1]:
        raise InputError(
            f"{(*terms, design.outcome)[j]} has values of about {sizes[j]:.0e}, which is too extreme to compute with. "
            "Change its unit, and check for a code that stands for a missing value."
        )
    covariate = terms != INTERCEPT
    constant = covariate & (np.ptp(X, axis=0) <= 1e-13 * largest)
    if constant.any():
        raise InputError(
            f"The term {first_few(terms[constant])} is constant over the rows with an observed outcome. "
            "Remove it from the formula: the intercept plays that part."
            + " If its last digits matter, subtract its mean first."
            * bool(np.ptp(X[:, constant], axis=0).any())
        )
    centred = X if covariate.all() else X - covariate * X.mean(0)
    triangle = np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-7)[:1]:
        shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]))
        raise InputError(
            f"The term {terms[j]} is collinear with {first_few(terms[:j][shares > 1e-6], 10)}: it adds nothing "
            "to them. Remove one of these terms from the formula."
        )


def centring(terms: tuple[str, ...], means: Floats) -> Floats:
    """M such that X M has its covariates about their `means`, if there is an intercept to take those up."""
    mixing = np.eye(len(means))
    if INTERCEPT in terms:
        row = terms.index(INTERCEPT)
        mixing[row] = -means
        mixing[row, row] = 1
    return mixing


def spans(X: Floats, columns: Floats) -> bool:
    """Whether each of `columns` is a combination of X's."""
    basis = np.linalg.qr(X)[0]
    missed = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    return bool((missed <= 1e-8 * np.linalg.norm(columns, axis=0)).all())


def spans_constant(X: Floats) -> bool:
    return spans(X, np.ones((len(X), 1)))
