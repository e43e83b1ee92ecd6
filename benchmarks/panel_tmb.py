"""The panel's estimates beside those of TMB's Laplace approximation, on four real panels.

It needs R with TMB; on Debian: r-cran-tmb r-cran-rcppeigen r-base-dev libopenblas0-pthread.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io

import tractwise as tw
from benchmarks.datasets import SHARED
from benchmarks.panels import SMALL, TABLE_4, real_model
from benchmarks.tools import print_table

CLOSE = 0.5  # standard errors
MORE_STEPS = "nlminb <- function(...) stats::nlminb(..., control = list(iter.max = 1000, eval.max = 2000))\n"


def tmb(model: tw.Panel, build: str, threads: int) -> dict[str, Any]:
    """Left alone, its optimiser stops short on several panels. So it gets an orthonormal design and more steps."""
    inputs = model._spec
    X = inputs.X.reshape(-1, len(inputs.terms))
    back = np.linalg.inv(np.linalg.qr(X, mode="r")) * np.sqrt(len(X))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "y.csv", inputs.y.T, delimiter=",")
        np.savetxt(folder / "X.csv", X @ back, delimiter=",")
        (folder / "profile.R").write_text(MORE_STEPS)
        scipy.io.mmwrite(folder / "W.mtx", inputs.neighbours.standardised, symmetry="general")
        command = ["Rscript", SHARED / "peers" / "panel_tmb.R", folder, build]
        environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
        environment["R_PROFILE_USER"] = str(folder / "profile.R")
        output = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
    found = json.loads(output.splitlines()[-1])
    found["estimate"][2:4] = np.exp(found["estimate"][2:4])
    found["estimate"][4:] = back @ found["estimate"][4:]
    return found


def distances(fit: Any, estimates: Any) -> pd.Series:
    table = pd.concat([fit.parameters, fit.coefficients])
    return (estimates - table["estimate"]) / table["se"]


def farthest(distance: pd.Series) -> str:
    return f"{distance.abs().max():.2f} ({distance.abs().idxmax()})"


def agreement(build: str) -> Iterator[dict[str, str]]:
    models = [real_model(name, initial="conditional") for name in SMALL]
    with ThreadPoolExecutor(2) as pool:
        rivals = list(pool.map(lambda model: tmb(model, build, 1), models))
    for name, model, theirs in zip(SMALL, models, rivals, strict=True):
        fit = model.fit(seed=1, progress=False)
        distance, approximate = (
            distances(fit, theirs["estimate"]),
            model.fit(solver="iterative", seed=1, progress=False),
        )
        row = {
            "Panel": name,
            "Converged: ours, TMB": f"{fit.converged}, {bool(theirs['converged'])}",
            "Effective draws": f"{fit.statistics['effective_draws']:.0f}",
            "Log likelihood: ours, TMB": f"{fit.statistics['log_likelihood']:,.1f}, {theirs['log_likelihood']:,.1f}",
            "TMB": farthest(distance),
            "Iterative solver": farthest(
                distances(fit, pd.concat([approximate.parameters, approximate.coefficients])["estimate"])
            ),
        }
        yield row | {"Referee": referee(fit, theirs["estimate"]) if distance.abs().max() > CLOSE else ""}


def referee(fit: Any, theirs: list[float]) -> str:
    """The posterior mean, from a sampler that is exact and has no importance weights; and a sharper likelihood."""
    posterior, ours = (
        fit.model.fit("mcmc", draws=300, seed=2, progress=False),
        [*fit.parameters["estimate"], *fit.coefficients["estimate"]],
    )
    exact = distances(fit, pd.concat([posterior.parameters, posterior.coefficients])["estimate"])
    values = [
        fit.model.log_likelihood(dict(zip(TABLE_4, at, strict=False)) | {"beta": at[4:]}, 8000, 2)
        for at in (ours, theirs)
    ]
    return (
        f"posterior mean: {farthest(exact)} from ours, {farthest(exact - distances(fit, theirs))} from TMB; "
        f"with 8,000 draws the log likelihood is {values[0]:,.2f} at ours, {values[1]:,.2f} at TMB's"
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as build:
        print_table(agreement(build))
