"""Our time and accuracy beside INLA's, with the same models and priors. It needs R with INLA and jsonlite.

INLA has its defaults and every core. Each side's time runs from a table and a map to a finished fit, and so includes
building the model and scaling the map, but not loading the libraries. An error is measured against a long run of ours,
and is the largest over the coefficients and parameters: of a mean in that run's sds, and of an sd as a share of that
run's. The intercept is compared at the covariates' means, where both sides put its prior, and tau and psi as logs.

INLA has two exact forms of the CAR, which inla.R describes. Up to 5,000 areas both are run, and INLA is given the
better time and the better of each error. Above that, only the sparse one is practical. It is the less accurate
on tau where rho is poorly known.

`python -m benchmarks inla` runs every case, and `python -m benchmarks inla:car:20000` one.
"""

import contextlib
import functools
import gc
import json
import multiprocessing
import shutil
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import tractwise as tw
from benchmarks import space_time
from benchmarks.datasets import STUDIES
from benchmarks.figures.scale import simulated_model
from benchmarks.tools import peak_gb, stopwatch
from tractwise.linalg.threads import cores
from tractwise.models.common.draws import most_draws

FAMILIES = {"car": "poisson_gamma", "bym2": "poisson"}
MAPS = ("scotland_lip", "chicago_homicide", "nyc_pedestrian", "us_county_homicide", "20000", "100000")
FITS: dict[str, dict[str, Any]] = {"ess": {"ess": 400}, "default": {}}
# Up to so many rows: the turns that each side takes, and the draws in each chain of the long run. A larger model has
# one turn, and its default fit serves as the long run.
EFFORT = {1_000: (5, 10_000)}
_ATTEMPTS = 5
NEEDS = "This benchmark needs R, with its packages INLA and jsonlite."


class Run(NamedTuple):
    seconds: float
    posterior: pd.DataFrame  # the mean and sd of each coefficient and parameter
    converged: bool = True
    ess: float = np.nan


@functools.cache
def has_inla() -> bool:
    command = ["Rscript", "-e", "library(INLA); library(jsonlite)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True, check=False).returncode


def builder(model: str, name: str, **options: Any) -> Callable[[], tw.Regression]:
    """Each call makes a new model, which has worked out nothing about its map. A number names a simulated map."""
    if model == "type4":
        return lambda: space_time.type4(name)
    spec = (simulated_model(int(name)) if name.isdigit() else STUDIES[name].model())._spec
    terms, links = spec.design.terms[1:], spec.inputs.neighbours.matrix
    data = pd.DataFrame(spec.design.X[:, 1:], columns=terms).assign(y=spec.design.y, exposure=spec.design.size)
    formula = f"y ~ {' + '.join(terms)}"
    options |= {"spatial": model, "exposure": "exposure"}
    return lambda: tw.Regression(formula, data, FAMILIES[model], weights=links.copy(), **options)


def ours(build: Callable[[], tw.Regression], seed: int, **options: Any) -> Run:
    with stopwatch() as watch, warnings.catch_warnings(action="ignore"):
        fit = build().fit(seed=seed, progress=False, **options)
        table, converged = pd.concat([fit.coefficients, fit.parameters]), fit.converged
    posterior = table[["estimate", "se"]].set_axis(["mean", "sd"], axis=1)
    level = most_draws(fit.idata, "beta") @ np.linalg.inv(fit._spec.mixing)[0]
    posterior.iloc[0] = level.mean(), level.std()
    for name in posterior.index.intersection(["tau", "psi"]):  # their tails are so long that a plain sd never settles
        logs = np.log(most_draws(fit.idata, name))
        posterior.loc[name] = logs.mean(), logs.std()
    return Run(watch.seconds, posterior, converged, table["ess"].min())


def theirs(form: str, model: tw.Regression) -> Run:
    """inla.R knows the kinds of our default priors, and takes their figures from the model."""
    spec, design, links = model._spec, model._spec.design, model._spec.inputs.neighbours.matrix.tocoo()
    rows = pd.DataFrame(design.X @ spec.mixing, columns=[f"x{k + 1}" for k in range(len(design.terms))])
    terms = dict(zip(rows, design.terms, strict=True))
    rows = rows.assign(y=design.y, exposure=design.size, area=design.places + 1)
    if form == "type4":
        rows["period"] = design.periods + 1
    settings = {key: [prior.parameters[key] for prior in spec.priors.coefficients.values()] for key in ("mu", "sigma")}
    priors = {name: dict(prior.parameters) for name, prior in spec.priors.parameters.items()}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows.to_csv(folder / "rows.csv", index=False)
        pd.DataFrame({"i": links.row + 1, "j": links.col + 1}).to_csv(folder / "links.csv", index=False)
        (folder / "model.json").write_text(json.dumps(settings | {"form": form, "priors": priors, "cores": cores()}))
        _run_cleanly(["Rscript", Path(__file__).with_suffix(".R"), folder])
        posterior = pd.read_csv(folder / "posterior.csv", index_col=0).rename(terms)
        return Run(float((folder / "seconds.txt").read_text()), posterior)


def _run_cleanly(command: list[Any]) -> None:
    """If INLA's program crashes, its package starts it again. Such a time would be unfair to it, so it is not kept."""
    for _ in range(_ATTEMPTS):
        said = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=True).stdout
        print(said, end="", file=sys.stderr)
        if "The inla program failed" not in said:
            return
    raise RuntimeError(f"INLA crashed in each of {_ATTEMPTS} runs.")


def errors(posterior: pd.DataFrame, long: pd.DataFrame) -> pd.DataFrame:
    own = posterior.loc[long.index]
    return pd.DataFrame({"mean": (own["mean"] - long["mean"]) / long["sd"], "sd": own["sd"] / long["sd"] - 1}).abs()


def largest_errors(forms: list[list[Run]], long: Run) -> list[float]:
    """The median over a form's runs of each run's largest, for the form that does best."""
    largest = [[errors(run.posterior, long.posterior).to_numpy().max(0) for run in runs] for runs in forms]
    return np.median(largest, axis=1).min(0).tolist()


def forms_of(model: str, size: int) -> list[str]:
    return ["generic3", *["generic1"] * (size <= 5_000)] if model == "car" else [model]


def _turn(model: str, name: str, seed: int, options: dict[str, Any]) -> Run:
    gc.collect()  # so that the last fit adds nothing to this one's memory
    return ours(builder(model, name), seed, **options)


def compared(model: str, name: str) -> dict[str, Any]:
    """`model` is car, bym2 or type4. Each of our `FITS` has a process to itself, whose peak memory is then its own."""
    described = builder(model, name)()
    size = len(described._spec.design.y)
    turns, draws = next((effort for most, effort in EFFORT.items() if size <= most), (1, None))
    forms, small = forms_of(model, size), "uttar_pradesh_dowry" if model == "type4" else "200"
    runs: dict[str, list[Run]] = {side: [] for side in (*forms, *FITS)}
    with contextlib.ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        workers = {side: stack.enter_context(ProcessPoolExecutor(1, spawn)) for side in FITS}
        for loading in [workers[side].submit(_turn, model, small, 0, FITS[side]) for side in FITS]:
            loading.result()  # of the kernels
        for turn in range(turns):
            for place, side in enumerate(FITS):  # no two fits share a seed, or their errors would agree
                seed = 1 + turn * len(FITS) + place
                runs[side].append(workers[side].submit(_turn, model, name, seed, FITS[side]).result())
            for form in forms:
                runs[form].append(theirs(form, described))
        memory = {side: workers[side].submit(peak_gb).result() for side in FITS}
        long = runs["default"][0]
        if draws:
            long = workers["default"].submit(_turn, model, name, 0, {"draws": draws}).result()
    seconds = {side: statistics.median(run.seconds for run in own) for side, own in runs.items()}
    rival = {"seconds": min(map(seconds.get, forms)), "errors": largest_errors([runs[form] for form in forms], long)}
    found = {"rows": size, "inla": rival, "long": {"ess": long.ess, "converged": bool(long.converged)}}
    for side in FITS:
        found[side] = {
            "seconds": seconds[side],
            "gb": memory[side],
            "converged": all(run.converged for run in runs[side]),
            "errors": None if runs[side][0] is long else largest_errors([runs[side]], long),
        }
    return found
