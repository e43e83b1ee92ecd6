"""The verdicts and facts that head the reports of every kind of model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from tractwise.diagnostics.convergence import LEAST_ESS, MOST_R_HAT
from tractwise.errors import counted
from tractwise.report.document import Report, Section

if TYPE_CHECKING:
    from tractwise.models.inputs import Inputs
    from tractwise.results.fit import Fit

_DOUBT = "NOT CONVERGED: do not rely on these figures."
_METHODS = {"mcmc": "whitened MCMC", "nuts": "NUTS", "slice": "Metropolis-Hastings and slice updates"}
_METHODS["lag"] = "independence Metropolis-Hastings"


def fit_report(
    fit: "Fit", title: str, success: str, facts: dict[str, str], sections: Sequence[Section], doubt: str = _DOUBT
) -> Report:
    """Any fit's report. Its verdict is `success` or else, after `doubt`, the fit's faults."""
    faults, title = fit._faults(), f"{title} (interrupted, incomplete)" if fit._interrupted else title
    return Report(title, not faults, " ".join([doubt, *faults]) if faults else success, facts, sections)


def well_mixed(*tables: pd.DataFrame) -> str:
    """A sampler's success, from its tables of estimates."""
    table = pd.concat(tables)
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


def sampler_fact(method: str, sizes: Mapping[Any, int], thin: int, tune: int, seed: int) -> str:
    thinned = f" (one in {thin} kept)" if thin > 1 else ""
    sampler = f"{_METHODS[method]}, {counted(sizes['chain'], 'chain')} of {sizes['draw']:,} draws{thinned}"
    return f"{sampler} after {tune:,} of warm-up, seed {seed}"
