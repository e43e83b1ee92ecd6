"""`tractwise count`."""

from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path
from typing import Any

import tractwise as tw
from tractwise.cli.options import Options
from tractwise.cli.streams import show
from tractwise.errors import InputError, counted

SUMMARY = "count a file of incidents in every area and period"


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("points", help="a table or a map with a row for each incident")
    parser.add_argument("map", nargs="?", metavar="areas", help="the outlines: a shapefile, a GeoPackage or GeoJSON")
    parser.add_argument("--areas", metavar="FILE", help="another way to give the outlines")
    parser.add_argument("--ids", metavar="COLUMN", required=True, help="the areas' ids")
    add_incidents(parser)
    periods = parser.add_argument_group("periods and kinds")
    periods.add_argument("--every", help="day, week, epiweek, month (default), quarter or year")
    periods.add_argument("--long", action="store_true", help="with --by, give each kind a row and not a column")
    reading = parser.add_argument_group("reading", "For a file that leaves it open.")
    reading.add_argument("--dates", metavar="ORDER", help="day-first or month-first, for dates such as 01/02/2024")
    reading.add_argument("--decimal", metavar="MARK", help=". or , for numbers such as 551,221")
    reading.add_argument("--encoding", help="the code page of text that is not Unicode, such as cp1251")
    output = parser.add_argument_group("output", "Without --out, the counts go to standard output as CSV.")
    output.add_argument("--out", metavar="PATH", help="a file that ends in .csv, or a folder for counts.csv")
    output.add_argument("--progress", action=BooleanOptionalAction, help="show progress on standard error")


def add_incidents(parser: ArgumentParser, description: str | None = None) -> None:
    group = parser.add_argument_group("incidents", description)
    group.add_argument("--x", metavar="COLUMN", help="longitudes or eastings")
    group.add_argument("--y", metavar="COLUMN", help="latitudes or northings")
    group.add_argument("--location", metavar="COLUMN", help="or text such as POINT (-87.6 41.9) or (41.9, -87.6)")
    group.add_argument("--area", metavar="COLUMN", help="or the id of each incident's area")
    group.add_argument("--crs", help="such as EPSG:3435, for coordinates that are neither degrees nor the map's own")
    group.add_argument("--time", metavar="COLUMN", help="the incidents' dates")
    group.add_argument("--start", metavar="DATE", help="the first day or period to count, such as 2024-01")
    group.add_argument("--end", metavar="DATE", help="the last")
    group.add_argument("--timezone", metavar="ZONE", help="for times in UTC, such as America/Chicago")
    group.add_argument("--by", action="append", metavar="COLUMN", help="also count each kind in this column")


def run(options: Options) -> None:
    from tractwise.cli.output import out_folder
    from tractwise.cli.reading import source
    from tractwise.cli.running import taken_by
    from tractwise.storage.export import as_csv, write_csv

    if ("map" in options) == ("areas" in options):
        raise InputError("Name one file of areas, after the file of incidents.")
    options = options | {"areas": options.get("map", options.get("areas"))}
    names = ["counts.csv", "unplaced.csv"]
    if (out := Path(options.get("out", ""))).suffix.lower() == ".csv":
        options, names = options | {"out": out.parent}, [out.name, f"{out.stem}-unplaced.csv"]
    folder = out_folder(options, names, [source(options, name).path for name in ("points", "areas")])
    counts = tw.count_incidents(**taken_by(tw.count_incidents, options))
    table = counts.set_index(options["ids"])
    if folder is None:
        show(as_csv(table).replace("\r\n", "\n").rstrip("\n"))
        return
    write_csv(table, folder / names[0])
    show(f"{described(counts)}: {folder / names[0]}")
    write_unplaced(counts, folder / names[1])


def described(counts: Any) -> str:
    text = (
        f"Counted {counted(int(counts['count'].sum()), 'incident')} in {counted(counts.iloc[:, 0].nunique(), 'area')}"
    )
    if "period" not in counts:
        return text
    periods = counts["period"].unique()
    span = f"from {periods[0]} to {periods[-1]}" if len(periods) > 1 else periods[0]
    return f"{text} and {counted(len(periods), 'period')}, {span}"


def write_unplaced(counts: Any, path: Path) -> None:
    """Where all were placed there is no file, unless an earlier run's would then be taken for this one's."""
    from tractwise.data.plain_tables import shape_column, without_shapes
    from tractwise.storage.export import write_csv

    lost = counts.unplaced
    if len(lost) or path.exists():
        table = without_shapes(lost)
        if (name := shape_column(lost)) is not None:
            table = table.assign(point=lost[name].array.to_wkt())
        write_csv(table, path)
        show(f"Could not place {len(lost):,}: {path}")
