"""The paper's study: panels of 138 tracts by 72 months at Table 4's values. Do the 95% intervals cover them?"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from benchmarks.panels import TABLE_4, pittsburgh, simulated, simulated_model
from benchmarks.tools import print_table

REPLICATIONS, SEEDS = 200, 20


def replicate(seed: int) -> tuple[pd.DataFrame, bool, float]:
    C, means = pittsburgh()
    data = simulated(C, means, seed)
    with warnings.catch_warnings(action="ignore"):
        fit = simulated_model(data, C).fit(seed=seed, progress=False)
    return fit.parameters.loc[list(TABLE_4)], fit.converged, data["count"].mean()


def log_likelihood(seed: int) -> float:
    C, means = pittsburgh()
    at = TABLE_4 | {"beta": [-0.62, 0.049, 0.437, 0, -0.05]}
    return simulated_model(simulated(C, means, 0), C).log_likelihood(at, seed=seed)


def main() -> None:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        tables, converged, counts = zip(*pool.map(replicate, range(REPLICATIONS)), strict=True)
        values = list(pool.map(log_likelihood, range(SEEDS)))
    print(f"\n{sum(converged)} of {REPLICATIONS} converged.", end=" ")
    print(f"The mean count is {np.mean(counts):.1f}, and the paper's {pittsburgh()[1].mean():.1f}.")
    print_table(
        {
            "Parameter": name,
            "Truth": TABLE_4[name],
            "Mean estimate": f"{rows['estimate'].mean():.3f}",
            "sd": f"{rows['estimate'].std():.4f}",
            "Mean SE": f"{rows['se'].mean():.4f}",
            "Coverage": f"{((rows['lower'] < TABLE_4[name]) & (TABLE_4[name] < rows['upper'])).mean():.1%}",
        }
        for name, rows in pd.concat(tables).groupby(level=0, sort=False)
    )
    print(f"\nThe log likelihood's sd over {SEEDS} seeds is {np.std(values, ddof=1):.3f}.")
