"""What a regression says about itself, and the parts of a fit's report that every method shares."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tractwise.data.design import INTERCEPT
from tractwise.diagnostics.convergence import LEAST_ESS, MOST_R_HAT
from tractwise.report.document import Section
from tractwise.report.tables import estimate_table
from tractwise.report.text import fact_lines, section_lines

if TYPE_CHECKING:
    from tractwise.models.inputs import Inputs
    from tractwise.models.specification import Specification
    from tractwise.results.regression import RegressionFit

DOUBT = "NOT CONVERGED: do not rely on these figures."


def describe_model(spec: "Specification") -> str:
    priors = [Section("Priors", lines=spec.prior_lines())] if spec.family.has_posterior else []
    sections = [Section("Model", lines=spec.equations()), *priors, *notes(spec)]
    blocks = [[spec.title, *fact_lines(model_facts(spec))], *map(section_lines, sections)]
    return "\n\n".join("\n".join(block) for block in blocks)


def sampled_verdict(faults: list[str], table: pd.DataFrame) -> str:
    if faults:
        return f"{DOUBT} {' '.join(faults)}"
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


def model_facts(spec: "Specification") -> dict[str, str]:
    size = spec.inputs.size_column
    return input_facts(spec.inputs) | ({str(spec.family.size_option).capitalize(): size} if size else {})


def ratios(fit: "RegressionFit") -> list[Section]:
    name, slopes = fit._spec.family.ratio, fit.coefficients.drop(index=INTERCEPT, errors="ignore")
    if name is None or slopes.empty:
        return []
    with np.errstate(over="ignore"):
        ratios = np.exp(slopes.assign(median=slopes.get("median", slopes["estimate"]))[["median", "lower", "upper"]])
    table = estimate_table(ratios.assign(se=ratios["median"] * slopes["se"]), ["median", "lower", "upper"])
    return [Section(f"{name}s, for one unit more of each term", table.rename(columns={"Median": name}))]


def parameters(fit: "RegressionFit", columns: Sequence[str]) -> list[Section]:
    if fit.parameters.empty:
        return []
    meanings = "; ".join(f"{unknown.name}: {unknown.meaning}" for unknown in fit._spec.unknowns)
    return [Section("Parameters", estimate_table(fit.parameters, columns), remarks=[f"{meanings}."])]


def model_and_priors(spec: "Specification") -> Section:
    return Section("Model and priors", lines=[*spec.equations(), *spec.prior_lines()])


def notes(spec: "Specification", *more: str) -> list[Section]:
    remarks = [*spec.inputs.notes, *filter(None, [spec.family.caveat]), *more]
    return [Section("Notes", remarks=remarks)] if remarks else []


def unused_weights(spec: "Specification") -> list[str]:
    unused = spec.inputs.neighbours and not spec.spatial and "spatial_lag" not in spec.inputs.formula
    return ["The weights went unused in the fit. Pass spatial='car' or 'sar' for area effects."] if unused else []
