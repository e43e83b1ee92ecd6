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


def warm(commands: dict[str, list[str]]) -> dict[str, float]:
    """Medians over rounds of all the commands, so that a slow spell of the machine falls on each. The first warms."""
    rounds = [[seconds(*arguments) for arguments in commands.values()] for _ in range(RUNS + 1)]
    return dict(zip(commands, map(statistics.median, zip(*rounds[1:], strict=True)), strict=True))


def main() -> None:
    study = STUDIES["scotland_lip"]
    fit = ["-m", "tractwise", "fit", str(study.path / "areas.csv"), "--formula", "observed ~ aff", "--spatial", "car"]
    fit += ["--weights", str(study.path / study.edges), "--ids", "area", "--exposure", study.exposure, "--seed", "1"]
    with tempfile.TemporaryDirectory() as folder:
        commands = {'`python -c "import pymc"`': ["-c", "import pymc"], "`tractwise --help`": [*fit[:2], "--help"]}
        times = warm(commands | {"`tractwise fit`": fit, "`tractwise fit --out`": [*fit, "--out", f"{folder}/out"]})
        times["`tractwise fit`, with nothing compiled"] = seconds(*fit, NUMBA_CACHE_DIR=f"{folder}/cache")
    unit = next(iter(times.values()))
    print_table({"Command": name, "Seconds": f"{own:.2f}", "Ratio": f"{own / unit:.2f}"} for name, own in times.items())
