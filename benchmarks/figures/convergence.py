"""Do default fits converge on real data, under every count family and both spatial priors?"""

from typing import Any

import arviz as az

from benchmarks.datasets import STUDIES, Study
from benchmarks.figures.section import UNCONVERGED, Section, rounded
from benchmarks.tools import stopwatch, table

CASES = ("car", "sar")
FAMILIES = {"poisson": "Poisson", "poisson_gamma": "Poisson-Gamma", "poisson_lognormal": "Poisson-lognormal"}
_TEXT = """
Each real map is fitted once under each family, with nothing tuned. A cell gives the largest R-hat and the least ESS, as
ArviZ computes them, and then the time. A fit has converged if the first is at most 1.01 and the second at least 400.
Of these {fits} fits, {converged} did.

{table}
"""


def checked(study: Study, family: str, spatial: str) -> tuple[float, float, float]:
    with stopwatch() as watch:
        fit = study.model(family, spatial).fit(seed=1, progress=False)
    summary = az.summary(fit.idata, var_names=["beta", *fit.parameters.index], round_to="none")
    return summary["r_hat"].max(), summary["ess_bulk"].min(), watch.seconds


def measure(spatial: str) -> dict[str, Any]:
    for family in FAMILIES:
        checked(STUDIES["scotland_lip"], family, spatial)  # loads the kernels
    return {name: {family: checked(study, family, spatial) for family in FAMILIES} for name, study in STUDIES.items()}


def present(found: dict[str, Any]) -> Section:
    def cell(r_hat: float, ess: float, seconds: float) -> str:
        return f"{r_hat:.3f}, {ess:,.0f}, {rounded(seconds)} s" + UNCONVERGED * (not (r_hat <= 1.01 and ess >= 400))

    rows = [
        {"Effects": spatial.upper(), "Data": name} | {title: cell(*fits[family]) for family, title in FAMILIES.items()}
        for spatial, studies in found.items()
        for name, fits in studies.items()
    ]
    passed = [UNCONVERGED not in row[title] for row in rows for title in FAMILIES.values()]
    return Section(_TEXT.format(fits=len(passed), converged=sum(passed), table=table(rows)))
