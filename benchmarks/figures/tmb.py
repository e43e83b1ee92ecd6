"""The panel's time beside TMB's, on three simulated panels."""

import functools
import shutil
import statistics
import subprocess
import tempfile
from typing import Any

from benchmarks.figures.section import UNCONVERGED, Section, Unavailable, rounded
from benchmarks.panel_tmb import distances, tmb
from benchmarks.panels import lattice, simulated, simulated_model
from benchmarks.tools import stopwatch, table
from tractwise.linalg.threads import cores

CASES = ("1", "2", "3")  # each panel's seed
_TEXT = """
TMB can fit the model of `tw.Panel` by a Laplace approximation. Both fit simulated panels of 144 areas by 72 months,
from the conditional start and on the same cores. The ratio is TMB's time over ours. The last column is the largest gap
between its estimates and ours, in standard errors.

{table}

{summary}Our time is the median of three fits, and includes building the model and the standard errors. TMB's is for its
estimates alone, without its compilation. We give it an orthonormal design and 1,000 optimiser steps, because it
otherwise stops short on some panels.
"""


@functools.cache
def _build() -> tempfile.TemporaryDirectory[str]:
    """Where TMB compiles its model, once for all the panels."""
    return tempfile.TemporaryDirectory()


def measure(case: str) -> dict[str, Any]:
    check = ["Rscript", "-e", "library(TMB)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True, check=False).returncode:
        raise Unavailable("This benchmark needs R, with its package TMB.")
    C, means = lattice(12)
    data, times, converged = simulated(C, means, int(case)), [], []
    for seed in range(4):  # the first loads the kernels
        with stopwatch() as watch:
            fit = simulated_model(data, C, initial="conditional").fit(seed=seed, progress=False)
        times.append(watch.seconds)
        converged.append(fit.converged)
    theirs = tmb(fit.model, _build().name, cores())
    return {
        "ours": {"seconds": statistics.median(times[1:]), "converged": all(converged[1:])},
        "tmb": {"seconds": theirs["seconds"], "converged": bool(theirs["converged"])},
        "distance": distances(fit, theirs["estimate"]).abs().max(),
    }


def _ratio(run: dict[str, Any]) -> float:
    return run["tmb"]["seconds"] / run["ours"]["seconds"]


def present(found: dict[str, Any]) -> Section:
    def time(side: dict[str, Any]) -> str:
        return rounded(side["seconds"]) + UNCONVERGED * (not side["converged"])

    rows = table(
        {"Panel": case, "Ours, s": time(run["ours"]), "TMB, s": time(run["tmb"])}
        | {"Ratio": rounded(_ratio(run)), "Largest gap": f"{run['distance']:.2f}"}
        for case, run in found.items()
    )
    fair = sorted((run for run in found.values() if run["ours"]["converged"] and run["tmb"]["converged"]), key=_ratio)
    if not fair:
        return Section(_TEXT.format(table=rows, summary=""))
    middle = fair[(len(fair) - 1) // 2]  # of two, the one that favours us less
    which = ("on one simulated panel", "the lower of two simulated panels", "the median of three simulated panels")
    ratio, which = rounded(_ratio(middle)), which[len(fair) - 1]
    summary = f"Where both converged, TMB takes {ratio} times as long ({which}).\n\n"
    headline = (
        f"`tw.Panel` on 144 areas by 72 months takes {time(middle['ours'])} s. "
        f"TMB takes {time(middle['tmb'])} s, or {ratio} times as long ({which})."
    )
    return Section(_TEXT.format(table=rows, summary=summary), [headline])
