"""What a regression with a lagged outcome expects of each area, and the impacts of its terms.

The expectation is linear in beta and smooth in rho, so it is worked out at a few values of rho and interpolated.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tractwise.arrays import Floats, Integers
from tractwise.data.design import INTERCEPT, Design
from tractwise.inference.lag.likelihood import Likelihood
from tractwise.inference.lag.process import Process, nodes_for
from tractwise.models.common.new_rows import NewRows
from tractwise.models.common.summaries import summarise
from tractwise.models.effects.new_areas import completed
from tractwise.models.regression.summaries.areas import AreaDraws
from tractwise.weights.neighbours import Neighbours

_IMPACTS = ("direct", "indirect", "total")


@dataclass(frozen=True)
class LagDraws(AreaDraws):
    rho: Floats
    expected: Callable[[float], Floats]  # at this rho, by row: a constant, and then what multiplies each coefficient
    spread: Callable[[float], Floats]  # and the outcome's sd about that, in units of sigma

    def _taken(self, draws: slice | Integers) -> "LagDraws":
        return replace(self, beta=self.beta[draws], extra=self.extra[draws], rho=self.rho[draws])

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        nodes, weights = nodes_for(self.rho)
        return _multipliers(weights, self.beta), np.hstack([self.expected(rho) for rho in nodes])

    @cached_property
    def _spreads(self) -> tuple[Floats, Floats]:
        nodes, weights = nodes_for(self.rho)
        return weights, np.array([self.spread(rho) for rho in nodes])

    def _eta(self, rows: Integers) -> Floats:
        return self._factors[0] @ self._factors[1][rows].T

    def _extra(self, rows: Integers) -> Floats:
        return self.extra * (self._spreads[0] @ self._spreads[1][:, rows])


def linear_forms(y: Floats, X: Floats) -> tuple[Floats, Floats]:
    """y and X beta, in the columns of `LagDraws.expected`."""
    return np.column_stack([y, np.zeros(X.shape)]), np.column_stack([np.zeros(len(y)), X])


def of_new_rows(areas: LagDraws, process: Process, own: Neighbours, new: NewRows, X: Floats) -> LagDraws:
    """`X` holds the terms of the fitted areas and then of the new ones, as the new data leave them.

    The fitted areas keep their errors, so a change in their terms spreads as the impacts say. The new areas are
    then blanks on the larger map.
    """
    assert new.neighbours is not None
    fitted, added = len(own), len(X) - len(own)
    (y, before), after = linear_forms(areas.design.y, areas.design.X), linear_forms(np.zeros(len(X)), X)[1]
    joint = Process(completed(new.neighbours, own).standardised, np.append(process.blank, np.ones(added, bool)))

    def expected(rho: float) -> Floats:
        change = after[:fitted] - before
        moved = y + process.solve(rho, change) if change.any() else y
        found = process.expected(rho, moved, after[:fitted])
        if added:
            found = np.vstack([found, joint.filled(rho, np.vstack([moved, after[fitted:]]), after)[fitted:]])
        return found[new.places]

    def spread(rho: float) -> Floats:
        return np.append(process.spread(rho), joint.spread(rho)[fitted:] if added else [])[new.places]

    return replace(areas, design=new.design, expected=expected, spread=spread)


def left_out_laws(process: Process, design: Design, draws: dict[str, Floats], rows: Integers) -> tuple[Floats, Floats]:
    """By draw, the mean and sd of these rows' outcomes, each given the design's others (Bürkner et al. 2021)."""
    (nodes, weights), forms = nodes_for(draws["rho"]), linear_forms(design.y, design.X)
    tables, spreads = zip(*([part[rows] for part in process.left_out(rho, *forms)] for rho in nodes), strict=True)
    return _multipliers(weights, draws["beta"]) @ np.hstack(tables).T, draws["sigma"] * (weights @ np.array(spreads))


def impacts(likelihood: Likelihood, terms: tuple[str, ...], beta: Floats, rho: Floats) -> pd.DataFrame:
    """By term, from draws (LeSage and Pace 2009). A term's spatial_lag() counts towards the term itself."""
    process, determinant, size = likelihood.process, likelihood.determinant, len(likelihood.X)
    # The mean diagonal and the mean row sum of A^-1, and of A^-1 times the weights of spatial_lag().
    own = np.array([1 - rho * determinant(rho, 1) / size, 1 / (1 - rho)])
    reach = own[1]
    if process.islands.any() and any(map(_lagged, terms)):
        nodes, weights = nodes_for(rho)
        reach = weights @ np.array([process.solve(node, np.where(process.islands, 0.0, 1.0)).mean() for node in nodes])
    lagged = np.array([-determinant.of_links(rho, 1) / size, reach])
    found: dict[str, Floats] = {}
    for term, slope in zip(terms, beta.T, strict=True):
        name = _lagged(term) or term
        found[name] = found.get(name, 0) + slope * (own if name == term else lagged)
    found.pop(INTERCEPT, None)
    draws = np.reshape([(direct, total - direct, total) for direct, total in found.values()], (-1, len(rho))).T
    index = pd.MultiIndex.from_product([list(found), _IMPACTS], names=["term", "impact"])
    return summarise(draws, index, np.ones(len(index), bool))  # 1 / (1 - rho) has a long tail


def _multipliers(weights: Floats, beta: Floats) -> Floats:
    """By draw, what multiplies the columns of `LagDraws.expected` at one node of rho after another."""
    coefficients = np.column_stack([np.ones(len(weights)), beta])
    return (weights[..., None] * coefficients[:, None]).reshape(len(weights), -1)


def _lagged(term: str) -> str | None:
    """x, if the term is spatial_lag(x)."""
    found = re.fullmatch(r"spatial_lag\(([^:]*)\)", term)
    return found[1].strip("`") if found else None
