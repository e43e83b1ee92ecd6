"""Reading files and checking a model, at a size and at ten times that size."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import tractwise as tw
from benchmarks.tools import in_new_process, peak_gb, print_table, timed

_WIDTH, _PERIODS = 100, 50
_JOBS = {"Areas and edges": 10_000, "Areas, ids without zeros, GAL": 10_000, "Panel of 50 periods, and edges": 2_000}


def write(folder: Path, job: str, size: int) -> None:
    """A lattice with rook neighbours, and ids of eleven digits as census tracts have."""
    rng, cells = np.random.default_rng(0), np.arange(size)
    ids = np.array([f"{1_001_000_000 + k:011}" for k in cells])
    first = np.concatenate([cells[(cells + 1) % _WIDTH > 0], cells[:-_WIDTH]])
    second = np.concatenate([cells[cells % _WIDTH > 0], cells[_WIDTH:]])
    pd.DataFrame({"id_a": ids[first], "id_b": ids[second]}).to_csv(folder / "edges.csv", index=False)
    if "GAL" in job:
        lists = pd.Series(ids[np.r_[second, first]]).groupby(ids[np.r_[first, second]]).agg(list)
        entries = (f"{area} {len(own)}\n{' '.join(own)}\n" for area, own in lists.items())
        (folder / "weights.gal").write_text(f"0 {size} tracts area\n{''.join(entries)}")
        ids = ids.astype(int)
    periods = pd.period_range("2014-01", periods=_PERIODS if "Panel" in job else 1, freq="M").astype(str)
    rows = size * len(periods)
    columns = {"area": np.tile(ids, len(periods)), "period": np.repeat(periods, size), "count": rng.poisson(5, rows)}
    columns |= {"people": rng.integers(500, 5000, rows), "poverty": rng.uniform(0, 40, rows).round(2)}
    pd.DataFrame(columns | {"zone": rng.choice(list("abcd"), rows)}).to_csv(folder / "data.csv", index=False)


def build(folder: Path, job: str) -> None:
    data = tw.read_table(folder / "data.csv", ids="area")
    options = {
        "ids": "area",
        "exposure": "people",
        "weights": folder / ("weights.gal" if "GAL" in job else "edges.csv"),
    }
    if "Panel" in job:
        tw.Panel("count ~ lag(poverty) + zone", data, time="period", **options)
    else:
        tw.Regression("count ~ poverty + zone", data, spatial="car", **options)


def measure(small: Path, folder: Path, job: str) -> tuple[float, float]:
    """Seconds, and the peak in GB before them. A tiny job first pays for the imports."""
    build(small, job)
    before = peak_gb()
    return timed(lambda: build(folder, job)), before


def compare(job: str, size: int) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as name:
        folders = {areas: Path(name, str(areas)) for areas in (2 * _WIDTH, size, 10 * size)}
        for areas, folder in folders.items():
            folder.mkdir()
            in_new_process(write, folder, job, areas)  # a child starts with its parent's peak of memory
        small, *others = folders.values()
        runs = [in_new_process(measure, small, folder, job) for folder in others]
    seconds, megabytes = zip(*((taken, 1000 * (peak - before)) for (taken, before), peak in runs), strict=True)
    return {
        "Files": job,
        "Areas": f"{size:,} and {10 * size:,}",
        "Seconds": "{:.2f} and {:.2f}".format(*seconds),
        "Ratio of times": f"{seconds[1] / seconds[0]:.1f}",
        "Added MB": "{:.0f} and {:.0f}".format(*megabytes),
        "Ratio of memory": f"{megabytes[1] / megabytes[0]:.1f}",
    }


def main() -> None:
    print_table(compare(job, size) for job, size in _JOBS.items())
