"""What a GCE model, and its fit, say about themselves."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tractwise.errors import counted, first_few
from tractwise.models.common.findings import terms_of
from tractwise.models.common.fit import Fit, fit_report
from tractwise.models.common.inputs import input_facts
from tractwise.models.gce.estimate import Estimate
from tractwise.models.gce.specification import Specification
from tractwise.report.document import Report, Section, figure, notes_section, p_value
from tractwise.report.findings.covariates import Slopes, Wording
from tractwise.report.tables import estimate_table, statistics_table
from tractwise.report.text import description

_TITLE = "Generalised cross entropy regression"
_MOST_P = 0.01  # of Moran's I
_MOST_PULL = 0.7  # standard errors, beyond which a 95% interval covers under 90%
_COLUMNS = ("estimate", "se", "lower", "upper", "p")
_STATISTICS = {
    "dual": "Dual objective",
    "signal_entropy": "Signal entropy",
    "noise_entropy": "Noise entropy",
    "normalised_signal_entropy": "Normalised signal entropy",
    "normalised_noise_entropy": "Normalised noise entropy",
    "sse": "Sum of squared errors",
    "pseudo_r2": "Pseudo R-squared",
    "condition_number": "Condition number",
}


def describe_model(spec: Specification) -> str:
    return description(_TITLE, _facts(spec), _notes(spec))


def gce_report(fit: Fit, found: Estimate) -> Report:
    success = f"Converged. The dual reached its maximum in {counted(found.solution.steps, 'Newton step')}."
    facts = _facts(found.spec) | {"Covariance": str(found.chosen)}
    sections = [*_estimates(fit, found), _goodness(fit, found), *_notes(found.spec, *_unused_inputs(found))]
    if caution := " ".join(filter(None, [found.excess, found.separation, _correlation(found)])):
        return replace(fit_report(fit, _TITLE, f"{success} CAUTION: {caution}", facts, sections), trusted=False)
    return fit_report(fit, _TITLE, success, facts, sections)


def gce_slopes(spec: Specification, coefficients: pd.DataFrame, covariance: pd.DataFrame) -> Slopes:
    """A multiplier, times the support's span, is the log odds ratio of a trial's highest value against its lowest."""
    support, outcome = spec.supports.signal_support, spec.design.outcome
    subject = "the odds of an event in each trial"
    if len(support) > 2:
        subject = f"the odds that a trial's {outcome} is {max(support):g} and not {min(support):g}"
    wording, span = Wording(subject, "higher", "lower"), float(np.ptp(support))
    return Slopes(partial(terms_of, spec.inputs), coefficients, wording, covariance.to_numpy(), multiplier=span)


def signal_caveat(found: Estimate) -> str:
    caveat = "These figures are the signal, which shows only what the covariates imply."
    factor = found.rescale_factor
    return caveat + f" To match the observed total, multiply them by {figure(factor)}." * bool(abs(factor - 1) > 0.01)


def comparison_section(table: pd.DataFrame) -> Section:
    headings = {"signal_loss": "Signal loss", "noise_gain": "Noise gain", "net_gain": "H*"}
    headings["overall_gain"] = "H* against none"
    text = table[list(headings)].map("{:.4f}".format, na_action="ignore").rename(columns=headings)
    remark = (
        f"The measures select {table['selected'].idxmax()}. H* is not a test of spatial correlation: it also "
        "rewards a map on which some areas have many more neighbours than others."
    )
    text.insert(0, "Against", table["against"])
    return Section("Error structures", text.astype(object).fillna("-"), remarks=[remark])


def _facts(spec: Specification) -> dict[str, str]:
    supports, column = spec.supports, spec.inputs.size_column

    def listed(values: list[float] | list[str]) -> str:
        return f"({', '.join(value if isinstance(value, str) else f'{value:.4g}' for value in values)})"

    by_area = f", areas weighted by {supports.area_prior}" if supports.area_prior else ""
    return {
        **input_facts(spec.inputs),
        **({"Distance": str(spec.distances)} if spec.distances is not None else {}),
        "Errors": f"{spec.errors}: {spec.structure.meaning}",
        "Trials": column or f"{spec.design.size[0]:,.0f}",
        "Signal": f"support {listed(supports.signal_support)}, prior {listed(supports.signal_prior)}",
        "Noise": f"support {listed(supports.error_support)}, prior {listed(supports.error_prior)}{by_area}",
    }


def _estimates(fit: Fit, found: Estimate) -> list[Section]:
    """Both tables, each with a second standard error: the sandwich beside the inverse Hessian, or the reverse."""
    other = "sandwich" if found.chosen.kind == "hessian" else "hessian"
    uncertainty = found.uncertainty_by(found.chosen.other(other))

    def with_other(table: pd.DataFrame, errors: pd.Series) -> pd.DataFrame:
        return estimate_table(table, _COLUMNS).assign(**{f"{other.capitalize()} SE": [figure(se) for se in errors]})

    advice = "The inverse Hessian's errors are too small for overdispersed counts: prefer the sandwich if it is larger."
    sections = [
        Section(
            "Coefficients (Lagrange multipliers)",
            with_other(fit.coefficients, found.coefficients(uncertainty)["se"]),
            remarks=[advice] if other == "sandwich" else _pull(fit, found),
        )
    ]
    if len(effects := found.marginal_effects("mean", found.uncertainty)):
        lagged = (effects["effect"] == "total").any()
        remark = "spatial_lag() is the effect of the neighbours' mean, and total() adds the area's own."
        title = f"Marginal effects on {found.spec.design.outcome}, at the terms' means"
        table = with_other(effects, found.marginal_effects("mean", uncertainty)["se"])
        sections.append(Section(title, table, remarks=[remark] if lagged else []))
    return sections


def _correlation(found: Estimate) -> str:
    if found.asked.kind == "spatial":
        return ""
    test = found.residual_moran()
    if not (test.get("z", 0) > 0 and test["p"] < _MOST_P):
        return ""
    return (
        f"The residuals are spatially correlated (Moran's I {test['value']:.2f}, p {p_value(test['p'])}), so the "
        "standard errors may be too small. Use covariance='spatial'."
    )


def _pull(fit: Fit, found: Estimate) -> list[str]:
    if not found.chosen.corrected:
        return []
    pulls = (found.basis @ found.step_to_no_errors / fit.coefficients["se"]).abs()[found.slopes]
    if not len(far := pulls[pulls > _MOST_PULL]):
        return []
    return [
        f"The error term biases {first_few(far.index)} by up to {far.max():.1f} standard errors, and the intervals "
        "do not allow for that. To estimate an effect's size, use errors='none' or 'noisy'."
    ]


def _goodness(fit: Fit, found: Estimate) -> Section:
    values, remarks = fit.statistics, []
    if df := int(values["entropy_ratio_df"]):
        remarks.append(
            f"Entropy ratio of all the slopes: {figure(values['entropy_ratio'])} on {counted(df, 'degree')} of "
            f"freedom, p {p_value(values['entropy_ratio_p'])}."
        )
        if found.chosen.corrected:
            remarks[0] += f" Before Rao and Scott's correction it is {figure(found.ratio(found.null_dual))}."
    if abs(values["rescale_factor"] - 1) > 1e-3:
        remarks.append(
            f"The fitted total is {values['fitted_total']:,.1f} against {values['observed_total']:,.0f} observed. "
            "That is the estimator, not a fault: the errors make up the difference. With rare events and weighted "
            "errors it is about the number of trials, or a multiple of that where errors are shared. The rescaled "
            f"predictions are multiplied by {values['rescale_factor']:.3f}."
        )
    return Section("Fit", statistics_table(values, _STATISTICS), remarks=remarks)


def _unused_inputs(found: Estimate) -> list[str]:
    spec, cautions = found.spec, []
    if spec.structure.needs and found.posed.shared < 1e-3:
        cautions.append(
            "The links between areas carry almost no weight, so the errors are in effect heteroskedastic. "
            "Check the scale of the weights or distances."
        )
    spatial = found.asked.kind == "spatial"
    if spec.distances is not None and "distance" not in spec.structure.needs and not spatial:
        cautions.append("This fit does not use the distances.")
    used = "weights" in spec.structure.needs or "spatial_lag" in spec.inputs.formula
    if spec.inputs.neighbours and not used and not (spatial and spec.distances is None):
        cautions.append("This fit does not use the weights. errors='contiguity' would.")
    return cautions


def _notes(spec: Specification, *more: str) -> list[Section]:
    notes = [*spec.inputs.notes, *(spec.distances.notes if spec.distances is not None else ())]
    if np.ptp(spec.design.size[spec.seen]):
        notes.append("Trials that vary by area are an extension of Bhati's method. The noise is scaled by their mean.")
    if spec.structure.needs and not spec.design.observed.all():
        notes.append(
            f"Errors are shared among the fitted areas only, not {first_few(spec.design.ids[~spec.design.observed])}."
        )
    if spec.inputs.neighbours and "weights" in spec.structure.needs and (spec.inputs.neighbours.matrix.data != 1).any():
        notes.append("The weights are not all 1. They are used as they are, beside a weight of 1 on each area itself.")
    return notes_section([*notes, *more])
