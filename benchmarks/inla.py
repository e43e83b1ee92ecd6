"""Our time and accuracy beside INLA's, with the same models and priors. It needs R with INLA and jsonlite.

INLA has its defaults and every core. Each side's time runs from a table and a map to a finished fit, and so includes
building the model and scaling the map, but not loading the libraries. An error is measured against a long run of ours,
and is the largest over the coefficients and parameters: of a mean in that run's sds, and of an sd as a share of that
run's. The intercept is compared at the covariates' means, where both sides put its prior.

INLA has two exact forms of the CAR, which inla.R describes. Up to 5,000 areas both are run, and INLA is given the
better time and the better of each error. Above that, only the sparse one is practical. It is the less accurate
on tau where rho is poorly known.

`python -m benchmarks.inla car scotland_lip 20000` runs some cases alone.
"""

import functools
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import tractwise as tw
from benchmarks import space_time
from benchmarks.datasets import STUDIES
from benchmarks.figures.scale import simulated_model
from benchmarks.tools import print_table, stopwatch
from tractwise.inference.sampling import cores
from tractwise.models.common.draws import most_draws

FAMILIES = {"car": "poisson_gamma", "bym2": "poisson"}
MAPS = ("scotland_lip", "chicago_homicide", "nyc_pedestrian", "us_county_homicide", "20000", "100000")
CASES = [*((model, name) for model in FAMILIES for name in MAPS), ("type4", "chicago_assault")]
FITS: dict[str, dict[str, Any]] = {"ess=400": {"ess": 400}, "default": {}}
# Up to so many rows: the turns that each side takes, and the draws in each chain of the long run.
EFFORT = {1_000: (5, 10_000), 5_000: (3, 5_000), 50_000: (1, 2_500)}
SKIPPED = "Skipped: this benchmark needs R, with its packages INLA and jsonlite."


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
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], stdout=sys.stderr, check=True)
        posterior = pd.read_csv(folder / "posterior.csv", index_col=0).rename(terms)
        return Run(float((folder / "seconds.txt").read_text()), posterior)


def errors(posterior: pd.DataFrame, long: pd.DataFrame) -> pd.DataFrame:
    own = posterior.loc[long.index]
    return pd.DataFrame({"mean": (own["mean"] - long["mean"]) / long["sd"], "sd": own["sd"] / long["sd"] - 1}).abs()


def largest_errors(forms: list[list[Run]], long: Run) -> str:
    """The median over a form's runs of each run's largest, for the form that does best."""
    largest = [[errors(run.posterior, long.posterior).to_numpy().max(0) for run in runs] for runs in forms]
    mean, sd = np.median(largest, axis=1).min(0)
    return f"{mean:.2f}, {sd:.0%}"


def forms_of(model: str, size: int) -> list[str]:
    return ["generic3", *["generic1"] * (size <= 5_000)] if model == "car" else [model]


def row(model: str, name: str) -> dict[str, str]:
    """`model` is car, bym2 or type4. The ratios are INLA's time over ours."""
    if not has_inla():
        return {"Model": model, "Data": name, "INLA, s": SKIPPED}
    build = builder(model, name)
    described = build()
    size = len(described._spec.design.y)
    turns, draws = next((effort for most, effort in EFFORT.items() if size <= most), (1, None))
    for options in FITS.values():  # loads the kernels
        ours(builder(model, "uttar_pradesh_dowry" if model == "type4" else "200"), 0, **options)
    forms = forms_of(model, size)
    runs: dict[str, list[Run]] = {side: [] for side in (*forms, *FITS)}
    for seed in range(1, turns + 1):
        for side, own in runs.items():
            own.append(ours(build, seed, **FITS[side]) if side in FITS else theirs(side, described))
    long = ours(build, 0, draws=draws) if draws else runs["default"][0]
    seconds = {side: statistics.median(run.seconds for run in own) for side, own in runs.items()}
    rival = min(seconds[form] for form in forms)
    found = {"Model": model, "Data": name, "Rows": f"{size:,}", "INLA, s": f"{rival:.2f}"}
    found |= {f"{side}, s": f"{seconds[side]:.2f}" for side in FITS}
    found |= {f"INLA over {side}": f"{rival / seconds[side]:.2f}" for side in FITS}
    found |= {f"Converged, {side}": f"{sum(run.converged for run in runs[side])} of {turns}" for side in FITS}
    found["Errors of mean and sd, INLA"] = largest_errors([runs[form] for form in forms], long)
    for side in FITS:
        found[f"Errors, {side}"] = "is the long run" if runs[side][0] is long else largest_errors([runs[side]], long)
    length = f"4 x {draws:,} draws" if draws else "the default fit"
    return found | {"Long run": f"{length}, ESS {long.ess:,.0f}" + " NOT CONVERGED" * (not long.converged)}


def main(cases: list[tuple[str, str]] = CASES) -> None:
    if has_inla():
        print_table(row(*case) for case in cases)
    else:
        print(SKIPPED)


if __name__ == "__main__":
    main([(sys.argv[1], name) for name in sys.argv[2:]] or CASES)
