"""Effective draws a second of Poisson-Gamma fits, in this checkout over the same in the last release.

Each time runs from a table and a map in memory to the fit's summaries, so it includes building the model. Both sides
have their kernels loaded. `python -m benchmarks.release car:chicago_homicide car:20000` runs some cases alone.
"""

import io
import json
import os
import pickle
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import tractwise as tw
from benchmarks.datasets import STUDIES
from benchmarks.tools import print_table

RELEASE, CHECKOUT = "5b7b966", Path(__file__).parents[1]
SEEDS = {"scotland_lip": 16, "houston_violence": 8, "chicago_homicide": 4, "nyc_pedestrian": 4, "us_county_homicide": 4}
CASES = {f"{spatial}:{name}": seeds for name, seeds in SEEDS.items() for spatial in ("car", "sar")} | {"car:20000": 2}


def serve() -> None:
    """Fit whatever is asked on standard input, with the Tractwise that this process finds."""
    for line in sys.stdin:
        path, seed = json.loads(line)
        formula, data, options = pickle.loads(Path(path).read_bytes())
        began = time.perf_counter()
        fit = tw.Regression(formula, data, "poisson_gamma", **options).fit(seed=seed, progress=False)
        least = pd.concat([fit.coefficients, fit.parameters])["ess"].min()
        print(json.dumps([least, time.perf_counter() - began, bool(fit.converged)]), flush=True)
        del fit


def _written(case: str, folder: str) -> str:
    """The path of the model's arguments, as plain tables that both sides can load."""
    from benchmarks.figures.scale import FORMULA, simulated_map  # late, as the release need not have what it imports

    spatial, name = case.split(":")
    if name.isdigit():
        formula, (data, links) = FORMULA, simulated_map(int(name))
        options = {"weights": links, "exposure": "people"}
    else:
        study = STUDIES[name]
        formula, data = f"{study.outcome} ~ {' + '.join(study.covariates)}", study.areas()
        edges = pd.read_csv(study.path / study.edges, dtype=str)
        options = {"weights": edges, "ids": "area", "exposure": study.exposure}
    path = Path(folder) / "model.pickle"
    path.write_bytes(pickle.dumps((formula, data, options | {"spatial": spatial})))
    return str(path)


def _server(package: Path) -> subprocess.Popen[str]:
    code = f"import sys; sys.path[:1] = [{str(package)!r}]; import tractwise; sys.path[0] = {str(CHECKOUT)!r}; "
    command = [sys.executable, "-W", "ignore", "-c", f"{code}from benchmarks.release import serve; serve()"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _asked(server: subprocess.Popen[str], *job: object) -> list[float]:
    assert server.stdin and server.stdout
    print(json.dumps(job), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def _row(servers: list[subprocess.Popen[str]], case: str, scratch: str) -> dict[str, str]:
    spatial, name = case.split(":")
    for server in servers:
        _asked(server, _written(f"{spatial}:200", scratch), 0)  # compiles, or loads the kernels
    path = _written(case, scratch)
    turns = [[_asked(server, path, seed) for server in servers] for seed in range(CASES[case])]
    row, rates = {"Data": name, "Prior": spatial}, []
    for side, runs in zip(("Release", "Now"), zip(*turns, strict=True), strict=True):
        sizes, times, verdicts = zip(*runs, strict=True)
        ess, seconds = statistics.geometric_mean(sizes), statistics.geometric_mean(times)
        row[side] = f"{ess:,.0f} in {seconds:.2f} s: {ess / seconds:,.1f}" + " NOT CONVERGED" * (not all(verdicts))
        rates.append(ess / seconds)
    return row | {"Ratio": f"{rates[1] / rates[0]:.2f}"}


def main(cases: Sequence[str] = tuple(CASES)) -> None:
    if unknown := set(cases) - set(CASES):
        sys.exit(f"There is no case {min(unknown)!r}. Choose from {', '.join(CASES)}.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("TRACTWISE_RELEASE", scratch))  # a kept copy keeps its compiled kernels
        if not (folder / "tractwise").exists():
            archive = subprocess.run(
                ["git", "archive", RELEASE, "tractwise"], cwd=CHECKOUT, capture_output=True, check=True
            )
            tarfile.open(fileobj=io.BytesIO(archive.stdout)).extractall(folder, filter="data")  # noqa: SIM115
        with _server(folder) as before, _server(CHECKOUT) as now:
            print_table(_row([before, now], case, scratch) for case in cases)


if __name__ == "__main__":
    main(sys.argv[1:] or tuple(CASES))
