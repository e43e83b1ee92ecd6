"""The quick fits without area effects from which `tw.diagnose` takes its residuals and likelihood ratios.

A plain model is fitted by maximum likelihood. Suppressed counts, structural zeros and effect terms need `quick_fit`.
"""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.models.common.inputs import Inputs
from tractwise.models.families import family_of
from tractwise.models.families.quick_fit import penalised_maximum
from tractwise.models.families.rows import filled_outcomes
from tractwise.models.regression.spec.priors import Priors
from tractwise.models.regression.spec.specification import Specification

_STEP = 1e-3


class Trial(NamedTuple):
    """Its arrays are of the informative rows."""

    log_likelihood: float
    outcomes: Floats  # with each suppressed count at its mean given its range
    residuals: Floats  # Pearson's
    spreads: Floats  # the outcomes' standard deviations
    reaches: Floats  # by how many of those a unit of eta moves the mean


def without_effects(inputs: Inputs, family: str, variant: str | None = None) -> Specification:
    return Specification(inputs, family, None, Priors({}, False, {}), variant)


def try_family(inputs: Inputs, name: str, variant: str | None = None, zero_inflated: bool = False) -> Trial:
    family, design = family_of(name, variant, zero_inflated), inputs.design
    family.check(design, inputs.size_column)
    rows, runs_away = design.informative, False
    if zero_inflated or design.effect_terms or design.censored.any():
        eta, extra, value = penalised_maximum(family, design.subset(rows))
    else:
        found = (spec := without_effects(inputs, name, variant)).maximise()
        eta, extra, value = design.X[rows] @ found.beta, found.extra, spec.log_likelihood_at(found)
        runs_away = bool(found.runaway.any())
    y, size = filled_outcomes(family, design, eta, extra), design.size[rows]
    mean, moved = (size * family.rate(at, extra) for at in (eta, eta + _STEP))
    spreads = np.sqrt(family.variance(mean, size, extra))
    residuals, reaches = (
        np.divide(gap, spreads, out=np.zeros(len(y)), where=spreads > 0) for gap in (y - mean, (moved - mean) / _STEP)
    )
    # Rows that are fitted exactly keep a trace of the covariates, which a test would take for a pattern.
    residuals[np.abs(residuals) < (1e-3 if runs_away else 1e-12 * np.abs(y))] = 0
    return Trial(value, y, residuals, spreads, reaches)
