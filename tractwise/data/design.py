"""A model's outcome, sizes and terms as arrays, and whether its rows can tell the terms apart."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats
from tractwise.errors import InputError, counted, first_few

INTERCEPT = "Intercept"
_EXTREME = 1e100  # beyond this size, or its reciprocal, squares and their sums leave the range of a float


@dataclass(frozen=True)
class Design:
    ids: pd.Index
    outcome: str
    y: Floats  # NaN where it is missing
    size: Floats  # exposure or trials; ones if there is neither
    X: Floats
    terms: tuple[str, ...]

    @property
    def observed(self) -> Flags:
        """The rows that enter the likelihood."""
        return ~np.isnan(self.y) & (self.size > 0)

    def subset(self, keep: Flags) -> "Design":
        return replace(self, ids=self.ids[keep], y=self.y[keep], size=self.size[keep], X=self.X[keep])

    def only_observed(self) -> "Design":
        return self.subset(self.observed)


def check_rows(rows: int, terms: int) -> None:
    if rows < terms:
        raise InputError(
            f"The formula has {counted(terms, 'term')} but only {counted(rows, 'row')} to fit them. "
            "Remove terms, or merge categories."
        )


def check_identified(design: Design) -> None:
    """Refuse terms that the observed rows cannot tell apart."""
    X, terms = design.X[design.observed], np.array(design.terms)
    if len(X) == 0:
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
