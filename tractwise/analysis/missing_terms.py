"""The terms that `tw.diagnose` adds to a formula: a smooth for a curved effect, and an intercept for each area."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.linalg import orth
from scipy.special import fdtrc, ndtr

from tractwise.analysis.trial_fits import Trial
from tractwise.arrays import Floats, Integers
from tractwise.data.design import EffectTerm
from tractwise.data.ids import keys
from tractwise.diagnostics.autocorrelation import clipped
from tractwise.models.common.inputs import Inputs
from tractwise.models.families.quick_fit import bends, fixed_columns
from tractwise.weights.partition import compact_blocks

_CURVE_LEVEL = 0.01  # for all the terms together
_FEWEST_VALUES, _FEWEST_AREAS = 10, 20
_BLOCKS = 16
_PLAIN = re.compile(r"(?:(?:np\.)?(?:log\w*|sqrt)\()?(`[^`]+`|[\w.]+)\)?")


def curved_terms(inputs: Inputs, trial: Trial, is_spatial: bool) -> dict[str, float]:
    """The p of each term whose effect is clearly not a line.

    It is a score test of a spline, with its variance taken between areas. Under a spatial pattern, which a covariate
    that is smooth over the map can follow by chance, the variance is taken between compact blocks of them.
    """
    design = inputs.design.subset(inputs.design.informative)
    smooth = {term.source for term in design.effect_terms.values() if term.kind == "s"}
    candidates = {
        term: values
        for term, values in zip(design.terms, design.X.T, strict=True)
        if (plain := _PLAIN.fullmatch(term)) and plain[1].strip("`") in inputs.table and term not in smooth
        if len(np.unique(values)) >= _FEWEST_VALUES
    }
    areas = inputs.design.places[inputs.design.informative]
    if not candidates or len(np.unique(areas)) < _FEWEST_AREAS:
        return {}
    if is_spatial and inputs.neighbours:
        counted = np.isin(np.arange(len(inputs.areas)), areas)
        areas = compact_blocks(inputs.neighbours, keys(inputs.areas).argsort(), counted, _BLOCKS)[areas]
    X, clusters = fixed_columns(design), np.unique(areas, return_inverse=True)[1]
    known = orth(X / np.linalg.norm(X, axis=0) * trial.reaches[:, None])
    residuals = trial.residuals - known @ (trial.residuals @ known)
    tests = {}
    for term, values in candidates.items():
        columns = orth(bends(values) * trial.reaches[:, None])
        directions, sizes, _ = np.linalg.svd(columns - known @ (known.T @ columns), full_matrices=False)
        tests[term] = _clustered_p(directions[:, sizes > 1e-6], residuals, clusters)
    return {term: p for term, p in tests.items() if p < _CURVE_LEVEL / len(tests)}


def _clustered_p(directions: Floats, residuals: Floats, clusters: Integers) -> float:
    """Hotelling's test of the residuals' slopes on orthonormal `directions`, by a jackknife over the clusters."""
    count, freedom = clusters.max() + 1, directions.shape[1]
    slopes = residuals @ directions
    scores, leverages = np.zeros((count, freedom, 1)), np.zeros((count, freedom, freedom))
    np.add.at(scores, clusters, (directions * (residuals - directions @ slopes)[:, None])[..., None])
    np.add.at(leverages, clusters, directions[:, :, None] * directions[:, None])
    changes = np.linalg.solve((1 + 1e-9) * np.eye(freedom) - leverages, scores)[..., 0]
    if not freedom or np.linalg.matrix_rank(changes) < freedom:
        return 1.0
    square = slopes @ np.linalg.solve(changes.T @ changes, slopes) * count / (count - 1)
    return float(fdtrc(freedom, count - freedom, square * (count - freedom) / (freedom * (count - 1))))


def p_of_alike_strata(inputs: Inputs, trial: Trial) -> float:
    """One-sided, from the products of the residuals within each area, against their variance under random signs."""
    areas, residuals = inputs.design.places[inputs.design.informative], clipped(trial.residuals)
    sums, squares, fourths = (np.bincount(areas, residuals**power) for power in (1, 2, 4))
    variance = 2 * np.sum(squares**2 - fourths)
    return float(ndtr(-np.sum(sums**2 - squares) / np.sqrt(variance))) if variance > 1e-9 * fourths.sum() else 1.0


def with_curves(inputs: Inputs, terms: Iterable[str]) -> Inputs:
    """For the trial fits: as if the formula had a smooth of each."""
    design = inputs.design
    smooths = {f"s({term})": EffectTerm("s", term, design.X[:, design.terms.index(term)]) for term in terms}
    return replace(inputs, design=replace(design, effect_terms={**design.effect_terms, **smooths}))


def with_smooth(formula: str, term: str) -> str:
    """The smooth takes the term's place if that stands on its own, and otherwise comes last."""
    for found in re.finditer(rf"[~+]\s*({re.escape(term)})\s*(?=\+|$)", formula):
        if (before := formula[: found.start(1)]).count("(") == before.count(")"):
            return f"{before}s({term}){formula[found.end(1) :]}"
    return f"{formula} + s({term})"
