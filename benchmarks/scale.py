"""The time and memory of a default Poisson-Gamma-CAR fit, against the number of areas."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import Delaunay

import tractwise as tw
from benchmarks.tools import in_new_process, print_table

SIZES = (1_000, 5_000, 20_000, 100_000)
PLOT = Path(__file__).parents[1] / "docs" / "images" / "scale.png"


def simulated_model(size: int) -> tw.Regression:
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
    return tw.Regression("count ~ a + b + c", data, spatial="car", weights=C, exposure="people")


def timed_fit(size: int, draws: int) -> dict[str, float]:
    simulated_model(200).fit(seed=1, progress=False)  # warms the cache
    model, began = simulated_model(size), time.perf_counter()
    fit = model.fit(draws=draws, seed=1, progress=False)
    seconds, table = time.perf_counter() - began, pd.concat([fit.coefficients, fit.parameters])
    return {"seconds": seconds, "ess": table["ess"].min(), "r_hat": table["r_hat"].max()}


def main() -> None:
    found = {}

    def row(size: int) -> dict[str, str]:
        own, memory = in_new_process(timed_fit, size, 500)
        found[size] = own["seconds"], memory
        checks = {"Least ESS": f"{own['ess']:,.0f}", "R-hat": f"{own['r_hat']:.3f}"}
        return {"Areas": f"{size:,}", "Seconds": f"{own['seconds']:,.1f}", "GB": f"{memory:.2f}"} | checks

    print_table(map(row, SIZES))
    draw(found)


def draw(found: dict[int, tuple[float, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7, 2.8), layout="constrained")
    labels = ("Seconds", "Peak memory, GB")
    for ax, label, values in zip(figure.subplots(1, 2), labels, zip(*found.values(), strict=True), strict=True):
        ax.plot(list(found), values, "o-", color="#0072b2")
        ax.set(xscale="log", xlabel="Areas", ylabel=label)
        ax.set(yscale="log") if label == "Seconds" else ax.set(ylim=(0, None))
        ax.set_xticks(list(found), [f"{size:,}" for size in found])
    figure.suptitle("Poisson-Gamma-CAR, 4 chains of 500 draws")
    figure.savefig(PLOT, dpi=100)
