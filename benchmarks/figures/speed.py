"""Least effective draws per second for Poisson-Gamma-CAR: ours, the sketch's, and `pm.CAR` with nutpie's."""

from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import tractwise as tw
from benchmarks import tools
from benchmarks.datasets import STUDIES, Study
from benchmarks.figures.section import Goal, Section, rounded

SEEDS = (1, 2, 3)
COUNTIES, LOW_COUNTS = "us_county_homicide", ("chicago_homicide", "cincinnati_blocks")
OURS, DEFAULTS, SKETCH, STOCK = "Tractwise", "Tractwise, defaults", "The sketch", "`pm.CAR`, nutpie"
_TEXT = """
The measure is the least bulk ESS over all the coefficients and parameters of a Poisson-Gamma-CAR, per second of wall
time. Warm-up is included, and the compile cache is warm.

{}

- `pm.CAR` and the sketch, a NumPy prototype of the same sampler, cannot take islands. So those two and "Tractwise" fit
  one posterior: no islands, standardised covariates and CrimeStat's priors. "Defaults" fits the whole data.
- Tractwise and nutpie run four chains on all the cores. The sketch runs one chain on one core.
- Each row is the run with the median rate, of three seeds. GB is the process's peak memory.
- Where its R-hat is far above 1.01, `pm.CAR`'s ESS is rough. On a shared machine either time can also vary by a
  factor of two, so read that ratio as an order of size. Its compilation and its dense eigenvalues are not timed.
"""

type Timed = list[tuple[np.ndarray, float]]  # for each run: draws by chain, draw and quantity; and seconds


def common_data(study: Study) -> Any:
    return tools.sketch("whitened").load(study.path, study.outcome, study.exposure, list(study.covariates))


def scalars(posterior: Any) -> np.ndarray:
    return np.dstack([posterior[name].to_numpy() for name in ("rho", "tau", "psi", "beta")])


def timed_fits(make_model: Any) -> Timed:
    runs = []
    for seed in (0, *SEEDS):
        with tools.stopwatch() as watch:
            posterior = make_model().fit(seed=seed, progress=False).idata["posterior"]
            draws = scalars(posterior)
        runs.append((draws, watch.seconds))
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
    module, data, runs = tools.sketch("whitened"), common_data(study), []
    with threadpool_limits(1):
        module.sample(module.Problem(*data), draws=10, tune=60)
        for seed in SEEDS:
            with tools.stopwatch() as watch:
                draws = module.sample(module.Problem(*data), seed=seed)[0]
            runs.append((draws[None], watch.seconds))
    return runs


def stock_pymc(study: Study) -> Timed:
    import nutpie
    import pymc as pm

    y, offset, X, C = common_data(study)
    with pm.Model() as model:
        beta, rho = pm.Normal("beta", 0, 10, shape=X.shape[1]), pm.Uniform("rho")
        tau, psi = (pm.Gamma(name, 0.01, 0.01) for name in ("tau", "psi"))
        phi = pm.CAR("phi", mu=np.zeros(len(y)), W=sp.csr_matrix(C), alpha=rho, tau=tau)
        pm.NegativeBinomial("y", mu=pm.math.exp(offset + X @ beta + phi), alpha=psi, observed=y)
    compiled, runs = nutpie.compile_pymc_model(model), []
    with threadpool_limits(1):
        for seed in SEEDS:
            with tools.stopwatch() as watch:
                trace = nutpie.sample(compiled, chains=4, seed=seed, save_warmup=False, progress_bar=False)
                draws = scalars(trace["posterior"])
            runs.append((draws, watch.seconds))
            del trace
    return runs


def judged(draws: np.ndarray, seconds: float) -> dict[str, Any]:
    quantities, axes = np.moveaxis(draws, -1, 0), {"chain_axis": 0, "draw_axis": 1}
    ess = min(float(az.ess(quantity, **axes)) for quantity in quantities)
    r_hat = max(float(az.rhat(quantity, **axes)) for quantity in quantities) if len(draws) > 1 else None
    return {"rate": ess / seconds, "ess": ess, "r_hat": r_hat, "seconds": seconds}


def median_run(contender: Any, study: Study) -> dict[str, Any]:
    runs, memory = tools.in_new_process(contender, study)
    return sorted((judged(*run) for run in runs), key=lambda run: run["rate"])[len(runs) // 2] | {"gb": memory}


def measure() -> dict[str, Any]:
    contenders = {OURS: ours, DEFAULTS: our_defaults, SKETCH: sketch, STOCK: stock_pymc}
    return {
        name: {
            label: median_run(contender, STUDIES[name])
            for label, contender in contenders.items()
            if not (label == STOCK and name in LOW_COUNTS)
        }
        for name in (COUNTIES, "nyc_pedestrian", *LOW_COUNTS)
    }


def present(found: dict[str, Any]) -> Section:
    def ratio(name: str, rival: str) -> float:
        return found[name][OURS]["rate"] / found[name][rival]["rate"]

    rows = (
        {
            "Data": name,
            "Sampler": label,
            "Seconds": f"{run['seconds']:.1f}",
            "Least ESS": f"{run['ess']:,.0f}",
            "R-hat": f"{run['r_hat']:.3f}" if run["r_hat"] else "",
            "ESS/s": rounded(run["rate"]),
            "Tractwise's ratio": rounded(ratio(name, label)) if label in (SKETCH, STOCK) else "",
            "GB": f"{run['gb']:.2f}",
        }
        for name, runs in found.items()
        for label, run in runs.items()
    )
    goals = [Goal(f"ESS/s over `pm.CAR`'s: {COUNTIES}", ratio(COUNTIES, STOCK), least=1000)]
    goals += [Goal(f"ESS/s over the sketch's: {name}", ratio(name, SKETCH), least=5) for name in found]
    headline = (
        f"Poisson-Gamma-CAR on 3,085 counties takes {found[COUNTIES][DEFAULTS]['seconds']:.0f} s: about "
        f"{goals[0].value // 100 * 100:,.0f} times the effective draws per second of `pm.CAR` with nutpie."
    )
    return Section("The sampler's speed", _TEXT.format(tools.table(rows)), goals, headline)
