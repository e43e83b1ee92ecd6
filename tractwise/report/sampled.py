"""The report of a sampled regression."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tractwise.data.design import INTERCEPT
from tractwise.errors import first_few
from tractwise.report import measures, regression
from tractwise.report.document import Report, Section
from tractwise.report.heading import fit_report, sampler_fact, well_mixed
from tractwise.report.tables import estimate_table

if TYPE_CHECKING:
    from tractwise.results.regression.sampled import SampledFit

_SPATIAL_CAVEAT = "AIC and BIC do not count the area effects, so they flatter a spatial model. Use tw.compare."


def sampled_report(fit: "SampledFit", full: bool) -> Report:
    spec, run = fit._spec, fit._run
    tails = [f"The mean of {name} rests on its prior's tail. Read its median." for name in fit._long_tailed()]
    sections = [
        Section(
            "Coefficients", estimate_table(fit.coefficients, ("estimate", "se", "lower", "upper", "p", "ess", "r_hat"))
        ),
        *regression.ratios(fit),
        *regression.impacts(fit),
        *regression.parameters(fit, ("estimate", "se", "lower", "median", "upper", "ess", "r_hat"), *tails),
        measures.headlines(fit.statistics, full, [_SPATIAL_CAVEAT] if spec.spatial else []),
        *([*measures.details(fit), *measures.expanded(fit.expanded)] if full else []),
        regression.model_and_priors(spec),
        *regression.notes(spec, *_cautions(fit)),
    ]
    success = well_mixed(fit.coefficients, fit.parameters)
    method = "lag" if spec.lags_outcome and run.method == "mcmc" else run.method
    facts = regression.model_facts(spec) | {
        "Sampler": sampler_fact(method, fit.idata["posterior"].sizes, run.thin, run.tune, run.seed)
    }
    return fit_report(fit, spec.title, success, facts, sections)


def _cautions(fit: "SampledFit") -> list[str]:
    spec, cautions = fit._spec, regression.unused_weights(fit._spec) + fit._cautions()
    if added := fit._run.added_terms:
        cautions.append(
            f"The graph had added terms ({first_few(added)}). The draws hold them; the checks and statistics do not."
        )
    widths = {term: prior.parameters.get("sigma", np.inf) for term, prior in spec.priors.coefficients.items()}
    unlearned = fit.coefficients.index[fit.coefficients["se"] > pd.Series(widths) / 3]
    if len(unlearned := unlearned.drop(INTERCEPT, errors="ignore") if len(widths) > 1 else unlearned):
        cautions.append(f"The prior matters for {first_few(unlearned)}: the data narrow it less than threefold.")
    return cautions
