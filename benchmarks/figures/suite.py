"""How long the tests take."""

import os
import subprocess
import tempfile

from benchmarks.figures.page import ROOT
from benchmarks.figures.section import Goal, Section
from benchmarks.tools import timed


def measure() -> float:
    with tempfile.TemporaryDirectory() as cache:
        cold = {"CI": "true", "NUMBA_CACHE_DIR": f"{cache}/numba", "PYTENSOR_FLAGS": f"base_compiledir={cache}/graphs"}
        return timed(lambda: subprocess.run(["make", "test"], cwd=ROOT, env=os.environ | cold, check=True))


def present(seconds: float) -> Section:
    text = "One run of `make test`, with the packages installed, nothing compiled, and the tests of real data included."
    return Section("The tests", text, [Goal("`make test`: minutes", seconds / 60, most=15)])
