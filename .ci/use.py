"""The main job, from an installed package. Like many users' scripts, this one has no `__main__` guard."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import tractwise as tw

SIDE, SLOPE = 8, 0.03


def run(*arguments: str) -> str:
    return subprocess.run(["tractwise", *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout


assert Path(tw.__file__).is_relative_to(sys.prefix), f"{tw.__file__} is not the installed package"
assert "\nConverged." in run("demo")

rng, ids = np.random.default_rng(0), np.array([f"{k:05}" for k in range(SIDE**2)])
poverty, households, grid = rng.uniform(5, 40, len(ids)), rng.integers(500, 4000, len(ids)), ids.reshape(SIDE, SIDE)
count = rng.poisson(households * np.exp(-5 + SLOPE * poverty + rng.normal(0, 0.2, len(ids))))
areas = pd.DataFrame({"area": ids, "count": count, "households": households, "poverty": poverty})
areas.to_csv("areas.csv", index=False)
pairs = {"id_a": np.append(grid[1:], grid[:, 1:]), "id_b": np.append(grid[:-1], grid[:, :-1])}
pd.DataFrame(pairs).to_csv("edges.csv", index=False)

options = {"spatial": "car", "weights": "edges.csv", "ids": "area", "exposure": "households"}
flags = [f"--{name}={value}" for name, value in options.items()]
report = run("fit", "areas.csv", "--formula", "count ~ poverty", *flags, "--seed", "1", "--out", "results")
slope = pd.read_csv("results/coefficients.csv", index_col="term").loc["poverty"]
assert abs(slope["estimate"] - SLOPE) < 4 * slope["se"] < SLOPE
assert list(tw.read_table("results/predictions.csv", ids="area")["area"]) == list(ids)
assert "Converged." in Path("results/report.html").read_text(encoding="utf-8")

model = tw.Regression("count ~ poverty", areas, **options)
assert f"{model.fit(seed=1, progress=False)}\n" == f"{tw.load('results/fit.nc')}\n" == report
assert "phi" in model.pymc.named_vars  # PyTensor needs a cache of its own

if "lowest" in sys.argv:  # what the main job does not ask of the libraries
    import arviz

    areas["zone"] = rng.choice(["north", "south"], len(ids))
    fit, simple = tw.load("results/fit.nc"), tw.Regression("count ~ poverty + zone", areas, exposure="households")
    assert abs(fit.loo().elpd - arviz.loo(fit.idata).elpd) < 0.5
    for method in ("ml", "nuts"):
        slope = simple.fit(method, seed=1, progress=False).coefficients.loc["poverty"]
        assert abs(slope["estimate"] - SLOPE) < 4 * slope["se"] < SLOPE
    areas.to_excel("areas.xlsx", index=False)
    assert "Moran" in run("diagnose", "areas.xlsx", "--formula", "count ~ poverty", *flags[1:])
print(f"Tractwise {tw.__version__} runs as installed, on Python {sys.version.split()[0]}.")
