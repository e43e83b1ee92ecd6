"""Counting incidents beside geopandas' spatial join."""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute
import pyarrow.csv
import shapely

import tractwise as tw
from benchmarks.tools import in_new_process, print_table, stopwatch

_AREAS, _CORNER, _SIZE = 2000, np.array([-87.9, 41.6]), 0.4
_OTHER_COLUMNS = 19  # of the CSV, as a portal's export has
_PORTAL = "%m/%d/%Y %I:%M:%S %p"


def write(folder: Path, size: int) -> None:
    """Outlines of about 60 vertices, and points that crowd towards the middle, over five years.

    One point in a thousand has no latitude.
    """
    rng, frame = np.random.default_rng(0), shapely.box(*_CORNER, *(_CORNER + _SIZE))
    seeds = shapely.multipoints(_CORNER + _SIZE * rng.beta(2, 2, (_AREAS, 2)))
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=frame)), frame)
    ids = {"area": [f"{k:05}" for k in range(_AREAS)]}
    geopandas.GeoDataFrame(ids, geometry=shapely.segmentize(cells, 0.0006), crs=4326).to_file(folder / "areas.shp")
    lon, lat = (_CORNER + _SIZE * rng.beta(3, 3, (size, 2))).round(8).T
    lat[::1000] = np.nan
    when = pyarrow.array(np.datetime64("2020-01-01T00:00:00") + rng.integers(0, 1827 * 86400, size))
    points = pd.DataFrame(
        {"Date": pyarrow.compute.strftime(when, _PORTAL).to_pandas(), "Longitude": lon, "Latitude": lat}
    )
    points.to_parquet(folder / "points.parquet")
    table = pyarrow.table(points)
    for k in range(_OTHER_COLUMNS):
        table = table.append_column(f"Other {k}", pyarrow.repeat("SOME TEXT", size))
    pyarrow.csv.write_csv(table, folder / "points.csv")


def join(folder: Path) -> tuple[float, Any]:
    """The join alone: its points are made before the clock starts, and it reads no dates."""
    table, areas = pd.read_parquet(folder / "points.parquet"), geopandas.read_file(folder / "areas.shp")
    points = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(table.Longitude, table.Latitude), crs=4326)
    with stopwatch() as watch:
        found = geopandas.sjoin(points, areas)
    found = found.sort_values("index_right")
    return watch.seconds, found[~found.index.duplicated()]["area"].value_counts().to_dict()


def count(folder: Path, from_file: bool) -> tuple[float, Any]:
    points = folder / "points.csv" if from_file else pd.read_parquet(folder / "points.parquet")
    areas, count_incidents = geopandas.read_file(folder / "areas.shp"), tw.count_incidents
    with stopwatch() as watch, warnings.catch_warnings(action="ignore"):
        counts = count_incidents(points, areas, ids="area", x="Longitude", y="Latitude", time="Date")
    return watch.seconds, counts[counts["count"] > 0].groupby("area")["count"].sum().to_dict()


def counting(size: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        in_new_process(write, folder := Path(name), size)
        runs = {
            "geopandas.sjoin": in_new_process(join, folder),
            "count_incidents, from a table": in_new_process(count, folder, False),
            "count_incidents, with reading a CSV of 22 columns": in_new_process(count, folder, True),
        }
    (base, expected), _ = runs["geopandas.sjoin"]
    print_table(
        {
            f"{size:,} points, {_AREAS:,} areas": job,
            "Seconds": f"{seconds:.2f}",
            "Times the join": f"{seconds / base:.2f}",
            "Peak GB": f"{peak:.2f}",
            "The join's counts": counts == expected,
        }
        for job, ((seconds, counts), peak) in runs.items()
    )


def main(size: int = 5_000_000) -> None:
    counting(size)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
