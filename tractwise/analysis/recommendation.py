"""The rules by which `tw.diagnose` recommends a model. docs/diagnose.md lists them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tractwise.analysis.missing_terms import p_of_alike_strata, with_smooth
from tractwise.analysis.trial_fits import Trial, try_family, without_effects
from tractwise.arrays import Floats
from tractwise.diagnostics.skewness import skewness
from tractwise.models.common.inputs import Inputs
from tractwise.models.families.fractions import rate_of_counts
from tractwise.models.regression.spec.checks import cautions_of
from tractwise.report.document import p_value

_LEVEL, _STRICT_LEVEL = 0.05, 0.01
_FEW_AREAS = 100
_FEWEST_PERMUTATIONS = 39  # whose least two-sided p is the level
_FOR_OWN_TERMS = {"poisson_gamma": "poisson", "poisson_lognormal": "poisson"}


class Choice(NamedTuple):
    options: dict[str, Any]
    reason: str
    trial: Trial  # the fit without area effects whose residuals are tested

    def adding(self, reason: str, **options: Any) -> "Choice":
        return Choice(self.options | options, f"{self.reason} {reason}", self.trial)


def choose_family(inputs: Inputs, has_trials: bool) -> Choice:
    choice = _by_outcome(inputs, has_trials)
    cautions = cautions_of(without_effects(inputs, choice.options["family"]))
    return choice._replace(reason=" ".join([*cautions, choice.reason]))


def _by_outcome(inputs: Inputs, has_trials: bool) -> Choice:
    y, sized = inputs.design.y[inputs.design.observed], inputs.size_column is not None
    if has_trials or (not sized and not inputs.design.suppressed and set(y) == {0, 1}):
        return _for_proportions(inputs)
    if inputs.design.suppressed or ((y >= 0).all() and (y % 1 == 0).all()):
        return _for_counts(inputs, y)
    is_skewed = skewness(y)["z"] > 1.96
    if sized or (is_skewed and (y >= 0).all()):
        reason = (
            f"The outcome is an amount {'with an exposure' if sized else 'that is skewed'}, but not a count. "
            "A sampled fit's errors then depend on its unit: choose one in which the amounts are large."
        )
        if rate := rate_of_counts(inputs.design, inputs.size_column):
            reason = f"{rate} Give those counts as the outcome, and check again. As it stands: {reason}"
        trial = try_family(inputs, "poisson_gamma", "continuous")
        return Choice({"family": "poisson_gamma", "continuous": True}, reason, trial)
    shape = "It is skewed, so consider transforming it." if is_skewed else "It is not skewed to the right."
    return Choice({"family": "normal"}, f"The outcome is not a count. {shape}", try_family(inputs, "normal"))


def choose_spatial(choice: Choice, inputs: Inputs, tests: pd.DataFrame, permutations: int) -> Choice:
    if (neighbours := inputs.neighbours) is None:
        return choice.adding("Pass weights to learn whether it needs area effects.", spatial=None)
    test = tests.loc["residuals", "moran"]
    if np.isnan(test["p"]):
        return choice.adding("These weights and residuals allow no test of spatial autocorrelation.", spatial=None)
    figures = f"Moran's I {test['value']:.3f}, {_p(test['p'])}"
    if permutations < _FEWEST_PERMUTATIONS:
        reason = (
            f"With {permutations} permutations the test of neighbours' residuals cannot reject at 5% ({figures}), so "
            f"it does not say whether area effects are needed. Use at least {_FEWEST_PERMUTATIONS}."
        )
        return choice.adding(reason, spatial=None)
    if test["p"] > _LEVEL or test["z"] < 0:
        needless = "spatial effects" if inputs.strata else "area effects"
        return choice.adding(
            f"Neighbours' residuals are not alike ({figures}), so it needs no {needless}.", spatial=None
        )
    reason = f"Neighbours' residuals are alike ({figures}), which calls for area effects"
    if not neighbours.symmetric:
        return choice.adding(f"{reason}; only SAR takes asymmetric weights.", spatial="sar")
    if neighbours.is_dense or not _is_count(choice, inputs):
        return choice.adding(f"{reason}.", spatial="car")
    choice, family = choice.adding(f"{reason}.", spatial="bym2"), choice.options["family"]
    if inputs.strata or not (family in _FOR_OWN_TERMS or choice.options.pop("independent_error", False)):
        return choice
    reason = "BYM2 has an independent part that takes up the extra variation, so the family needs none of its own."
    return choice.adding(reason, family=_FOR_OWN_TERMS.get(family, family))


def choose_formula(choice: Choice, inputs: Inputs, formula: str, curved: dict[str, float]) -> tuple[Choice, str]:
    """With the terms that it lacks."""
    is_spatial = choice.options["spatial"] is not None
    for term, p in curved.items():
        choice = choice.adding(f"The effect of {term} is curved ({_p(p)}), which calls for s({term}).")
        formula = with_smooth(formula, term)
    area = str(inputs.id_column)
    has_none = inputs.strata and not is_spatial and area in inputs.table and area not in inputs.design.effect_terms
    if has_none and (p := p_of_alike_strata(inputs, choice.trial)) < _STRICT_LEVEL:
        choice = choice.adding(f"The rows of an area are alike ({_p(p)}), which calls for an intercept by area.")
        formula += f" + (1 | {area if area.isidentifier() else f'`{area}`'})"
        if choice.options["family"] in _FOR_OWN_TERMS:
            choice = choice.adding("That may take up the extra variation, so repeat the checks with the new formula.")
    return choice, formula


def doubting_pattern(choice: Choice, with_curves: pd.DataFrame) -> Choice:
    """A curve can pass for a pattern. The area effects stay, since lacking them costs more than having them idle."""
    test = with_curves.loc["residuals", "moran"]
    if test["p"] <= _LEVEL and test["z"] > 0:
        return choice
    return choice.adding(
        f"With that curve, neighbours' residuals are no longer alike (Moran's I {test['value']:.3f}, {_p(test['p'])}), "
        "so compare fits with and without area effects."
    )


def _is_count(choice: Choice, inputs: Inputs) -> bool:
    if choice.options["family"] == "binomial":
        return bool((inputs.design.size > 1).any())
    return choice.options["family"] != "normal" and "continuous" not in choice.options


def _for_proportions(inputs: Inputs) -> Choice:
    design, trial = inputs.design, try_family(inputs, "binomial")
    if (design.size <= 1).all():
        return Choice({"family": "binomial"}, "The outcome is 0 or 1.", trial)
    chi2, freedom = trial.residuals @ trial.residuals, len(trial.residuals) - len(design.terms)
    figures = f"adjusted Pearson chi-square {chi2 / freedom:.2f}, {_p(p := chdtrc(freedom, chi2))}"
    if p > _LEVEL:
        return Choice({"family": "binomial"}, f"The proportions vary no more than a binomial's ({figures}).", trial)
    reason = f"The proportions vary more than a binomial's ({figures})."
    return Choice({"family": "binomial", "independent_error": True}, reason, trial)


def _for_counts(inputs: Inputs, y: Floats) -> Choice:
    plain, mixed = try_family(inputs, "poisson"), try_family(inputs, "poisson_gamma")
    p, figures = _ratio(mixed, plain)
    if p > _LEVEL:
        reason = f"Given the terms, the counts vary no more than a Poisson's ({figures})."
        return Choice({"family": "poisson"}, reason, plain)
    choice = Choice(
        {"family": "poisson_gamma"}, f"Given the terms, the counts vary more than a Poisson's ({figures}).", mixed
    )
    if (y == 0).any() and (inflated := _with_excess_zeros(choice, inputs)):
        return inflated
    if len(mixed.outcomes) < _FEW_AREAS and mixed.outcomes.mean() < 1:
        reason = "They are few and low, where the Poisson-Gamma's dispersion is poorly estimated."
        return choice.adding(reason, family="poisson_lognormal")
    return choice


def _with_excess_zeros(choice: Choice, inputs: Inputs) -> Choice | None:
    mixed = try_family(inputs, "poisson_gamma", zero_inflated=True)
    p, figures = _ratio(mixed, choice.trial)
    if p > _STRICT_LEVEL:
        return None
    choice = choice.adding(f"They have more zeros than a Poisson-Gamma's ({figures}).", zero_inflated=True)
    p, figures = _ratio(mixed, plain := try_family(inputs, "poisson", zero_inflated=True))
    if p <= _LEVEL:
        return choice._replace(trial=mixed)
    reason = f"Those zeros account for the extra variation ({figures} for any more)."
    return choice._replace(trial=plain).adding(reason, family="poisson")


def _ratio(wider: Trial, narrower: Trial) -> tuple[float, str]:
    """The p of one more parameter, which lies at its bound in the narrower model; and the figures in words."""
    ratio = max(2 * (wider.log_likelihood - narrower.log_likelihood), 0)
    return (p := float(chdtrc(1, ratio)) / 2), f"likelihood ratio {ratio:,.1f}, {_p(p)}"


def _p(p: float) -> str:
    return f"p {p_value(p)}".replace("<", "< ") if p < 0.001 else f"p = {p_value(p)}"
