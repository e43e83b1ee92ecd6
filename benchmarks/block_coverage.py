"""How often block sampling's three 95% intervals hold the answer. Nothing here is timed."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import tractwise as tw
from benchmarks.blocks import BETA, ERRORS, RECORDS, incidents, simulated
from benchmarks.tools import print_table

REPEATS = 20
SHORT = {"chains": 1, "draws": 400, "tune": 100}  # a block's Monte Carlo error is still a small part of its se


def covered(model: tw.Regression, answer: pd.Series, seed: int) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore", category=tw.ConvergenceWarning):
        table = model.fit("block", seed=seed, progress=False, **SHORT).coefficients
    misses = (table["estimate"] - answer).abs()
    margins = {label: 1.96 * table[column] for label, column in ERRORS.items()} | {
        "SE": table["upper"] - table["estimate"]
    }
    return {label: np.mean(misses <= margin) for label, margin in margins.items()}


def rows() -> Iterator[dict[str, str]]:
    real = incidents()
    full = real.fit(seed=0, progress=False).coefficients["estimate"]
    studies = {
        ("sf_incidents", "the full fit's estimate"): (covered(real, full, seed) for seed in range(REPEATS)),
        (f"{RECORDS:,} simulated", "the true value"): (
            covered(simulated(seed), pd.Series(BETA), REPEATS + seed) for seed in range(REPEATS)
        ),
    }
    for (name, answer), repeats in studies.items():
        yield {"Data": name, "Answer": answer} | pd.DataFrame(repeats).mean().map("{:.0%}".format).to_dict()


def main() -> None:
    print_table(rows())
