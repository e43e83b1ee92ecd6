"""Space-time fits of every real panel: whether they converge, and their speed beside a plain sketch of the method."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import tractwise as tw
from benchmarks.bym2 import described, measured
from benchmarks.datasets import SHARED
from benchmarks.tools import in_new_process, print_table, sketch, stopwatch

SEASON = "np.sin(np.pi * t / 6) + np.cos(np.pi * t / 6)"  # as the sketch has it
PANELS = {  # with the exposure, and the terms
    "weser_ems_measles": ("population", "season(1, period=52)"),
    "uttar_pradesh_dowry": ("women", "1"),
    "glasgow_respiratory": ("expected", "pm10 + jsa + price"),
    "london_boroughs": ("population", SEASON),
    "pittsburgh_2014_2016": (None, SEASON),
    "sf_weekly": (None, SEASON),
    "chicago_assault": ("population", SEASON),
    "us_county_homicide": ("population", "deprivation + unemployment"),
    "chicago_burglary": (None, SEASON),
    "nyc_vehicle_theft": (None, SEASON),
}
RACES = [("type4", name) for name in ("sf_weekly", "chicago_assault", "chicago_burglary")]
RACES += [("panel", name) for name in ("pittsburgh_2014_2016", "chicago_burglary")]


def _arguments(name: str) -> tuple[str, pd.DataFrame, dict[str, Any]]:
    folder, (exposure, terms) = SHARED / "data" / name, PANELS[name]
    rows = tw.read_table(folder / "panel.csv", ids="area")
    if exposure and exposure not in rows:
        rows = rows.merge(tw.read_table(folder / "areas.csv", ids="area")[["area", exposure]])
    options = {"ids": "area", "time": "period", "weights": folder / "edges.csv", "exposure": exposure}
    return f"count ~ {terms}", rows.assign(t=pd.factorize(rows["period"], sort=True)[0]), options


def type4(name: str) -> tw.Regression:
    formula, rows, options = _arguments(name)
    return tw.Regression(formula, rows, "poisson", spatial="bym2", temporal="rw1", interaction="IV", **options)


def panel(name: str) -> tw.Panel:
    formula, rows, options = _arguments(name)
    return tw.Panel(formula, rows, **options)


MODELS: dict[str, Callable[[str], Any]] = {"type4": type4, "panel": panel}


def ours(kind: str, name: str) -> dict[str, Any]:
    MODELS[kind]("uttar_pradesh_dowry").fit("mcmc", draws=10, tune=10, chains=1, progress=False)  # loads the kernels
    return measured(lambda: MODELS[kind](name))


def sketched(kind: str, name: str) -> float:
    """Its least effective draws a second, without its set-up."""
    additive, exposure = sketch("additive"), PANELS[name][0]
    with threadpool_limits(1), np.errstate(all="ignore"):
        additive.sample(additive.load(kind, SHARED / "data" / "uttar_pradesh_dowry"), 10, 0)  # compiles
        model = additive.load(kind, SHARED / "data" / name, *[exposure] * bool(exposure))
        with stopwatch() as watch:
            kept = additive.sample(model)[0]
    return min(float(az.ess(column.to_numpy()[None])) for _, column in kept.items()) / watch.seconds


def quietly(kind: str, name: str) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        return ours(kind, name)


def rows(fits: list[tuple[str, str]]) -> Iterator[dict[str, str]]:
    for kind, name in fits:
        found, memory = in_new_process(quietly, kind, name)
        row = {"Model": kind, "Data": name, "Fit": described(found), "Peak, GB": f"{memory:.1f}"}
        rate, theirs = found["bulk"] / found["seconds"], sketched(kind, name) if (kind, name) in RACES else None
        yield row | {"ESS/s": f"{rate:.1f}", "Over the sketch": f"{rate / theirs:.1f}" if theirs else ""}


def main() -> None:
    print_table(rows([(kind, name) for kind in MODELS for name in PANELS]))
