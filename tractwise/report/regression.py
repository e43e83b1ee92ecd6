"""What a regression, and its fit, say about themselves."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tractwise.data.design import INTERCEPT
from tractwise.diagnostics.convergence import LEAST_ESS, MOST_R_HAT
from tractwise.errors import counted, first_few
from tractwise.report.document import Report, Section
from tractwise.report.tables import estimate_table, statistics_table
from tractwise.report.text import fact_lines, section_lines

if TYPE_CHECKING:
    from tractwise.models.inputs import Inputs
    from tractwise.models.specification import Specification
    from tractwise.results.regression import RegressionFit

_STATISTICS = {
    "dic": "DIC",
    "effective_parameters": "Effective parameters",
    "log_likelihood": "Log likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "deviance": "Deviance",
    "pearson_chi2": "Pearson chi-square",
}
_METHODS = {"mcmc": "whitened MCMC", "nuts": "NUTS"}


def describe_model(spec: "Specification") -> str:
    sections = [
        Section("Model", lines=spec.equations()),
        Section("Priors", lines=spec.prior_lines()),
        *_notes(spec),
    ]
    blocks = [[spec.title, *fact_lines(_facts(spec))], *map(section_lines, sections)]
    return "\n\n".join("\n".join(block) for block in blocks)


def regression_report(fit: "RegressionFit") -> Report:
    spec, run = fit._spec, fit._run
    chains, draws = (fit.idata["posterior"].sizes[axis] for axis in ("chain", "draw"))
    thinned = f" (one in {run.thin} kept)" if run.thin > 1 else ""
    sampler = f"{_METHODS[run.method]}, {counted(chains, 'chain')} of {draws:,} draws{thinned}"
    facts = _facts(spec) | {"Sampler": f"{sampler} after {run.tune:,} of warm-up, seed {run.seed}"}
    columns = ("estimate", "se", "lower", "upper", "p", "ess", "r_hat")
    sections = [
        Section("Coefficients", estimate_table(fit.coefficients, columns)),
        *_ratios(fit),
        *_parameters(fit),
        _goodness(fit),
        Section("Model and priors", lines=[*spec.equations(), *spec.prior_lines()]),
        *_notes(spec, *_cautions(fit)),
    ]
    return Report(
        spec.title,
        fit.converged,
        sampled_verdict(fit._faults(), pd.concat([fit.coefficients, fit.parameters])),
        facts,
        sections,
    )


def sampled_verdict(faults: list[str], table: pd.DataFrame) -> str:
    if faults:
        return f"NOT CONVERGED: do not rely on these figures. {' '.join(faults)}"
    least = table[["ess", "ess_tail"]].min(axis=None)
    return (
        f"Converged. The largest R-hat is {table['r_hat'].max():.3f} (limit {MOST_R_HAT}) and the least "
        f"effective sample size is {least:,.0f} ({LEAST_ESS} needed)."
    )


def input_facts(inputs: "Inputs") -> dict[str, str]:
    design = inputs.design
    unfitted = "" if design.observed.all() else f", {design.observed.sum():,} of them fitted"
    facts = {"Formula": inputs.formula, "Areas": f"{len(design.y):,}{unfitted}"}
    return facts | ({"Weights": str(inputs.neighbours)} if inputs.neighbours else {})


def _facts(spec: "Specification") -> dict[str, str]:
    size = spec.inputs.size_column
    return input_facts(spec.inputs) | ({str(spec.family.size_option).capitalize(): size} if size else {})


def _ratios(fit: "RegressionFit") -> list[Section]:
    name, slopes = fit._spec.family.ratio, fit.coefficients.drop(index=INTERCEPT, errors="ignore")
    if name is None or slopes.empty:
        return []
    with np.errstate(over="ignore"):
        ratios = np.exp(slopes[["median", "lower", "upper"]])
    table = estimate_table(ratios.assign(se=ratios["median"] * slopes["se"]), ["median", "lower", "upper"])
    return [Section(f"{name}s, for one unit more of each term", table.rename(columns={"Median": name}))]


def _parameters(fit: "RegressionFit") -> list[Section]:
    if fit.parameters.empty:
        return []
    table = estimate_table(fit.parameters, ("estimate", "se", "lower", "median", "upper", "ess", "r_hat"))
    meanings = "; ".join(f"{unknown.name}: {unknown.meaning}" for unknown in fit._spec.unknowns)
    return [Section("Parameters", table, remarks=[f"{meanings}."])]


def _goodness(fit: "RegressionFit") -> Section:
    caveat = "AIC and BIC do not count the area effects, so they flatter a spatial model. Compare by DIC."
    return Section("Fit", statistics_table(fit.statistics, _STATISTICS), remarks=[caveat] if fit._spec.spatial else [])


def _cautions(fit: "RegressionFit") -> list[str]:
    spec, cautions = fit._spec, []
    if added := fit._run.added_terms:
        cautions.append(
            f"The graph had added terms ({first_few(added)}). The draws hold them; the checks and statistics do not."
        )
    if spec.inputs.neighbours and not spec.spatial and "spatial_lag" not in spec.inputs.formula:
        cautions.append("The weights went unused. Pass spatial='car' or 'sar' for area effects.")
    widths = {term: prior.parameters.get("sigma", np.inf) for term, prior in spec.priors.coefficients.items()}
    unlearned = fit.coefficients.index[fit.coefficients["se"] > pd.Series(widths) / 3]
    if len(unlearned := unlearned.drop(INTERCEPT, errors="ignore") if len(widths) > 1 else unlearned):
        cautions.append(f"The prior matters for {first_few(unlearned)}: the data narrow it less than threefold.")
    return cautions


def _notes(spec: "Specification", *more: str) -> list[Section]:
    notes = [*spec.inputs.notes, *more]
    return [Section("Notes", remarks=notes)] if notes else []
