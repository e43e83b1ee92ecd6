"""Options that several commands take. They carry the Python arguments' names, and Python checks their values."""

import re
from argparse import ArgumentParser, BooleanOptionalAction
from typing import Any

import tractwise as tw
from tractwise.errors import InputError

type Options = dict[str, Any]


def _alpha(text: str) -> float | str:
    return text if text.isalpha() else float(text)


_DISTANCE_RULE: dict[str, tuple[Any, str]] = {
    "alpha": (_alpha, "a number (default 1), sharp, medium or shallow; 0 for a distance band"),
    "cutoff": (float, "the greatest distance that has a weight"),
    "units": (str, "of alpha and the cutoff: mi (default), km, m or ft"),
    "x": (str, "the column of eastings or longitudes (default x, or a map's shapes)"),
    "y": (str, "the column of northings or latitudes (default y)"),
    "coordinates": (str, "what x and y are in: m (default), km, mi, ft or degrees"),
    "same_place": (float, "the distance between records at one place (default 0.005 mi)"),
}


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_data(parser: ArgumentParser) -> None:
    parser.add_argument("data", help="a CSV, Excel, Parquet or DBF table, a shapefile, a GeoPackage or GeoJSON")
    parser.add_argument("--formula", required=True, help='such as "count ~ poverty + np.log(income)"')
    parser.add_argument("--ids", metavar="COLUMN", help="the areas' ids, which join the data to the weights")
    parser.add_argument("--weights", help="queen, rook, a GAL, GWT or SWM file, or a table of pairs of ids")
    parser.add_argument("--missing", help="for a missing covariate: raise (default), drop or indicator")
    add_reading(parser)


def add_reading(parser: ArgumentParser, weights: bool = True) -> None:
    group = parser.add_argument_group(
        "reading", "For any file that leaves it open. A sheet or a layer goes after its path: book.xlsx:2014."
    )
    group.add_argument("--encoding", help="the code page of text that is neither UTF-8 nor UTF-16, such as cp1251")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark, . or , for numbers such as 1.234")
    group.add_argument("--dates", metavar="ORDER", help="day-first or month-first, for dates such as 01/02/2024")
    if not weights:
        return
    group.add_argument(
        "--tolerance", type=float, metavar="METRES", help="the widest gap that --weights queen or rook bridges (0.15)"
    )


def add_sizes(group: Any) -> None:
    group.add_argument("--exposure", metavar="COLUMN", help="the size of each area, for the Poisson families")
    group.add_argument("--trials", metavar="COLUMN", help="the number of trials, for the binomial")


def add_rows(group: Any) -> None:
    """What a regression's rows can be, beyond one known count for each area."""
    group.add_argument("--areas", metavar="FILE", help="a table of the areas' own columns, or a map, joined by id")
    group.add_argument(
        "--strata", nargs="+", action="extend", metavar="COLUMN", help="what tells an area's rows apart: age sex"
    )
    group.add_argument(
        "--suppressed", nargs="+", metavar="N", help="the least and the most that a blank or marked count is: 1 9"
    )


def with_rows(options: Options) -> Options:
    """The options of `add_rows` as Python takes them. Commas may stand for the spaces."""
    if "strata" in options:
        names = [name.strip() for given in options["strata"] for name in given.split(",") if name.strip()]
        options = options | {"strata": names}
    if "suppressed" in options:
        if not (ends := re.fullmatch(r"\(?(\d+)(?: *[-,:] *| +)(\d+)\)?", given := " ".join(options["suppressed"]))):
            raise InputError(f"--suppressed takes two whole numbers, as in --suppressed 1 9, and not {given!r}.")
        options = options | {"suppressed": (int(ends[1]), int(ends[2]))}
    return options


def add_distance_rule(parser: ArgumentParser, use: str = "the weights") -> Any:
    group = parser.add_argument_group("distances", f"Any part of the rule exp(-alpha d) makes it {use}.")
    for name, (kind, text) in _DISTANCE_RULE.items():
        group.add_argument(flag(name), type=kind, help=text)
    return group


def with_distance_rule(options: Options, target: str = "weights") -> Options:
    """The options, with `target` set if they describe a distance rule."""
    rule = {name: options[name] for name in _DISTANCE_RULE if name in options}
    if rule and target in options:
        given = flag(next(iter(rule)))
        raise InputError(f"{flag(target)} takes the place of a distance rule. Drop it, or leave out {given}.")
    return options | {target: tw.weights.Distance(**rule)} if rule else options


def add_seed(group: Any) -> None:
    group.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same numbers")


def add_scheduler(group: Any) -> None:
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")


def add_output(parser: ArgumentParser, names: bool = True) -> None:
    output = parser.add_argument_group("output")
    if names:
        output.add_argument("--names", metavar="COLUMN", help="the areas' names, for the report and its map")
    output.add_argument(
        "--out", metavar="FOLDER", help="write fit.nc, report.html, by_area.csv, by_area.gpkg and other tables"
    )
    output.add_argument("--progress", action=BooleanOptionalAction, help="show progress on standard error")
