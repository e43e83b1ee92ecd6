"""Effective draws a second of CAR and SAR fits, in this checkout over the same in the last release."""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.datasets import STUDIES
from benchmarks.tools import print_table

RELEASE, CHECKOUT = "5b7b966", Path(__file__).parents[1]
SEEDS = {"scotland_lip": 16, "houston_violence": 8, "chicago_homicide": 4, "nyc_pedestrian": 4, "us_county_homicide": 4}


def serve() -> None:
    """Fit whatever is asked on standard input, with the Tractwise that this process finds."""
    for line in sys.stdin:
        name, spatial, seed = json.loads(line)
        model, began = STUDIES[name].model(spatial=spatial), time.perf_counter()
        fit = model.fit(seed=seed, progress=False)
        seconds = time.perf_counter() - began
        print(json.dumps([pd.concat([fit.coefficients, fit.parameters])["ess"].min(), seconds]), flush=True)


def _server(package: Path) -> subprocess.Popen[str]:
    code = f"import sys; sys.path[:1] = [{str(package)!r}]; import tractwise; sys.path[0] = {str(CHECKOUT)!r}; "
    command = [sys.executable, "-W", "ignore", "-c", f"{code}from benchmarks.release import serve; serve()"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _asked(server: subprocess.Popen[str], *job: object) -> list[float]:
    assert server.stdin and server.stdout
    print(json.dumps(job), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def _row(servers: list[subprocess.Popen[str]], name: str, spatial: str) -> dict[str, str]:
    runs = [[_asked(server, name, spatial, seed) for server in servers] for seed in range(SEEDS[name])]  # in turns
    before, now = (statistics.geometric_mean(run[side][0] / run[side][1] for run in runs) for side in (0, 1))
    return {
        "Data": name,
        "Prior": spatial,
        "Release": f"{before:.0f}",
        "Now": f"{now:.0f}",
        "Ratio": f"{now / before:.2f}",
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("TRACTWISE_RELEASE", scratch))  # a kept copy keeps its compiled kernels
        if not (folder / "tractwise").exists():
            archive = subprocess.run(
                ["git", "archive", RELEASE, "tractwise"], cwd=CHECKOUT, capture_output=True, check=True
            )
            tarfile.open(fileobj=io.BytesIO(archive.stdout)).extractall(folder, filter="data")  # noqa: SIM115
        with _server(folder) as before, _server(CHECKOUT) as now:
            for server in (before, now):
                _asked(server, "scotland_lip", "car", 0)  # compiles
            print_table(_row([before, now], name, spatial) for name in SEEDS for spatial in ("car", "sar"))
