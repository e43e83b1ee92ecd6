"""The rules by which `tw.diagnose` recommends a model. docs/diagnose.md lists them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tractwise.arrays import Floats
from tractwise.diagnostics.skewness import skewness
from tractwise.models.common.inputs import Inputs
from tractwise.models.regression.spec.checks import cautions_of
from tractwise.models.regression.spec.priors import Priors
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.statistics import pearson_residuals
from tractwise.report.document import p_value
from tractwise.weights.neighbours import Neighbours

_LEVEL = 0.05
_FEW_AREAS = 100
_FEWEST_PERMUTATIONS = 39  # whose least two-sided p is the level


class Choice(NamedTuple):
    options: dict[str, Any]
    reason: str
    residuals: Floats  # Pearson's, of the observed rows, without area effects


class _Trial(NamedTuple):
    log_likelihood: float
    residuals: Floats


def choose_family(inputs: Inputs, has_trials: bool) -> Choice:
    choice = _by_outcome(inputs, has_trials)
    cautions = cautions_of(_plain(inputs, choice.options["family"]))
    return choice._replace(reason=" ".join([*cautions, choice.reason]))


def _by_outcome(inputs: Inputs, has_trials: bool) -> Choice:
    y, sized = inputs.design.y[inputs.design.observed], inputs.size_column is not None
    if has_trials or (not sized and set(y) == {0, 1}):
        return _for_proportions(inputs)
    if (y >= 0).all() and (y % 1 == 0).all():
        return _for_counts(inputs, y)
    is_skewed = skewness(y)["z"] > 1.96
    if sized or (is_skewed and (y >= 0).all()):
        reason = (
            f"The outcome is an amount {'with an exposure' if sized else 'that is skewed'}, but not a count. "
            "A sampled fit's errors then depend on its unit: choose one in which the amounts are large."
        )
        return Choice(
            {"family": "poisson_gamma", "continuous": True},
            reason,
            _try(inputs, "poisson_gamma", "continuous").residuals,
        )
    shape = "It is skewed, so consider transforming it." if is_skewed else "It is not skewed to the right."
    return Choice({"family": "normal"}, f"The outcome is not a count. {shape}", _try(inputs, "normal").residuals)


def choose_spatial(tests: pd.DataFrame, neighbours: Neighbours | None, permutations: int) -> tuple[str | None, str]:
    if neighbours is None:
        return None, "Pass weights to learn whether it needs area effects."
    test = tests.loc["residuals", "moran"]
    if np.isnan(test["p"]):
        return None, "These weights and residuals allow no test of spatial autocorrelation."
    figures = f"Moran's I {test['value']:.3f}, {_p(test['p'])}"
    if permutations < _FEWEST_PERMUTATIONS:
        return None, (
            f"With {permutations} permutations the test of neighbours' residuals cannot reject at 5% ({figures}), so "
            f"it does not say whether area effects are needed. Use at least {_FEWEST_PERMUTATIONS}."
        )
    if test["p"] > _LEVEL or test["z"] < 0:
        return None, f"Neighbours' residuals are not alike ({figures}), so it needs no area effects."
    reason = f"Neighbours' residuals are alike ({figures}), which calls for area effects"
    return ("car", f"{reason}.") if neighbours.symmetric else ("sar", f"{reason}; only SAR takes asymmetric weights.")


def _for_proportions(inputs: Inputs) -> Choice:
    design, residuals = inputs.design, _try(inputs, "binomial").residuals
    if (design.size <= 1).all():
        return Choice({"family": "binomial"}, "The outcome is 0 or 1.", residuals)
    chi2, freedom = residuals @ residuals, len(residuals) - len(design.terms)
    figures = f"adjusted Pearson chi-square {chi2 / freedom:.2f}, {_p(p := chdtrc(freedom, chi2))}"
    if p > _LEVEL:
        return Choice({"family": "binomial"}, f"The proportions vary no more than a binomial's ({figures}).", residuals)
    reason = f"The proportions vary more than a binomial's ({figures})."
    return Choice({"family": "binomial", "independent_error": True}, reason, residuals)


def _for_counts(inputs: Inputs, y: Floats) -> Choice:
    plain, mixed = _try(inputs, "poisson"), _try(inputs, "poisson_gamma")
    ratio = max(2 * (mixed.log_likelihood - plain.log_likelihood), 0)
    figures = f"likelihood ratio {ratio:,.1f}, {_p(p := chdtrc(1, ratio) / 2)}"
    if p > _LEVEL:
        return Choice(
            {"family": "poisson"},
            f"Given the terms, the counts vary no more than a Poisson's ({figures}).",
            plain.residuals,
        )
    reason = f"Given the terms, the counts vary more than a Poisson's ({figures})."
    if len(y) < _FEW_AREAS and y.mean() < 1:
        reason += " They are few and low, where the Poisson-Gamma's dispersion is poorly estimated."
        return Choice({"family": "poisson_lognormal"}, reason, mixed.residuals)
    return Choice({"family": "poisson_gamma"}, reason, mixed.residuals)


def _plain(inputs: Inputs, family: str, variant: str | None = None) -> Specification:
    return Specification(inputs, family, None, Priors({}, False, {}), variant)


def _try(inputs: Inputs, family: str, variant: str | None = None) -> _Trial:
    spec = _plain(inputs, family, variant)
    spec.family.check(inputs.design, inputs.size_column)
    found, design = spec.maximise(), inputs.design.only_observed()
    residuals = pearson_residuals(spec, design.X @ found.beta, found.extra)
    # Rows that are fitted exactly keep a trace of the covariates, which a test would take for a pattern.
    residuals[np.abs(residuals) < (1e-3 if found.runaway.any() else 1e-12 * np.abs(design.y))] = 0
    return _Trial(spec.log_likelihood_at(found), residuals)


def _p(p: float) -> str:
    return f"p {p_value(p)}".replace("<", "< ") if p < 0.001 else f"p = {p_value(p)}"
