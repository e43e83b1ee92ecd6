"""The panel's time beside TMB's."""

import shutil
import statistics
import tempfile
from typing import Any

from benchmarks.figures.section import Goal, Section, Unavailable
from benchmarks.panel_tmb import distances, tmb
from benchmarks.panels import lattice, simulated, simulated_model
from benchmarks.tools import stopwatch
from tractwise.inference.sampling import cores

_TEXT = """
On a simulated panel of 144 areas by 72 periods, our whole fit, errors included, takes {ours:.1f} s (the median of
three seeds). TMB's Laplace estimates alone take {theirs:.0f} s. They {verdict}, and lie within {distance:.2f}
standard errors of ours. TMB has the same cores, and its compilation is not timed. It is given an orthonormal design
and 1,000 optimiser steps, without which it stops short on some panels.

This needs R with TMB; on Debian, `r-cran-tmb r-cran-rcppeigen r-base-dev libopenblas0-pthread`.
"""


def measure() -> dict[str, Any]:
    if not shutil.which("Rscript"):
        raise Unavailable("The comparison with TMB needs R.")
    C, means = lattice(12)
    data, times = simulated(C, means, 0), []
    for seed in range(4):  # the first warms the cache
        with stopwatch() as watch:
            fit = simulated_model(data, C, initial="conditional").fit(seed=seed, progress=False)
        times.append(watch.seconds)
    with tempfile.TemporaryDirectory() as build:
        theirs = tmb(fit.model, build, cores())
    return {
        "ours": statistics.median(times[1:]),
        "theirs": theirs["seconds"],
        "converged": bool(theirs["converged"]),
        "distance": distances(fit, theirs["estimate"]).abs().max(),
    }


def present(found: dict[str, Any]) -> Section:
    ratio = found["theirs"] / found["ours"]
    return Section(
        "The panel against TMB",
        _TEXT.format(**found, verdict="converge" if found["converged"] else "do not converge"),
        [Goal("Panel of 144 x 72: TMB's time over ours", ratio, least=25)],
        f"A panel of 144 areas by 72 months takes {found['ours']:.0f} s, {ratio:.0f} times faster than TMB.",
    )
