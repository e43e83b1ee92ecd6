"""Backward elimination and forward selection, by the Wald test that the table of coefficients shows.

Where a coefficient runs away, its error grows faster and Wald's test sees nothing, so the likelihood ratio stands in.
A category's dummies move together, and an interaction is in the model only with its parts.
"""

import numbers
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from tractwise.errors import InputError, check_option
from tractwise.inference.ml import Maximum
from tractwise.models.regression.spec.checks import cautions_of
from tractwise.models.regression.spec.specification import Specification

_DEFAULT_P = 0.01
_LEVEL_OPTIONS = {"backward": "p_to_remove", "forward": "p_to_enter"}

type _Terms = frozenset[str]
type _Step = tuple[str, int, float, float]  # term, df, chi2, p


def checked_level(select: str | None, levels: dict[str, Any]) -> float:
    """The p at which terms move, from whichever of `levels` belongs to this selection."""
    check_option("select", select, [None, *_LEVEL_OPTIONS])
    for direction, option in _LEVEL_OPTIONS.items():
        if levels.get(option) is not None and direction != select:
            raise InputError(f"{option} needs select={direction!r}.")
    level = next((level for level in levels.values() if level is not None), _DEFAULT_P)
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(f"{_LEVEL_OPTIONS[str(select)]} must lie between 0 and 1, such as 0.01, not {level!r}.")
    return float(level)


def select_terms(spec: Specification, select: str | None, level: float) -> tuple[Specification, pd.DataFrame]:
    """The model that is left, and a row for each term that moved. Every model is fitted to the same rows."""
    if select is None:
        return spec, _as_table([])
    formula, steps = spec.inputs.parsed(), list[_Step]()
    factors = formula.terms
    if formula.with_terms([]).endswith("~ 0"):
        raise InputError(
            "Stepwise selection needs an intercept to fall back on. Remove '0 +' or '- 1' from the formula."
        )

    @cache
    def fitted(terms: _Terms) -> tuple[Specification, Callable[[], Maximum]]:
        model = spec.with_inputs(spec.inputs.with_formula(formula.with_terms([t for t in factors if t in terms])))
        return model, cache(model.maximise)

    def test(term: str, smaller: _Terms) -> _Step:
        (larger, maximum), (baseline, its_maximum) = fitted(smaller | {term}), fitted(smaller)
        if maximum().runaway.any():
            return term, *_likelihood_ratio(larger, maximum(), baseline, its_maximum())
        return term, *_wald(larger, maximum(), baseline)

    current = frozenset(factors if select == "backward" else ())
    while True:
        if select == "backward":
            free = [t for t in factors if t in current and not any(factors[t] < factors[other] for other in current)]
            moves = [step for t in free if (step := test(t, current - {t}))[3] > level]
        else:
            outside = [t for t in factors if t not in current]
            free = [t for t in outside if not any(factors[other] < factors[t] for other in outside)]
            moves = [step for t in free if (step := test(t, current))[3] < level]
        if not moves:
            left, stale = fitted(current)[0], cautions_of(spec)
            notes = [note for note in spec.inputs.notes if note not in stale]
            return left.with_notes([*notes, *cautions_of(left)]), _as_table(steps)
        # Where p has underflowed, the statistic tells the strong terms apart.
        steps.append((max if select == "backward" else min)(moves, key=lambda step: (step[3], -step[2] / step[1])))
        current ^= {steps[-1][0]}


def _wald(larger: Specification, maximum: Maximum, smaller: Specification) -> tuple[int, float, float]:
    """Test that the larger model's X beta lies in the span of the smaller's terms."""
    observed = larger.design.observed
    basis, triangle = np.linalg.qr(larger.design.X[observed])
    shared = smaller.design.X[observed]
    restrictions = np.linalg.qr(basis.T @ shared, mode="complete")[0][:, shared.shape[1] :].T @ triangle
    excess, count = restrictions @ maximum.beta, len(restrictions)
    chi2 = float(excess @ np.linalg.solve(restrictions @ maximum.covariance @ restrictions.T, excess))
    return (
        count,
        chi2,
        chdtrc(count, chi2) if np.isinf(maximum.freedom) else fdtrc(count, maximum.freedom, chi2 / count),
    )


def _likelihood_ratio(
    larger: Specification, maximum: Maximum, smaller: Specification, baseline: Maximum
) -> tuple[int, float, float]:
    gain = larger.log_likelihood_at(maximum) - smaller.log_likelihood_at(baseline)
    count, chi2 = len(maximum.beta) - len(baseline.beta), max(2 * gain, 0.0) / max(maximum.dispersion, 1e-12)
    return count, chi2, chdtrc(count, chi2)


def _as_table(steps: list[_Step]) -> pd.DataFrame:
    table = pd.DataFrame(steps, columns=["term", "df", "chi2", "p"])
    return table.astype({"term": "str", "df": int, "chi2": float, "p": float}).set_index("term")
