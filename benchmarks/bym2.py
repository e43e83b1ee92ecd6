"""Default BYM2 fits: whether they converge on every real cross-section, and their cost beside CAR and with strata."""

import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import tractwise as tw
from benchmarks.datasets import STUDIES, Study
from benchmarks.figures.scale import simulated_model
from benchmarks.tools import in_new_process, print_table, stopwatch

FAMILIES, SEEDS = ("poisson", "poisson_gamma"), (1, 2, 3)
CROSS_SECTIONS = STUDIES | {
    "cincinnati_blocks, assault": Study("cincinnati_blocks", "assault", "area_km2", ("housing_units",)),
    "sf_blockgroups": Study("sf_blockgroups", "robbery", "land_area_sq_miles", ("population",)),
    "nyc_traffic_2001": Study("nyc_traffic_2001", "count", "exposure", ("1",)),
    "pennsylvania_lung": Study("pennsylvania_lung", "count", "expected", ("smoking",)),
    "georgia_mortality": Study("georgia_mortality", "deaths_male", "at_risk_male", ("income", "college")),
}
COUNTIES = STUDIES["us_county_homicide"]


def measured(build: Callable[[], Any], seed: int = 1, **options: Any) -> dict[str, Any]:
    """The time includes reading the weights and scaling the map."""
    with stopwatch() as watch, warnings.catch_warnings(action="ignore"):
        fit = build().fit("mcmc", seed=seed, progress=False, **options)
    checks = pd.concat([fit.coefficients, fit.parameters])
    bulk, tail = checks[["ess", "ess_tail"]].min()
    return {"seconds": watch.seconds, "ess": min(bulk, tail), "bulk": bulk, "converged": fit.converged}


def described(found: dict[str, Any]) -> str:
    return f"{found['seconds']:.1f} s, ESS {found['ess']:,.0f}" + " NOT CONVERGED" * (not found["converged"])


def convergence() -> Iterator[dict[str, str]]:
    for name, study in CROSS_SECTIONS.items():
        cells = {family: measured(lambda: study.model(family, "bym2")) for family in FAMILIES}  # noqa: B023
        yield {"Data": name} | {family: described(found) for family, found in cells.items()}


def stratified_counties() -> pd.DataFrame:
    """The counties' people and homicides, shared out among 16 strata whose rates differ twentyfold."""
    rng, counties = np.random.default_rng(0), COUNTIES.areas()
    strata = pd.MultiIndex.from_product([[f"age {k}" for k in range(8)], ["female", "male"]], names=["age", "sex"])
    people = rng.dirichlet(np.full(16, 30), len(counties))
    chances = people * np.outer([0.3, 1, 2, 1.5, 1, 0.7, 0.5, 0.4], [1, 3]).ravel()
    counts = rng.multinomial(counties["count"].astype(int), chances / chances.sum(1, keepdims=True))
    rows = counties.merge(strata.to_frame(), how="cross")
    return rows.assign(population=rows["population"] * people.ravel(), count=counts.ravel())


def ratios() -> Iterator[dict[str, str]]:
    rows, formula = stratified_counties(), f"count ~ age * sex + {' + '.join(COUNTIES.covariates)}"
    options: dict[str, Any] = {"weights": COUNTIES.path / "edges.csv", "ids": "area", "exposure": "population"}
    for family in FAMILIES:
        builds = {
            "CAR": lambda: COUNTIES.model(family, "car"),  # noqa: B023
            "BYM2": lambda: COUNTIES.model(family, "bym2"),  # noqa: B023
            "strata": lambda: tw.Regression(formula, rows, family, spatial="bym2", strata=["age", "sex"], **options),  # noqa: B023
        }
        runs = [{name: measured(build, seed) for name, build in builds.items()} for seed in SEEDS]
        car, bym2, strata = (statistics.median(run[name]["seconds"] for run in runs) for name in builds)
        yield {
            "Family": family,
            "CAR, s": f"{car:.1f}",
            "BYM2, s": f"{bym2:.1f}",
            "BYM2 over CAR": f"{bym2 / car:.2f}",
            "16 strata, s": f"{strata:.1f}",
            "Strata over totals": f"{strata / bym2:.2f}",
            "Converged": f"{sum(found['converged'] for run in runs for found in run.values())} of {3 * len(SEEDS)}",
        }


def largest() -> dict[str, Any]:
    """Extending the run would take far longer."""
    return measured(lambda: simulated_model(100_000, "bym2"), max_iterations=1000)


def main() -> None:
    COUNTIES.model("poisson", "bym2").fit(draws=20, tune=20, seed=1, progress=False)  # compiles
    print_table(convergence())
    print_table(ratios())
    found, memory = in_new_process(largest)
    print(f"\n100,000 areas: {described(found)}, {memory:.2f} GB")
