"""Do default fits converge on real data, under every count family and both spatial priors?"""

import itertools
import time
from collections.abc import Iterator

import arviz as az

from benchmarks.datasets import STUDIES, Study
from benchmarks.tools import print_table

SEEDS = (1, 2, 3)
FAMILIES = {"poisson": "Poisson", "poisson_gamma": "Gamma", "poisson_lognormal": "Lognormal"}


def worst(study: Study, family: str, spatial: str) -> tuple[float, float, float]:
    """Over the seeds: the largest R-hat, the least bulk ESS and the longest time. ArviZ is the judge."""
    results = []
    for seed in SEEDS:
        began = time.perf_counter()
        fit = study.model(family, spatial).fit(seed=seed, progress=False)
        seconds = time.perf_counter() - began
        summary = az.summary(fit.idata, var_names=["beta", *fit.parameters.index], round_to="none")
        results.append((summary["r_hat"].max(), summary["ess_bulk"].min(), seconds))
    r_hats, sizes, times = zip(*results, strict=True)
    return max(r_hats), min(sizes), max(times)


def rows() -> Iterator[dict[str, str]]:
    for (name, study), spatial in itertools.product(STUDIES.items(), ("car", "sar")):
        cells = {title: worst(study, family, spatial) for family, title in FAMILIES.items()}
        yield {"Data": name, "Prior": spatial.upper()} | {
            title: f"{r_hat:.4f}, {ess:,.0f}, {seconds:.1f} s" + ("" if r_hat <= 1.01 and ess >= 400 else " FAILS")
            for title, (r_hat, ess, seconds) in cells.items()
        }


def main() -> None:
    for family in FAMILIES:
        STUDIES["scotland_lip"].model(family).fit(seed=0, progress=False)  # fills the compile cache
    print_table(rows())
