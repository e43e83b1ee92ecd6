"""The time, size and memory of the HTML report of a large map, beside the time of its fit."""

import tempfile
from pathlib import Path

import geopandas
import numpy as np
import scipy.sparse as sp
import shapely

import tractwise as tw
from benchmarks.tools import in_new_process, print_table, stopwatch, timed


def lattice_model(side: int) -> tw.Regression:
    """Squares whose covariate is noise, which is the worst case for a picture's size."""
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(side**2), side)
    poverty, people = rng.normal(size=side**2), rng.integers(500, 4000, side**2)
    count = rng.poisson(people / 500 * np.exp(0.3 * poverty) * rng.gamma(5, 1 / 5, side**2))
    squares = shapely.box(column, row, column + 1, row + 1)
    areas = geopandas.GeoDataFrame({"count": count, "poverty": poverty, "people": people}, geometry=squares)
    line = sp.eye_array(side, k=1) + sp.eye_array(side, k=-1)
    return tw.Regression("count ~ poverty", areas, exposure="people", weights=sp.csr_array(sp.kronsum(line, line)))


def timed_report(side: int) -> dict[str, str]:
    model = lattice_model(side)
    with stopwatch() as fitting:
        fit = model.fit("ml")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        seconds, size = timed(lambda: fit.save_report(path)), path.stat().st_size
    row = {"Areas": f"{side**2:,}", "Fit, seconds": f"{fitting.seconds:.1f}", "Report, seconds": f"{seconds:.1f}"}
    return row | {"MB": f"{size / 1e6:.1f}"}


def main() -> None:
    runs = (in_new_process(timed_report, side) for side in (32, 317))
    print_table(row | {"Peak GB": f"{memory:.2f}"} for row, memory in runs)
