"""Jobs past each limit. Run as a script, it tries them under a cap on memory and prints how each ended."""

import json
import resource
import time

import numpy as np
import pandas as pd
from paths import FIXTURES

import tractwise as tw
from tractwise.data import limits

CAP = 2 * 10**9
NO_LINKS = pd.DataFrame({"a": [], "b": []})
ALL = tw.weights.Distance(cutoff=500)


def records(size):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 50_000, (2, size))
    return pd.DataFrame({"count": rng.poisson(2, size), "x": x, "y": y, "block": np.arange(size) // 2})


def panel(areas, periods, formula="count ~ 1", **options):
    period, area = np.divmod(np.arange(areas * periods), areas)
    data = records(areas * periods).assign(area=area, period=period)
    edges = pd.DataFrame({"a": [0], "b": [1]})
    return tw.Panel(formula, data, **{"ids": "area", "time": "period", "weights": edges} | options)


def scattered_panel():
    data = records(20_000).assign(area=range(20_000), period=range(20_000))
    return tw.Panel("count ~ 1", data, ids="area", time="period", weights=NO_LINKS)


def regression(size, **options):
    return tw.Regression("count ~ x", records(size), **options)


# Each job, and a pattern for the way out that its refusal must give.
JOBS = {
    "areas": (lambda: tw.Regression("y ~ 1", pd.DataFrame({"y": np.ones(70_000_000, np.int8)})), "larger areas"),
    "category": (lambda: tw.Regression("count ~ C(block)", records(100_000)), r"50,000 terms.*C\(block\)"),
    "text": (lambda: tw.GCE("count ~ name", records(50_000).assign(name=lambda d: "n" + d["x"].astype(str))), "name"),
    "computed category": (lambda: tw.diagnose("count ~ C(np.round(x, 3))", records(50_000)), "Merge"),
    "interaction": (lambda: tw.Regression("count ~ C(x) * C(block)", records(2000)), "2,000,000 terms"),
    "panel's terms": (lambda: panel(1000, 60, "count ~ C(area) * C(period)"), "60,000 terms"),
    "grid": (scattered_panel, "20,000 rows for its 400,000,000 cells"),
    "draws": (lambda: regression(100).fit(draws=10**9), "fewer draws"),
    "warm-up": (lambda: regression(100).fit(tune=10**10), "shorter tune"),
    "area effects": (lambda: regression(100_000, family="poisson_lognormal").fit(draws=10_000), "method='block'"),
    "blocks": (lambda: regression(1000).fit("block", blocks=10**6), "blocks"),
    "dense weights": (lambda: regression(100_000, spatial="car", weights=tw.weights.Distance()).fit(), "cutoff"),
    "cutoff": (lambda: regression(100_000, spatial="car", weights=ALL).fit(), "short cutoff"),
    "GCE's cutoff": (lambda: tw.GCE("count ~ x", records(100_000), errors="contiguity", weights=ALL), "cutoff"),
    "GCE's distance": (
        lambda: tw.GCE("count ~ x", records(100_000), errors="global_distance", distance=ALL).fit(),
        "4,999,950,000 pairs",
    ),
    "bandwidth": (
        lambda: tw.GCE("count ~ x", records(200_000), distance=ALL).fit("spatial", bandwidth=500),
        "shorter bandwidth",
    ),
    "own distances": (
        lambda: tw.GCE("count ~ x", records(50_000), distance=np.broadcast_to(0.0, (50_000, 50_000))),
        "tw.weights.Distance",
    ),
    "direct solver": (lambda: panel(5000, 10).fit(solver="direct"), "solver='iterative'"),
    "iterative solver": (lambda: panel(400, 10).fit(draws=10**7), "fewer draws"),
    "unconditional start": (lambda: panel(8000, 3, initial="unconditional").fit("nuts"), "initial='conditional'"),
    "panel's draws": (lambda: panel(100, 10).fit("mcmc", draws=10**7), "method='eis'"),
    "forecast": (
        lambda: tw.load(FIXTURES / "panel-format-1.nc").forecast(10**6),
        "fewer periods",
    ),
}


def ending(job):
    start = time.perf_counter()
    try:
        job()
        outcome = "It ran."
    except Exception as error:
        outcome = f"{type(error).__name__}: {error}"
    return outcome, round(time.perf_counter() - start, 2)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    limits._installed = lambda: 0  # a larger machine would raise the limit
    print(json.dumps({name: ending(job) for name, (job, _) in JOBS.items()}, indent=1))
