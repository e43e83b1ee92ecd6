"""The commands' options. They carry the Python arguments' names, and Python checks their values."""

import argparse
from typing import Any, NoReturn

import tractwise


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working when a later release adds a similar option.
        super().__init__(**options, allow_abbrev=False, argument_default=argparse.SUPPRESS)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tractwise: error: {message}. See `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="tractwise", description="Regression on counts by area.")
    parser.add_argument("--version", action="version", version=f"tractwise {tractwise.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")

    _regression(command("fit", "fit a regression to a table with one row for each area"))
    demo = command("demo", "fit a Poisson-Gamma-CAR model to infant deaths in North Carolina")
    _seed(demo)
    _output(demo)
    return parser


def _regression(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    model = parser.add_argument_group("model")
    model.add_argument("--family", help="normal, poisson, poisson_gamma (default), poisson_lognormal or binomial")
    model.add_argument("--spatial", help="car or sar; by default there are no area effects")
    model.add_argument("--exposure", metavar="COLUMN", help="the size of each area, for the Poisson families")
    model.add_argument("--trials", metavar="COLUMN", help="the number of trials, for the binomial")
    model.add_argument("--priors", help="crimestat; by default they are weak and scaled to the data")
    _sampling(parser.add_argument_group("sampling"), "mcmc (default) or nuts")
    _output(parser)


def _data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", help="a CSV, Excel, Parquet or DBF table, a shapefile, a GeoPackage or GeoJSON")
    parser.add_argument("--formula", required=True, help='such as "count ~ poverty + np.log(income)"')
    parser.add_argument("--ids", metavar="COLUMN", help="the areas' ids, which join the data to the weights")
    parser.add_argument("--weights", help="queen, rook, or an edge table whose first two columns are ids")
    parser.add_argument("--missing", help="for a missing covariate: raise (default), drop or indicator")
    parser.add_argument("--encoding", help="of the data, if it is neither UTF-8 nor UTF-16; such as cp1252")


def _sampling(group: Any, methods: str) -> None:
    group.add_argument("--method", help=methods)
    group.add_argument("--draws", type=int, metavar="N", help="kept from each chain (default 1000)")
    group.add_argument("--chains", type=int, metavar="N", help="default 4")
    group.add_argument("--tune", type=int, metavar="N", help="each chain's warm-up iterations")
    group.add_argument("--max-iterations", type=int, metavar="N", help="a chain's cap (default 32 times the draws)")
    _seed(group)


def _seed(group: Any) -> None:
    group.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same numbers")


def _output(parser: argparse.ArgumentParser) -> None:
    output = parser.add_argument_group("output")
    output.add_argument(
        "--out", metavar="FOLDER", help="write fit.nc, coefficients.csv, predictions.csv and report.html"
    )
    output.add_argument("--progress", action=argparse.BooleanOptionalAction, help="show progress on standard error")
