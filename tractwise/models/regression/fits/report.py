"""What a regression says about itself, and the parts of a fit's report that every method shares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tractwise.data.design import INTERCEPT
from tractwise.errors import first_few
from tractwise.models.common.inputs import input_facts
from tractwise.models.regression.fits.base import RegressionFit
from tractwise.models.regression.spec.specification import Specification
from tractwise.report.document import Section, notes_section
from tractwise.report.tables import estimate_table
from tractwise.report.text import description

_IMPACTS = (
    "A change spreads through the lag, so read these and not the coefficients. The direct impact is on the area's own "
    "outcome, and the indirect one on all the other areas' together."
)
_LAG = "Fitted values, residuals and R-squared use the neighbours' observed outcomes, and so flatter the fit."
_OWN_NEIGHBOUR = "An island is its own neighbour in W, so that the outcome's origin changes only the intercept."
_LOW_RHO = 0.25
_NEGATIVE_RHO = (
    "rho piles up at 0, the least that its prior allows, so neighbours may be unlike each other. To allow that, pass "
    "priors={'rho': tw.Prior('Uniform', lower=-1, upper=1)}, or --negative-rho on the command line."
)


def describe_model(spec: Specification) -> str:
    priors = [Section("Priors", lines=_prior_lines(spec))] if spec.family.has_posterior else []
    sections = [Section("Model", lines=equations(spec)), *priors, *notes(spec)]
    return description(spec.title, model_facts(spec), sections)


def model_facts(spec: Specification) -> dict[str, str]:
    size = spec.inputs.size_column
    return input_facts(spec.inputs) | ({str(spec.family.size_option).capitalize(): size} if size else {})


def ratios(fit: RegressionFit) -> list[Section]:
    name, slopes = fit._spec.family.ratio, fit.coefficients.drop(index=INTERCEPT, errors="ignore")
    if name is None or slopes.empty:
        return []
    with np.errstate(over="ignore"):
        ratios = np.exp(slopes.assign(median=slopes.get("median", slopes["estimate"]))[["median", "lower", "upper"]])
    table = estimate_table(ratios.assign(se=ratios["median"] * slopes["se"]), ["median", "lower", "upper"])
    return [Section(f"{name}s, for one unit more of each term", table.rename(columns={"Median": name}))]


def impacts(fit: Any) -> list[Section]:
    if not fit._spec.lags_outcome or fit.impacts.empty:
        return []
    table = estimate_table(fit.impacts, ("estimate", "se", "lower", "upper"))
    table.index = [f"{term}, {impact}" for term, impact in table.index]
    return [Section("Impacts, for one unit more of each term", table, remarks=[_IMPACTS])]


def parameters(fit: RegressionFit, columns: Sequence[str], *remarks: str) -> list[Section]:
    if fit.parameters.empty:
        return []
    meanings = "; ".join(f"{unknown.name}: {unknown.meaning}" for unknown in fit._spec.unknowns)
    return [
        Section(
            "Parameters", estimate_table(fit.parameters, columns), remarks=[f"{meanings}.", *remarks, *_piled_up(fit)]
        )
    ]


def _piled_up(fit: RegressionFit) -> list[str]:
    """Advice, if rho's prior stops at zero and its posterior leans on that bound."""
    bounds = [fit._spec.parameter(unknown).prior.lower for unknown in fit._spec.unknowns if unknown.name == "rho"]
    if (idata := getattr(fit, "idata", None)) is None or bounds != [0]:
        return []
    rho = idata["posterior"]["rho"].to_numpy()
    # Of a flat posterior, a quarter lies below half the median. Of one that falls from zero, more does.
    leans = np.median(rho) < _LOW_RHO and np.mean(rho < np.median(rho) / 2) > 0.24
    return [_NEGATIVE_RHO] if leans else []


def model_and_priors(spec: Specification) -> Section:
    return Section("Model and priors", lines=[*equations(spec), *_prior_lines(spec)])


def notes(spec: Specification, *more: str) -> list[Section]:
    has_islands = spec.lags_outcome and spec.inputs.neighbours and spec.inputs.neighbours.islands.any()
    lag = [_LAG] * spec.lags_outcome + [_OWN_NEIGHBOUR] * bool(has_islands)
    return notes_section([*spec.inputs.notes, *filter(None, [spec.family.caveat]), *lag, *more])


def unlearned(fit: RegressionFit) -> list[str]:
    widths = {term: prior.parameters.get("sigma", np.inf) for term, prior in fit._spec.priors.coefficients.items()}
    terms = fit.coefficients.index[fit.coefficients["se"] > pd.Series(widths) / 3]
    terms = terms.drop(INTERCEPT, errors="ignore") if len(widths) > 1 else terms
    return [f"The prior matters for {first_few(terms)}: the data narrow it less than threefold."] * bool(len(terms))


def effects_in_words(spec: Specification) -> str:
    return "area effects" if spec.effects == (spec.spatial,) else "effects"


def unused_weights(spec: Specification) -> list[str]:
    on_map = spec.spatial_name or any(effect.dimension == "area" for effect in spec.effects)
    unused = spec.inputs.neighbours and not on_map and "spatial_lag" not in spec.inputs.formula
    return ["The weights went unused in the fit. Pass spatial='car' or 'sar' for area effects."] if unused else []


def equations(spec: Specification) -> list[str]:
    if spec.lags_outcome:
        y = spec.design.outcome
        return [f"{y} = rho W {y} + X beta + e,  e ~ Normal(0, sigma)", "W takes the weighted mean over neighbours"]
    size = spec.inputs.size_column
    parts = [f"log({size})"] if size and spec.family.size_option == "exposure" else []
    parts += ["X beta", *(effect.symbol for effect in spec.effects)]
    lines = [
        spec.family.equation.format(y=spec.design.outcome, size=size or 1),
        f"eta = {' + '.join(parts)}",
    ]
    return [*lines, *(line for effect in spec.effects for line in effect.equations)]


def _prior_lines(spec: Specification) -> list[str]:
    named = [*spec.priors.coefficients.items(), *spec.priors.parameters.items()]
    width = max(len(name) for name, _ in named)
    centred = spec.priors.centred and len(spec.design.terms) > 1
    remarks = {INTERCEPT: ", at the covariates' means"} if centred else {}
    if spec.lags_outcome and spec.priors.centred:
        remarks = {INTERCEPT: ", at the means of the covariates and the outcome"}
    return [f"{name:<{width}} ~ {prior}{remarks.get(name, '')}" for name, prior in named]
