"""Least effective draws per second for Poisson-Gamma-CAR: ours, and those of `pm.CAR` with nutpie."""

from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import tractwise as tw
from benchmarks import tools
from benchmarks.datasets import STUDIES, Study
from benchmarks.figures.section import Section, rounded

CASES = ("scotland_lip", "us_county_homicide")
SAMPLERS = {"ours": "Tractwise", "stock": "`pm.CAR`, nutpie"}
_TEXT = """
You could write Poisson-Gamma-CAR in PyMC with `pm.CAR`, and sample it with nutpie. Here both samplers get that model,
with standardised covariates and the same [vague priors](regression.md#priors), those of `priors="crimestat"`. Each runs
once, with its default settings and four chains on all the cores.

{}

A fit has converged if its R-hat is at most 1.01 and its least ESS at least 400. If it has not, its ESS is only a rough
guess, so we give no rate for it. Both times include warm-up. Ours includes building the model, but nutpie's leaves out
its compilation and the eigenvalues that `pm.CAR` needs. GB is the peak memory of the process.
"""

type Timed = tuple[np.ndarray, float]  # draws by chain, draw and quantity; and seconds


def common_data(study: Study) -> tuple[Any, ...]:
    """The counts, their expected values at the overall rate, the standardised covariates and the map."""
    spec = study.model()._spec
    y, size, X = spec.design.y, spec.design.size, spec.design.X[:, 1:]
    return y, size * y.sum() / size.sum(), (X - X.mean(0)) / X.std(0), spec.inputs.neighbours.matrix


def scalars(posterior: Any) -> np.ndarray:
    return np.dstack([posterior[name].to_numpy() for name in ("rho", "tau", "psi", "beta")])


def ours(study: Study) -> Timed:
    y, expected, X, C = common_data(study)
    table = pd.DataFrame(X, columns=study.covariates).assign(count=y, expected=expected)
    formula, options = f"count ~ {' + '.join(study.covariates)}", {"exposure": "expected", "priors": "crimestat"}
    for seed in (0, 1):  # the first loads the kernels
        with tools.stopwatch() as watch:
            model = tw.Regression(formula, table, spatial="car", weights=C.copy(), **options)
            draws = scalars(model.fit(seed=seed, progress=False).idata["posterior"])
    return draws, watch.seconds


def stock(study: Study) -> Timed:
    import nutpie
    import pymc as pm

    y, expected, X, C = common_data(study)
    with pm.Model() as model:
        beta, rho = pm.Normal("beta", 0, 10, shape=1 + X.shape[1]), pm.Uniform("rho")
        tau, psi = (pm.Gamma(name, 0.01, 0.01) for name in ("tau", "psi"))
        phi = pm.CAR("phi", mu=np.zeros(len(y)), W=sp.csr_matrix(C), alpha=rho, tau=tau)
        pm.NegativeBinomial("y", mu=expected * pm.math.exp(beta[0] + X @ beta[1:] + phi), alpha=psi, observed=y)
    compiled = nutpie.compile_pymc_model(model)
    with threadpool_limits(1), tools.stopwatch() as watch:
        draws = scalars(nutpie.sample(compiled, chains=4, seed=1, save_warmup=False, progress_bar=False)["posterior"])
    return draws, watch.seconds


def judged(sampler: Any, study: Study) -> dict[str, float]:
    (draws, seconds), memory = tools.in_new_process(sampler, study)
    quantities, axes = np.moveaxis(draws, -1, 0), {"chain_axis": 0, "draw_axis": 1}
    ess = min(float(az.ess(quantity, **axes)) for quantity in quantities)
    r_hat = max(float(az.rhat(quantity, **axes)) for quantity in quantities)
    return {"seconds": seconds, "ess": ess, "r_hat": r_hat, "gb": memory}


def measure(case: str) -> dict[str, Any]:
    return {"ours": judged(ours, STUDIES[case]), "stock": judged(stock, STUDIES[case])}


def _rate(run: dict[str, float]) -> float | None:
    return run["ess"] / run["seconds"] if run["r_hat"] <= 1.01 and run["ess"] >= 400 else None


def present(found: dict[str, Any]) -> Section:
    rows = (
        {
            "Data": name,
            "Sampler": SAMPLERS[side],
            "Seconds": rounded(run["seconds"]),
            "Least ESS": f"{run['ess']:,.0f}",
            "R-hat": f"{run['r_hat']:.3f}",
            "ESS per second": rounded(rate) if (rate := _rate(run)) else "not converged",
            "GB": f"{run['gb']:.2f}",
        }
        for name, runs in found.items()
        for side, run in runs.items()
    )
    return Section(_TEXT.format(tools.table(rows)))
