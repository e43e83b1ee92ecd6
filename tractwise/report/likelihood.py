"""The report of a regression that was fitted by maximum likelihood."""

import math
from typing import TYPE_CHECKING

from tractwise.report import measures, regression
from tractwise.report.document import Report, Section, p_value
from tractwise.report.heading import fit_report
from tractwise.report.tables import estimate_table, written

if TYPE_CHECKING:
    from tractwise.results.regression.likelihood import LikelihoodFit

_AT_BOUND = (
    "Converged, with the dispersion at its bound: the outcomes vary no more than a Poisson's, so psi is infinite "
    "and the estimates are those of family='poisson'."
)


def likelihood_report(fit: "LikelihoodFit", full: bool) -> Report:
    spec, found = fit._spec, fit._maximum
    table = estimate_table(fit.coefficients, ("estimate", "se", "lower", "upper", "z", "p"))
    sections = [
        Section("Coefficients", table if math.isinf(found.freedom) else table.rename(columns={"z": "t"})),
        *regression.ratios(fit),
        *regression.impacts(fit),
        *([] if found.at_bound else regression.parameters(fit, ("estimate", "se", "lower", "upper"))),
        measures.headlines(fit.statistics, full),
        *_steps(fit),
        *(measures.details(fit) if full else []),
        Section("Model", lines=regression.equations(spec)),
        *regression.notes(spec, *regression.unused_weights(spec)),
    ]
    success = _AT_BOUND if found.at_bound else "Converged to the maximum of the likelihood."
    facts = regression.model_facts(spec) | {"Method": "maximum likelihood, in which no prior plays a part"}
    return fit_report(fit, spec.title, success, facts, sections)


def _steps(fit: "LikelihoodFit") -> list[Section]:
    if fit._selection is None:
        return []
    title = f"Terms moved by {fit._selection}, in order"
    if fit.steps.empty:
        return [Section(title, remarks=["None."])]
    table = written(fit.steps, {"df": ("df", str), "chi2": ("Chi-square", "{:.2f}".format), "p": ("p", p_value)})
    caution = "The errors and p-values above do not allow for the selection, so they overstate the evidence."
    test = "The test is Wald's, or the likelihood ratio where the larger model has no finite maximum."
    return [Section(title, table, remarks=[test, caution])]
