"""A backtest's cost in single fits, a large panel beside the sketch, and the likelihood's noise on a hard panel."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import tractwise as tw
from benchmarks.datasets import SHARED
from benchmarks.panels import lattice, real_model, simulated, simulated_model
from benchmarks.tools import in_new_process, print_table

QUIET = {"seed": 1, "progress": False}


def timed(job: Callable[[], Any]) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def backtest_row() -> dict[str, str]:
    C, means = lattice(12)
    model = simulated_model(simulated(C, means, 0), C)
    model.fit(**QUIET)  # warms the cache
    fit, backtest = timed(lambda: model.fit(**QUIET)), timed(lambda: model.backtest(12, **QUIET))
    return {"One fit, s": f"{fit:.1f}", "Backtest of 12, s": f"{backtest:.1f}", "Ratio": f"{backtest / fit:.1f}"}


def large_panel(ours: bool) -> float:
    """Both fit the sketch's own simulated panel, after a small one that warms their caches."""
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(SHARED / "prototypes"))
    import panel as sketch

    def fit(side: int, periods: int) -> float:
        W = sketch.lattice(side)
        counts, X, _ = sketch.simulate(W, periods - 1)
        if not ours:
            with threadpool_limits(1):
                return timed(lambda: sketch.fit(counts, X, W, sketch.Iterative))
        area, period = np.indices(counts.shape).reshape(2, -1)
        fixed, varying = np.concatenate([X[:, :1], X], 1)[..., 1:].reshape(-1, 2).T
        data = pd.DataFrame({"area": area, "period": period, "count": counts.ravel(), "a": fixed, "b": varying})
        model = tw.Panel("count ~ a + b", data, ids="area", time="period", weights=W)
        return timed(lambda: model.fit(solver="iterative", **QUIET))

    fit(6, 12)
    return fit(46, 48)


def noise_rows() -> Iterator[dict[str, str]]:
    model = real_model("sf_weekly")
    fit = model.fit(**QUIET)
    at = fit.parameters["estimate"].to_dict() | {"beta": fit.coefficients["estimate"].tolist()}
    for draws, seeds in ((500, 20), (4000, 8)):
        values = [model.log_likelihood(at, draws=draws, seed=seed) for seed in range(seeds)]
        mean, sd = np.mean(values), np.std(values, ddof=1)
        yield {"Draws": f"{draws:,}", "Seeds": str(seeds), "Mean": f"{mean:,.2f}", "sd": f"{sd:.2f}"}


def main() -> None:
    warnings.simplefilter("ignore", tw.ConvergenceWarning)
    print_table([backtest_row()])
    runs = {name: in_new_process(large_panel, name == "Tractwise") for name in ("Tractwise", "The sketch")}
    print_table({"2,116 x 48": name, "Seconds": f"{own:.0f}", "GB": f"{gb:.2f}"} for name, (own, gb) in runs.items())
    print_table(noise_rows())
