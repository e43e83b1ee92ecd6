"""A backtest's cost in single fits, a large panel, and the likelihood's noise on a hard panel."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

import tractwise as tw
from benchmarks.figures.section import UNCONVERGED, Section, rounded
from benchmarks.panels import lattice, real_model, simulated, simulated_model
from benchmarks.tools import in_new_process, stopwatch, table, timed

QUIET = {"seed": 1, "progress": False}
_BACKTEST = """\
On a simulated panel of 144 areas by 72 months, one fit takes {fit} s. A backtest of the last 12 months, which fits
the model again for each, takes {backtest} s."""
_LARGE = """\
A simulated panel of 2,116 areas by 48 months takes {seconds} s and {gb:.1f} GB{verdict}. That is with the iterative
solver, which approximates, and includes the standard errors, the smoothed states and the log likelihood."""
_NOISE = """\
The panel's likelihood is estimated by importance sampling, so it varies a little with the seed. That is hardest on
`sf_weekly`, among our real panels. This is its log likelihood at the estimates, over several seeds:

{}"""


def backtest() -> dict[str, float]:
    C, means = lattice(12)
    model = simulated_model(simulated(C, means, 0), C)
    model.fit(**QUIET)  # loads the kernels
    return {"fit": timed(lambda: model.fit(**QUIET)), "backtest": timed(lambda: model.backtest(12, **QUIET))}


def _last_fit(panels: list[tuple[pd.DataFrame, sp.csr_array]]) -> dict[str, Any]:
    for data, C in panels:
        with stopwatch() as watch, warnings.catch_warnings(action="ignore", category=tw.ConvergenceWarning):
            fit = simulated_model(data, C).fit(solver="iterative", **QUIET)
    return {"seconds": watch.seconds, "converged": bool(fit.converged)}


def large(side: int = 46) -> dict[str, Any]:
    """A small panel goes first, to load the kernels. Both are simulated here, so that their fit's memory is its own."""
    maps = (lattice(6), lattice(side))
    panels = [(simulated(C, means, 0).query("period < 48"), sp.csr_array(C)) for C, means in maps]
    fit, memory = in_new_process(_last_fit, panels)
    return fit | {"gb": memory}


def noise() -> list[dict[str, float]]:
    model, runs = real_model("sf_weekly"), []
    fit = model.fit(**QUIET)
    at = fit.parameters["estimate"].to_dict() | {"beta": fit.coefficients["estimate"].tolist()}
    for draws, seeds in ((500, 10), (4000, 5)):
        values = [model.log_likelihood(at, draws=draws, seed=seed) for seed in range(seeds)]
        runs.append({"draws": draws, "seeds": seeds, "mean": np.mean(values), "sd": np.std(values, ddof=1)})
    return runs


CASES = {"backtest": backtest, "large": large, "noise": noise}


def measure(case: str) -> Any:
    with warnings.catch_warnings(action="ignore", category=tw.ConvergenceWarning):
        return CASES[case]()


def present(found: dict[str, Any]) -> Section:
    paragraphs = []
    if times := found.get("backtest"):
        paragraphs.append(_BACKTEST.format(fit=rounded(times["fit"]), backtest=rounded(times["backtest"])))
    if fit := found.get("large"):
        verdict = UNCONVERGED * (not fit["converged"])
        paragraphs.append(_LARGE.format(seconds=rounded(fit["seconds"]), gb=fit["gb"], verdict=verdict))
    if runs := found.get("noise"):
        rows = (
            {"Draws": f"{run['draws']:,}", "Seeds": run["seeds"]}
            | {"Mean": f"{run['mean']:,.2f}", "Standard deviation": f"{run['sd']:.2f}"}
            for run in runs
        )
        paragraphs.append(_NOISE.format(table(rows)))
    return Section("\n\n".join(paragraphs))
