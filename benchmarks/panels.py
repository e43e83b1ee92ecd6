"""The real panels with the model that is fitted to each, and panels simulated as in the paper."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

import tractwise as tw
from benchmarks.datasets import SHARED

SEASON = "np.sin(np.pi * month / 6) + np.cos(np.pi * month / 6)"
LEADING = "lag(np.log1p({0})) + area_mean(np.log1p({0}))"
FORMULAS = {
    "pittsburgh_2014_2016": f"count ~ {LEADING.format('part2')} + {SEASON}",
    "chicago_assault": "count ~ C(month)",
    "london_boroughs": "count ~ C(month)",
    "sf_weekly": f"count ~ {LEADING.format('minor')}",
    "chicago_burglary": f"count ~ np.log(population) + wealth + unemployment + {SEASON}",
    "nyc_vehicle_theft": f"count ~ np.log1p(population) + np.log(median_income) + poverty_pct + {SEASON}",
}
SMALL = tuple(FORMULAS)[:4]
TABLE_4 = {"kappa": 0.391, "rho": 0.368, "sigma_tau": 0.256, "sigma_e": 0.210}


def real_rows(name: str) -> pd.DataFrame:
    data = tw.read_table(SHARED / "data" / name / "panel.csv", ids="area")
    return data.assign(month=data["period"].str[5:7].astype(int))


def real_model(name: str, rows: pd.DataFrame | None = None, **options: Any) -> tw.Panel:
    folder, data = SHARED / "data" / name, real_rows(name) if rows is None else rows
    areas = tw.read_table(folder / "areas.csv", ids="area")
    options = {"weights": folder / "edges.csv", "areas": areas, "missing": "indicator"} | options
    return tw.Panel(FORMULAS[name], data, ids="area", time="period", **options)


def pittsburgh() -> tuple[np.ndarray, np.ndarray]:
    """The tracts' contiguity, and their mean counts in the paper's Table 1."""
    folder = SHARED / "data" / "pittsburgh_tracts"
    areas, edges = tw.read_table(folder / "areas.csv", ids="area"), pd.read_csv(folder / "edges.csv", dtype=str)
    C = np.zeros((len(areas), len(areas)))
    C[tuple(pd.Index(areas["area"]).get_indexer(edges[end]) for end in edges)] = 1
    return C + C.T, areas["paper_mean_part1"].to_numpy()


def lattice(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Queen contiguity, with Pittsburgh's mean counts dealt out over it."""
    line = np.eye(side) + np.eye(side, k=1) + np.eye(side, k=-1)
    return np.kron(line, line) - np.eye(side**2), np.resize(pittsburgh()[1], side**2)


def simulated(C: np.ndarray, means: np.ndarray, seed: int) -> pd.DataFrame:
    """72 months at Table 4's values, after 48 that are thrown away. The expected mean count is about that of `means`.

    It follows the conditional model: it goes on from the first month's log counts, with area
    effects that are independent of them.
    """
    rng, (kappa, rho, sigma_tau, sigma_e), size = np.random.default_rng(seed), TABLE_4.values(), len(C)
    W, month = C / C.sum(1, keepdims=True), np.arange(120)[:, None] % 12 + 1
    D, long_run = (np.linalg.inv(own * np.eye(size) - rho * W) for own in (1, 1 - kappa))
    part2 = rng.poisson(1.5 * means, (120, size))
    drift = (
        0.049 * np.log1p(np.roll(part2, 1, 0)) + 0.437 * np.log1p(part2[48:]).mean(0) - 0.05 * np.cos(np.pi * month / 6)
    )
    variance = sigma_tau**2 * (long_run**2).sum(1) + sigma_e**2 * (D**2).sum(1) / (1 - kappa**2)
    drift += (1 - kappa - rho) * np.log(means.mean() / np.exp(long_run @ drift.mean(0) + variance / 2).mean())
    tau, state, counts = rng.normal(0, sigma_tau, size), np.log(means), []
    for t in range(120):
        state = D @ (kappa * state + drift[t] + tau + rng.normal(0, sigma_e, size))
        counts.append(rng.poisson(np.exp(state)))
        if t == 48:
            state, tau = np.log(np.maximum(counts[-1], 0.5)), rng.normal(0, sigma_tau, size)
    period, area = np.indices((72, size)).reshape(2, -1)
    columns = {"month": period % 12 + 1, "count": np.ravel(counts[48:]), "part2": part2[48:].ravel()}
    return pd.DataFrame({"area": area, "period": period, **columns})


def simulated_model(data: pd.DataFrame, C: np.ndarray, **options: Any) -> tw.Panel:
    formula = FORMULAS["pittsburgh_2014_2016"]
    return tw.Panel(formula, data, ids="area", time="period", weights=sp.csr_array(C), **options)
