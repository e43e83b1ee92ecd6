"""Whether leave-one-out is reliable on real maps, and whether `tw.compare` finds the model that made the data."""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from scipy import stats

import tractwise as tw
from benchmarks.datasets import STUDIES
from benchmarks.tools import print_table, stopwatch

SIDE, REPLICATIONS = 12, 40


def main() -> None:
    warnings.simplefilter("ignore")
    print_table(pareto_rows())
    print_table(choice_row(spatial) for spatial in (True, False))


def pareto_rows() -> Iterator[dict[str, Any]]:
    for name in ("scotland_lip", "houston_violence", "nyc_pedestrian"):
        for family in ("poisson", "poisson_gamma", "poisson_lognormal"):
            fit = STUDIES[name].model(family).fit(seed=1, progress=False)
            with stopwatch() as watch:
                ours = fit.loo()
            seconds, theirs = watch.seconds, ordinary_loo(fit)
            shares = {
                label: float((loo.pareto_k > 0.7).mean()) for label, loo in [("Integrated", ours), ("Ordinary", theirs)]
            }
            row = {"Data": name, "Family": family} | {
                f"{label} k > 0.7": f"{share:.1%}" for label, share in shares.items()
            }
            yield row | {
                "Integrated ELPD": f"{ours.elpd:,.1f}",
                "Ordinary ELPD": f"{theirs.elpd:,.1f}",
                "Seconds": f"{seconds:.1f}",
            }


def ordinary_loo(fit: Any) -> Any:
    """ArviZ's, from the likelihood given each area's own effects, as PyMC would compute it."""
    design, posterior = fit.model._spec.design, fit.idata["posterior"]
    eta = posterior["beta"].to_numpy() @ design.X.T + sum(
        posterior[n].to_numpy() for n in ("phi", "e") if n in posterior
    )
    y, mean = design.y[design.observed], (design.size * np.exp(eta))[..., design.observed]
    if "psi" in posterior:
        psi = posterior["psi"].to_numpy()[..., None]
        values = stats.nbinom.logpmf(y, psi, psi / (psi + mean))
    else:
        values = stats.poisson.logpmf(y, mean)
    tree = xr.DataTree.from_dict({"log_likelihood": xr.Dataset({"y": (("chain", "draw", "area"), values)})})
    efficiency = pd.concat([fit.coefficients, fit.parameters])["ess"].mean() / values[..., 0].size
    return az.loo(tree, pointwise=True, reff=min(efficiency, 1))


def choice_row(spatial: bool) -> dict[str, Any]:
    """Poisson-Gamma counts on a rook lattice, with CAR effects (rho 0.99, tau 2) or none."""
    line = np.eye(SIDE, k=1) + np.eye(SIDE, k=-1)
    C = np.kron(line, np.eye(SIDE)) + np.kron(np.eye(SIDE), line)
    root, rng = np.linalg.cholesky(2 * (np.diag(C.sum(1)) - 0.99 * C)), np.random.default_rng([6, spatial])
    options = {"car": {"spatial": "car", "weights": sp.csr_array(C)}, "plain": {}}
    truth, verdicts = "car" if spatial else "plain", Counter[str]()
    for seed in range(REPLICATIONS):
        x, phi = rng.normal(size=len(C)), spatial * np.linalg.solve(root.T, rng.normal(size=len(C)))
        data = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(2 + 0.3 * x + phi) * rng.gamma(20, 1 / 20, len(C)))})
        models = {name: tw.Regression("y ~ x", data, **own) for name, own in options.items()}
        table = tw.compare({name: model.fit(draws=500, seed=seed, progress=False) for name, model in models.items()})
        verdicts["Tie" if table["tie"].all() else "True model" if table.index[0] == truth else "Wrong model"] += 1
    return {"Truth": truth} | {name: verdicts[name] for name in ("True model", "Tie", "Wrong model")}
