"""Block sampling against the full fit: estimates, the three standard errors, and time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import tractwise as tw
from benchmarks.datasets import SHARED
from benchmarks.tools import print_table, stopwatch

RECORDS, PSI = 100_000, 2
BETA = {"Intercept": 1.0, "a": 0.3, "b": -0.2, "c": 0.5}
ERRORS = {"Std": "unadjusted_se", "Adj. Std": "adjusted_se", "SE": "se"}


def incidents() -> tw.Regression:
    data = tw.read_table(SHARED / "data" / "sf_incidents" / "areas.csv", ids="area")
    return tw.Regression("arrest ~ category + weekend", data, "binomial", ids="area")


def simulated(seed: int = 0) -> tw.Regression:
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(RECORDS), rng.normal(size=(RECORDS, 2)), rng.random(RECORDS) < 0.3]
    count = rng.negative_binomial(PSI, PSI / (PSI + np.exp(X @ list(BETA.values()))))
    return tw.Regression("count ~ a + b + c", pd.DataFrame(X, columns=list(BETA)).assign(count=count))


def timed_fit(model: tw.Regression, method: str) -> tuple[Any, float]:
    with stopwatch() as watch:
        fit = model.fit(method, seed=1, progress=False)
        table = pd.concat([fit.coefficients, fit.parameters])
    return table, watch.seconds


def rows(name: str, model: tw.Regression) -> Iterator[dict[str, str]]:
    model.fit("block", blocks=2, seed=0, progress=False)  # loads the kernels
    (full, full_seconds), (blocks, block_seconds) = timed_fit(model, "mcmc"), timed_fit(model, "block")
    print(f"\n{name}: the full fit took {full_seconds:.1f} s, and the blocks {block_seconds:.1f} s.")
    for term, row in blocks.iterrows():
        yield {
            "Term": str(term),
            "Full fit": f"{full.loc[term, 'estimate']:.4f}",
            "Its SE": f"{full.loc[term, 'se']:.4f}",
            "Blocks": f"{row['estimate']:.4f}",
        } | {label: f"{row[column]:.4f}" for label, column in ERRORS.items()}


def main() -> None:
    print_table(rows("sf_incidents", incidents()))
    print_table(rows(f"{RECORDS:,} simulated records", simulated()))
