"""Options that several commands take. They carry the Python arguments' names, and Python checks their values."""

from argparse import ArgumentParser, BooleanOptionalAction
from typing import Any

type Options = dict[str, Any]


def add_data(parser: ArgumentParser) -> None:
    parser.add_argument("data", help="a CSV, Excel, Parquet or DBF table, a shapefile, a GeoPackage or GeoJSON")
    parser.add_argument("--formula", required=True, help='such as "count ~ poverty + np.log(income)"')
    parser.add_argument("--ids", metavar="COLUMN", help="the areas' ids, which join the data to the weights")
    parser.add_argument("--weights", help="queen, rook, or an edge table whose first two columns are ids")
    parser.add_argument("--missing", help="for a missing covariate: raise (default), drop or indicator")
    parser.add_argument("--encoding", help="of the data, if it is neither UTF-8 nor UTF-16; such as cp1252")


def add_seed(group: Any) -> None:
    group.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same numbers")


def add_scheduler(group: Any) -> None:
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")


def add_output(parser: ArgumentParser) -> None:
    output = parser.add_argument_group("output")
    output.add_argument(
        "--out", metavar="FOLDER", help="write fit.nc, coefficients.csv, predictions.csv and report.html"
    )
    output.add_argument("--progress", action=BooleanOptionalAction, help="show progress on standard error")
