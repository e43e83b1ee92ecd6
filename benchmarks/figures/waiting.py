"""How long a user waits at the command line, beside the time that importing PyMC takes."""

import os
import statistics
import subprocess
import sys
import tempfile

from benchmarks.datasets import STUDIES
from benchmarks.figures.section import Goal, Section
from benchmarks.tools import stopwatch, table

RUNS = 5
IMPORT, HELP, FIT = '`python -c "import pymc"`', "`tractwise --help`", "`tractwise fit`"
FIRST = f"{FIT}, with nothing compiled"
_TEXT = """
Whole commands on `scotland_lip`, as medians of five rounds. `--out` also draws the report's plots. The last row is
one run, of the first fit on a machine, which says that it is compiling.

{}
"""


def seconds(*arguments: str, **environment: str) -> float:
    with stopwatch() as watch:
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment)
    return watch.seconds


def warm(commands: dict[str, list[str]]) -> dict[str, float]:
    """Medians over rounds of all the commands, so that a slow spell of the machine falls on each. The first warms."""
    rounds = [[seconds(*arguments) for arguments in commands.values()] for _ in range(RUNS + 1)]
    return dict(zip(commands, map(statistics.median, zip(*rounds[1:], strict=True)), strict=True))


def measure() -> dict[str, float]:
    study = STUDIES["scotland_lip"]
    fit = ["-m", "tractwise", "fit", str(study.path / "areas.csv"), "--formula", "observed ~ aff", "--spatial", "car"]
    fit += ["--weights", str(study.path / study.edges), "--ids", "area", "--exposure", study.exposure, "--seed", "1"]
    with tempfile.TemporaryDirectory() as folder:
        commands = {IMPORT: ["-c", "import pymc"], HELP: [*fit[:2], "--help"], FIT: fit}
        times = warm(commands | {"`tractwise fit --out`": [*fit, "--out", f"{folder}/out"]})
        return times | {FIRST: seconds(*fit, NUMBA_CACHE_DIR=f"{folder}/cache")}


def present(times: dict[str, float]) -> Section:
    rows = (
        {"Command": name, "Seconds": f"{own:.2f}", "Ratio": f"{own / times[IMPORT]:.2f}"} for name, own in times.items()
    )
    goals = [
        Goal(f"{FIT} over importing PyMC", times[FIT] / times[IMPORT], most=3),
        Goal("The first fit: seconds", times[FIRST], most=60),
        Goal(f"{HELP}: seconds", times[HELP], most=0.5),
    ]
    return Section("Waiting", _TEXT.format(table(rows)), goals)
