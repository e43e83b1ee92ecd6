"""How long a user waits at the command line: for the first fit on a machine, and afterwards."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.datasets import STUDIES
from benchmarks.figures.section import Section, rounded
from benchmarks.panels import lattice
from benchmarks.tools import stopwatch, table

CASES = ("car", "effects")
MODELS = {"car": "Poisson-Gamma-CAR", "effects": "Every kind of effect"}
ROUNDS = 3
_TEXT = """
The first fit on a machine compiles the kernels that it needs, and later fits reuse them. These are the seconds that the
whole command `tractwise fit` takes. The first fit is one run with an empty cache. The other times are medians of three.

{}

The CAR is fitted to `scotland_lip`. "Every kind of effect" is one model of 36 simulated areas by 8 periods. It has
BYM2, a group, a smooth, a varying slope, a random walk in time and a type IV interaction.
"""
_OTHERS = """
With `--out`, which also draws the report's plots, the CAR takes {out} s. `tractwise --help` takes {help} s. For
comparison, importing PyMC takes {pymc} s.
"""


def car() -> list[str]:
    study = STUDIES["scotland_lip"]
    options = ["--spatial", "car", "--weights", str(study.path / study.edges), "--exposure", study.exposure]
    return [str(study.path / "areas.csv"), "--formula", "observed ~ aff", *options]


def every_effect(folder: Path) -> list[str]:
    rng, (period, area) = np.random.default_rng(0), np.indices((8, 36)).reshape(2, -1)
    x, z = rng.normal(size=(2, len(area)))
    level = 2.5 + 0.3 * np.sin(area / 6) + 0.2 * np.cos(period / 2) + rng.normal(0, 0.2, 5)[area % 5]
    level += 0.3 * np.sin(x) + (0.1 + area / 100) * z + rng.normal(0, 0.1, len(area))
    rows = {"area": area, "period": period, "group": area % 5, "x": x, "z": z, "count": rng.poisson(np.exp(level))}
    pd.DataFrame(rows).to_csv(folder / "rows.csv", index=False)
    pd.DataFrame(np.argwhere(np.triu(lattice(6)[0])), columns=["a", "b"]).to_csv(folder / "edges.csv", index=False)
    options = ["--family", "poisson", "--spatial", "bym2", "--weights", str(folder / "edges.csv")]
    options += ["--time", "period", "--temporal", "rw1", "--interaction", "IV"]
    return [str(folder / "rows.csv"), "--formula", "count ~ (1 | group) + s(x) + varying(z)", *options]


def seconds(arguments: list[str], cache: Path) -> float:
    """Nothing compiled is taken from anywhere but `cache`."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_CACHE")}
    environment |= {"NUMBA_CACHE_DIR": str(cache / "numba"), "PYTENSOR_FLAGS": f"base_compiledir={cache / 'graphs'}"}
    with stopwatch() as watch:
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL, env=environment)
    return watch.seconds


def measure(case: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model = car() if case == "car" else every_effect(folder)
        fit = ["-m", "tractwise", "fit", *model, "--ids", "area", "--seed", "1"]
        commands = {"later": fit}
        if case == "car":
            commands |= {"out": [*fit, "--out", f"{folder}/out"], "help": [*fit[:2], "--help"]}
            commands["pymc"] = ["-c", "import pymc"]
        first = seconds(fit, folder)
        # In rounds, so that a slow spell of the machine falls on every command.
        rounds = [[seconds(arguments, folder) for arguments in commands.values()] for _ in range(ROUNDS)]
    return {"first": first} | dict(zip(commands, map(statistics.median, zip(*rounds, strict=True)), strict=True))


def present(found: dict[str, Any]) -> Section:
    shown = {case: {name: rounded(own) for name, own in times.items()} for case, times in found.items()}
    rows = ({"Model": MODELS[case], "First fit": own["first"], "Later": own["later"]} for case, own in shown.items())
    return Section(_TEXT.format(table(rows)) + (_OTHERS.format(**shown["car"]) if "car" in shown else ""))
