"""A backtest's cost in single fits, a large panel beside the sketch, and the likelihood's noise on a hard panel."""

import statistics
import warnings
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import tractwise as tw
from benchmarks import tools
from benchmarks.figures.section import Goal, Section
from benchmarks.panels import lattice, real_model, simulated, simulated_model
from benchmarks.tools import in_new_process, timed

QUIET = {"seed": 1, "progress": False}
_TEXT = """
At 144 areas by 72 periods, a backtest of 12 periods takes {backtest:.1f} s, and one fit {fit:.1f} s. Both are medians
of three.

A simulated lattice of 2,116 areas by 48 periods takes {ours[0]:.0f} s and {ours[1]:.2f} GB, with its observed
information, smoothed states and log likelihood. The sketch, a NumPy prototype on one core, takes {sketch[0]:.0f} s
and {sketch[1]:.2f} GB for the estimates and their expected information alone.

`sf_weekly` is the hardest of the real panels for importance sampling. This is its log likelihood at the estimates:

{table}
"""


def backtest_times() -> dict[str, float]:
    C, means = lattice(12)
    model = simulated_model(simulated(C, means, 0), C)
    model.fit(**QUIET)  # warms the cache
    rounds = [(timed(lambda: model.fit(**QUIET)), timed(lambda: model.backtest(12, **QUIET))) for _ in range(3)]
    return dict(zip(("fit", "backtest"), map(statistics.median, zip(*rounds, strict=True)), strict=True))


def large_panel(ours: bool) -> float:
    """Both fit the sketch's own simulated panel, after a small one that warms their caches."""
    sketch = tools.sketch("panel")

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


def noise() -> list[dict[str, float]]:
    model, runs = real_model("sf_weekly"), []
    fit = model.fit(**QUIET)
    at = fit.parameters["estimate"].to_dict() | {"beta": fit.coefficients["estimate"].tolist()}
    for draws, seeds in ((500, 20), (4000, 8)):
        values = [model.log_likelihood(at, draws=draws, seed=seed) for seed in range(seeds)]
        runs.append({"draws": draws, "seeds": seeds, "mean": np.mean(values), "sd": np.std(values, ddof=1)})
    return runs


def measure() -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=tw.ConvergenceWarning):
        large = {name: in_new_process(large_panel, name == "ours") for name in ("ours", "sketch")}
        return backtest_times() | large | {"noise": noise()}


def present(found: dict[str, Any]) -> Section:
    few, many = found["noise"]
    rows = (
        {"Draws": f"{run['draws']:,}", "Seeds": run["seeds"], "Mean": f"{run['mean']:,.2f}", "sd": f"{run['sd']:.2f}"}
        for run in (few, many)
    )
    shift = abs(many["mean"] - few["mean"]) / sum(run["sd"] ** 2 / run["seeds"] for run in (few, many)) ** 0.5
    goals = [
        Goal("A backtest of 12 periods, in single fits", found["backtest"] / found["fit"], most=5),
        Goal("Panel of 2,116 x 48: time over the sketch's", found["ours"][0] / found["sketch"][0], most=1),
        Goal("Panel of 2,116 x 48: GB", found["ours"][1], most=2),
        Goal("sf_weekly: the log likelihood's sd over seeds", few["sd"], most=0.5),
        Goal("sf_weekly: its shift with 8 times the draws, in standard errors", shift, most=2),
    ]
    return Section("The panel", _TEXT.format(**found, table=tools.table(rows)), goals)
