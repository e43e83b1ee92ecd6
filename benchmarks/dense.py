"""Poisson-Gamma-CAR with weights between all records, at the sizes that CrimeStat's notes time (Table Up. 2.17)."""

import warnings
from collections.abc import Iterator
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

import tractwise as tw
from benchmarks.tools import in_new_process, print_table, stopwatch

# By records: CrimeStat's published seconds, and the slice scheme's iterations, which are cut where it is slow.
SIZES = {1000: ("1,569", 25_000), 2000: ("6,000", 25_000), 5000: ("43,740", 2500), 8000: ("cannot", 0)}
SIDE, RHO, PSI = 25, 0.99, 4  # miles, as Houston
BETA = {"Intercept": 2.0, "a": 0.4, "b": -0.3, "c": 0.1}


def simulate(records: int) -> pd.DataFrame:
    """A city that is densest at its centre, with area effects from the model itself at CrimeStat's default alpha."""
    rng = np.random.default_rng(records)
    places, X = SIDE * rng.beta(2, 2, (records, 2)), np.c_[np.ones(records), rng.normal(size=(records, 3))]
    precision = -RHO * np.exp(-cdist(places, places))
    np.fill_diagonal(precision, degree := -precision.sum(1) / RHO - 1)
    phi = 0.3 * np.sqrt(degree.mean()) * solve_triangular(cholesky(precision), rng.normal(size=records))
    count = rng.negative_binomial(PSI, PSI / (PSI + np.exp(X @ list(BETA.values()) + phi)))
    return pd.DataFrame(X, columns=list(BETA)).assign(x=places[:, 0], y=places[:, 1], count=count)


def timed_fit(data: pd.DataFrame, options: dict[str, Any]) -> tuple[float, float, float]:
    """Seconds from the table to the fit, its least bulk ESS and its largest R-hat. ArviZ is the judge."""
    rule = tw.weights.Distance(alpha=1, coordinates="mi")
    with warnings.catch_warnings(action="ignore", category=tw.ConvergenceWarning):
        for rows, brief in (
            (data[:50], {"iterations": 100} if options else {}),
            (data, {}),
        ):  # the first loads the kernels
            with stopwatch() as watch:
                model = tw.Regression("count ~ a + b + c", rows, spatial="car", weights=rule)
                fit = model.fit(seed=1, progress=False, **options | brief)
    summary = az.summary(fit.idata, var_names=["beta", "rho", "tau", "psi"], round_to="none")
    return watch.seconds, summary["ess_bulk"].min(), summary["r_hat"].max()


def rows() -> Iterator[dict[str, str]]:
    for records, (published, iterations) in SIZES.items():
        data = in_new_process(simulate, records)[0]
        slicing = {f"slice, {iterations:,} iterations": {"method": "slice", "iterations": iterations}}
        for label, options in ({"default": {}} | (slicing if iterations else {})).items():
            (seconds, ess, r_hat), memory = in_new_process(timed_fit, data, options)
            yield {
                "Records": f"{records:,}",
                "Method": label,
                "Seconds": f"{seconds:.1f}",
                "Least ESS": f"{ess:,.0f}",
                "R-hat": f"{r_hat:.3f}",
                "GB": f"{memory:.2f}",
                "CrimeStat's seconds": "" if options else published,
            }


def main() -> None:
    print_table(rows())
