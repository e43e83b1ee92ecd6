"""How long a user waits at the command line, beside the time that importing PyMC takes."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.datasets import STUDIES
from benchmarks.tools import print_table

RUNS = 5


def seconds(*arguments: str, **environment: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - began


def warm(*arguments: str) -> float:
    return statistics.median([seconds(*arguments) for _ in range(RUNS + 1)][1:])


def main() -> None:
    study = STUDIES["scotland_lip"]
    fit = ["-m", "tractwise", "fit", str(study.path / "areas.csv"), "--formula", "observed ~ aff", "--spatial", "car"]
    fit += ["--weights", str(study.path / study.edges), "--ids", "area", "--exposure", study.exposure, "--seed", "1"]
    with tempfile.TemporaryDirectory() as folder:
        times = {
            '`python -c "import pymc"`': warm("-c", "import pymc"),
            "`tractwise --help`": warm("-m", "tractwise", "--help"),
            "`tractwise fit`": warm(*fit),
            "`tractwise fit --out`": warm(*fit, "--out", f"{folder}/out"),
            "`tractwise fit`, with nothing compiled": seconds(*fit, NUMBA_CACHE_DIR=f"{folder}/cache"),
        }
    unit = next(iter(times.values()))
    print_table({"Command": name, "Seconds": f"{own:.2f}", "Ratio": f"{own / unit:.2f}"} for name, own in times.items())
