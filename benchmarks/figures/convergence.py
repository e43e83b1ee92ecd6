"""Do default fits converge on real data, under every count family and both spatial priors?"""

import itertools
from typing import Any

import arviz as az

from benchmarks.datasets import STUDIES, Study
from benchmarks.figures.section import Goal, Section
from benchmarks.tools import stopwatch, table

SEEDS = (1, 2, 3)
FAMILIES = {"poisson": "Poisson", "poisson_gamma": "Gamma", "poisson_lognormal": "Lognormal"}
_TEXT = """
Each real set is fitted with three seeds. A cell gives the largest R-hat, the least bulk ESS and the longest time,
over the seeds and over all the coefficients and parameters, as ArviZ computes them. The limits are 1.01 and 400.

{}
"""


def worst(study: Study, family: str, spatial: str) -> tuple[float, float, float]:
    """Over the seeds: the largest R-hat, the least bulk ESS and the longest time. ArviZ is the judge."""
    results = []
    for seed in SEEDS:
        with stopwatch() as watch:
            fit = study.model(family, spatial).fit(seed=seed, progress=False)
        summary = az.summary(fit.idata, var_names=["beta", *fit.parameters.index], round_to="none")
        results.append((summary["r_hat"].max(), summary["ess_bulk"].min(), watch.seconds))
    r_hats, sizes, times = zip(*results, strict=True)
    return max(r_hats), min(sizes), max(times)


def measure() -> list[dict[str, Any]]:
    for family in FAMILIES:
        STUDIES["scotland_lip"].model(family).fit(seed=0, progress=False)  # fills the compile cache
    return [
        {"data": name, "spatial": spatial} | {family: worst(study, family, spatial) for family in FAMILIES}
        for (name, study), spatial in itertools.product(STUDIES.items(), ("car", "sar"))
    ]


def present(found: list[dict[str, Any]]) -> Section:
    def passes(r_hat: float, ess: float, _: float) -> bool:
        return r_hat <= 1.01 and ess >= 400

    def cell(fits: list[float]) -> str:
        return "{:.4f}, {:,.0f}, {:.1f} s".format(*fits) + ("" if passes(*fits) else " FAILS")

    rows = [
        {"Data": row["data"], "Prior": row["spatial"].upper()}
        | {title: cell(row[family]) for family, title in FAMILIES.items()}
        for row in found
    ]
    passed = [passes(*row[family]) for row in found for family in FAMILIES]
    goal = Goal("Default models of real data that converge", sum(passed), least=len(passed))
    return Section("Convergence with default settings", _TEXT.format(table(rows)), [goal])
