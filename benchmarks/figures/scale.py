"""The time and memory of a Poisson-Gamma-CAR fit, against the number of areas."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import Delaunay

import tractwise as tw
from benchmarks.figures.section import UNCONVERGED, Section, rounded
from benchmarks.tools import in_new_process, stopwatch, table

CASES = ("1000", "5000", "20000", "100000", "300000")
FORMULA, FIT = "count ~ a + b + c", {"ess": 400}
_TEXT = """
This is Poisson-Gamma-CAR with three covariates, fitted by `fit(ess=400)` to [simulated maps](#the-data). Each row is
one fit in a new process. The time includes building the model and warm-up. The memory is the process's peak, with
Python and its libraries.

![Time and peak memory against the number of areas](images/benchmarks-scale.png)

{}
"""


def simulated_map(size: int) -> tuple[pd.DataFrame, sp.csr_array]:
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
    return data, C


def simulated_model(size: int, spatial: str = "car") -> tw.Regression:
    data, C = simulated_map(size)
    return tw.Regression(FORMULA, data, spatial=spatial, weights=C, exposure="people")


def timed_fit(size: int, options: dict[str, Any]) -> dict[str, Any]:
    simulated_model(200).fit(seed=1, progress=False, **options)  # loads the kernels
    data, C = simulated_map(size)
    with stopwatch() as watch:
        model = tw.Regression(FORMULA, data, spatial="car", weights=C, exposure="people")
        fit = model.fit(seed=1, progress=False, **options)
        checks = pd.concat([fit.coefficients, fit.parameters])
    worst = {"ess": checks["ess"].min(), "r_hat": checks["r_hat"].max()}
    return {"seconds": watch.seconds, "converged": bool(fit.converged)} | worst


def measure(case: str) -> dict[str, Any]:
    fit, memory = in_new_process(timed_fit, int(case), FIT)
    return fit | {"gb": memory}


def present(found: dict[str, Any]) -> Section:
    rows = (
        {
            "Areas": f"{int(size):,}",
            "Seconds": rounded(fit["seconds"]),
            "Peak memory, GB": f"{fit['gb']:.2f}",
            "Least ESS": f"{fit['ess']:,.0f}",
            "R-hat": f"{fit['r_hat']:.3f}" + UNCONVERGED * (not fit["converged"]),
        }
        for size, fit in found.items()
    )
    return Section(_TEXT.format(table(rows)))
