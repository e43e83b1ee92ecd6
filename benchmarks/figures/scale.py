"""The time and memory of a default Poisson-Gamma-CAR fit, against the number of areas."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import Delaunay

import tractwise as tw
from benchmarks.figures.section import Goal, Section
from benchmarks.tools import in_new_process, stopwatch, table

SIZES = (1_000, 5_000, 20_000, 100_000)
_TEXT = """
Poisson-Gamma-CAR, with three covariates and 4 chains of 500 draws, on simulated maps where each area has about six
neighbours and ten events. The time includes warm-up, and GB is the process's peak. Draws take 8 bytes for each area, so
at 100,000 areas the default of 1,000 draws would need 1.6 GB more.

{}
"""


def simulated_model(size: int, spatial: str = "car") -> tw.Regression:
    """Random places that neighbour as their Thiessen polygons do, with about ten events each."""
    rng = np.random.default_rng(size)
    starts, ends = Delaunay(rng.random((size, 2))).vertex_neighbor_vertices
    C = sp.csr_array((np.ones(len(ends)), ends, starts), shape=(size, size))
    rho, degree, phi = 0.95, C.sum(1), np.zeros(size)
    # A draw of the CAR with tau 2: noise whose covariance is the precision, and then a solve by iteration.
    links = sp.triu(C).tocoo()
    shocks = np.sqrt(rho) * rng.normal(size=links.nnz)
    noise = np.bincount(links.row, shocks, size) - np.bincount(links.col, shocks, size)
    noise += np.sqrt((1 - rho) * degree) * rng.normal(size=size)
    for _ in range(400):
        phi = (rho * (C @ phi) + noise / np.sqrt(2)) / degree
    data = pd.DataFrame(rng.normal(size=(size, 3)), columns=["a", "b", "c"]).assign(
        people=rng.integers(1000, 7000, size)
    )
    rate = np.exp(-6.1 + 0.3 * data["a"] - 0.2 * data["b"] + phi) * rng.gamma(10, 0.1, size)
    data["count"] = rng.poisson(data["people"] * rate)
    return tw.Regression("count ~ a + b + c", data, spatial=spatial, weights=C, exposure="people")


def timed_fit(size: int) -> dict[str, float]:
    simulated_model(200).fit(seed=1, progress=False)  # warms the cache
    model = simulated_model(size)
    with stopwatch() as watch:
        fit = model.fit(draws=500, seed=1, progress=False)
    checks = pd.concat([fit.coefficients, fit.parameters])
    return {"areas": size, "seconds": watch.seconds, "ess": checks["ess"].min(), "r_hat": checks["r_hat"].max()}


def measure() -> list[dict[str, float]]:
    return [fit | {"gb": memory} for fit, memory in (in_new_process(timed_fit, size) for size in SIZES)]


def present(fits: list[dict[str, float]]) -> Section:
    rows = (
        {
            "Areas": f"{fit['areas']:,}",
            "Seconds": f"{fit['seconds']:,.1f}",
            "GB": f"{fit['gb']:.2f}",
            "Least ESS": f"{fit['ess']:,.0f}",
            "R-hat": f"{fit['r_hat']:.3f}",
        }
        for fit in fits
    )
    *_, large, largest = fits
    goals = [
        Goal("20,000 areas: minutes", large["seconds"] / 60, most=2),
        Goal("100,000 areas: minutes", largest["seconds"] / 60, most=15),
        Goal("100,000 areas: GB", largest["gb"], most=4),
        Goal("Least ESS of those two fits", min(large["ess"], largest["ess"]), least=400),
    ]
    headline = f"On 100,000 areas, with 2,000 draws, it takes {goals[1].value:.0f} minutes and {largest['gb']:.1f} GB."
    return Section("Scale", _TEXT.format(table(rows)), goals, headline)
