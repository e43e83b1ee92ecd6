"""Least effective draws per second for Poisson-Gamma-CAR: ours, the sketch's, and `pm.CAR` with nutpie's.

`pm.CAR` and the sketch cannot take islands, so the three are compared without them, on standardised
covariates and under CrimeStat's priors: one posterior. A fourth row is our default fit of the whole data.
"""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import tractwise as tw
from benchmarks.datasets import SHARED, STUDIES, Study
from benchmarks.tools import in_new_process, print_table

SEEDS = (1, 2, 3)
LOW_COUNTS = ("chicago_homicide", "cincinnati_blocks")

type Timed = list[tuple[np.ndarray, float]]  # for each run: draws by chain, draw and quantity; and seconds


def sketch_module() -> Any:
    sys.path.insert(0, str(SHARED / "prototypes"))
    import whitened

    return whitened


def common_data(study: Study) -> Any:
    return sketch_module().load(study.path, study.outcome, study.exposure, list(study.covariates))


def scalars(posterior: Any) -> np.ndarray:
    return np.dstack([posterior[name].to_numpy() for name in ("rho", "tau", "psi", "beta")])


def timed_fits(make_model: Any) -> Timed:
    runs = []
    for seed in (0, *SEEDS):
        began = time.perf_counter()
        posterior = make_model().fit(seed=seed, progress=False).idata["posterior"]
        runs.append((scalars(posterior), time.perf_counter() - began))
        del posterior
    return runs[1:]  # the first warms the cache


def ours(study: Study) -> Timed:
    y, offset, X, C = common_data(study)
    table = pd.DataFrame(X[:, 1:], columns=study.covariates).assign(count=y, size=np.exp(offset))
    formula, options = f"count ~ {' + '.join(study.covariates)}", {"weights": C, "exposure": "size"}
    return timed_fits(lambda: tw.Regression(formula, table, spatial="car", priors="crimestat", **options))


def our_defaults(study: Study) -> Timed:
    return timed_fits(study.model)


def sketch(study: Study) -> Timed:
    module, data, runs = sketch_module(), common_data(study), []
    with threadpool_limits(1):
        module.sample(module.Problem(*data), draws=10, tune=60)
        for seed in SEEDS:
            began = time.perf_counter()
            draws = module.sample(module.Problem(*data), seed=seed)[0]
            runs.append((draws[None], time.perf_counter() - began))
    return runs


def stock_pymc(study: Study) -> Timed:
    """Its compilation and its dense eigenvalues are not timed."""
    import nutpie
    import pymc as pm

    y, offset, X, C = common_data(study)
    with pm.Model() as model:
        beta, rho = pm.Normal("beta", 0, 10, shape=X.shape[1]), pm.Uniform("rho")
        tau, psi = (pm.Gamma(name, 0.01, 0.01) for name in ("tau", "psi"))
        phi = pm.CAR("phi", mu=np.zeros(len(y)), W=sp.csr_matrix(C), alpha=rho, tau=tau)
        pm.NegativeBinomial("y", mu=pm.math.exp(offset + X @ beta + phi), alpha=psi, observed=y)
    compiled = nutpie.compile_pymc_model(model)
    with threadpool_limits(1):
        began = time.perf_counter()
        trace = nutpie.sample(compiled, chains=4, seed=SEEDS[0], save_warmup=False, progress_bar=False)
        return [(scalars(trace["posterior"]), time.perf_counter() - began)]


def judged(draws: np.ndarray, seconds: float) -> tuple[float, float, float, float]:
    quantities, axes = np.moveaxis(draws, -1, 0), {"chain_axis": 0, "draw_axis": 1}
    ess = min(float(az.ess(quantity, **axes)) for quantity in quantities)
    r_hat = max(float(az.rhat(quantity, **axes)) for quantity in quantities) if len(draws) > 1 else np.nan
    return ess / seconds, ess, r_hat, seconds


CONTENDERS = {
    "Tractwise": ours,
    "Tractwise, defaults": our_defaults,
    "The sketch": sketch,
    "`pm.CAR`, nutpie": stock_pymc,
}


def rows(names: tuple[str, ...]) -> Iterator[dict[str, str]]:
    for name in names:
        our_rate = None
        for label, contender in CONTENDERS.items():
            if contender is stock_pymc and name in LOW_COUNTS:
                continue
            runs, memory = in_new_process(contender, STUDIES[name])
            rate, ess, r_hat, seconds = sorted(judged(*run) for run in runs)[len(runs) // 2]
            our_rate = our_rate or rate
            yield {
                "Data": name,
                "Sampler": label,
                "Seconds": f"{seconds:.1f}",
                "Least ESS": f"{ess:,.0f}",
                "R-hat": "" if np.isnan(r_hat) else f"{r_hat:.3f}",
                "ESS/s": f"{rate:.3g}",
                "Tractwise's ratio": "" if label.startswith("Tractwise") else f"{our_rate / rate:,.1f}",
                "GB": f"{memory:.2f}",
            }


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache  # keeps the sketch's cache out of the shared folder
        os.environ["PYTHONDONTWRITEBYTECODE"] = "1"
        print_table(rows(("nyc_pedestrian", "us_county_homicide", *LOW_COUNTS)))
        del os.environ["NUMBA_CACHE_DIR"]
