"""`tw.count_incidents`: from points and outlines to a table that a model takes."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from tractwise.arrays import Flags, Integers
from tractwise.data.column_names import NOTES, with_names
from tractwise.data.columns import lookalike_categories, refuse
from tractwise.data.files.source import Source
from tractwise.data.files.tables import read_table
from tractwise.data.ids import checked_table, id_values, keys, require_column
from tractwise.data.incidents.coordinates import Columns, read_coordinates
from tractwise.data.incidents.counts import Counts, account, kinds_of, tabulate, unplaced_rows
from tractwise.data.incidents.dates import Days, read_days
from tractwise.data.incidents.periods import UNITS, coverage_notes, limit, span_of
from tractwise.data.incidents.placing import Placed, Reason, place, place_by_id
from tractwise.data.incidents.reading import Incidents, read_incidents
from tractwise.data.strata import with_columns
from tractwise.errors import InputError, check_option, counted, first_few, warn_of
from tractwise.inference.sampling import Bar
from tractwise.weights.places import outlines_of

type Table = pd.DataFrame | str | os.PathLike[str]

_UTC = (
    "The times are in UTC, and were counted on UTC's days. For local days, name the zone with timezone= (--timezone), "
    "such as 'America/Chicago'."
)


def count_incidents(
    points: Table,
    areas: Table,
    ids: str,
    *,
    x: str | None = None,
    y: str | None = None,
    location: str | None = None,
    area: str | None = None,
    crs: Any = None,
    time: str | None = None,
    every: str | None = None,
    start: Any = None,
    end: Any = None,
    timezone: str | None = None,
    by: str | Sequence[str] | None = None,
    long: bool = False,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    progress: bool = True,
) -> Counts:
    """Count incidents in every area and period, zeros included.

        incidents, counties = tw.example("simulated_incidents"), tw.example("north_carolina")
        counts = tw.count_incidents(incidents, counties, ids="county", time="date")

    The result is a DataFrame with the column `ids`, then "period" and "count". A point on a border counts once. A
    warning tells of the incidents that could not be counted, and `counts.unplaced` holds them.

    Parameters
    ----------
    points, areas : tables or paths: a row for each incident, and the outlines with their ids in the column `ids`.
    x, y : the columns of longitudes and latitudes, or of eastings and northings. A map of points needs neither.
    location : or one column of text, such as "POINT (-87.6 41.9)" or "(41.9, -87.6)".
    area : or the column that holds each incident's area. Then `areas` needs no outlines.
    crs : that of the coordinates, such as "EPSG:3435", if they are neither degrees nor in the map's own.
    time : the column of dates. Without it there is one row for each area.
    every : "day", "week" (from Monday), "epiweek" (from Sunday), "month" (the default), "quarter" or "year".
    start, end : the first and last days or periods to count, such as "2024-01". By default, the incidents' own.
    timezone : the zone whose days count, for times in UTC or with an offset.
    by : columns of kinds. Each kind gets a column beside "count", or with `long` a row of its own.
    dates, decimal, encoding : as for `tw.read_table`.
    progress : show progress on standard error.
    """
    for name, value in {"every": every, "start": start, "end": end, "timezone": timezone}.items():
        if time is None and value is not None:
            raise InputError(f"{name} needs the incidents' dates. Name their column with time=.")
    check_option("every", every := every or "month", UNITS)
    start, end = limit(start, "start"), limit(end, "end")
    by = [by] if isinstance(by, str) else list(dict.fromkeys(by or ()))
    settling = {"dates": dates, "decimal": decimal, "encoding": encoding}
    source = Source.of(Path("points") if isinstance(points, pd.DataFrame) else points, **settling)
    areas, labels = _read_areas(areas, ids, settling)
    with Bar(progress) as bar:
        where = Columns(x, y, location, area)
        points, whole = _read_points(points, source, where, ids, [time, *by], bar)
        if points.empty:
            raise InputError("The table of incidents has no rows.")
        if points.columns.has_duplicates:
            checked_table(points.head(1))
        dated = None if time is None else _read_dates(points, time, every, source.dates, timezone)
        placed = _place(points, where.settled(points, ids), areas, labels, crs, source, bar)
    rows, wanted = _dated_rows(placed.rows, dated, start, end)
    if not (kept := wanted & (rows >= 0)).any():
        limits = " and ".join(
            f"on or {side} {day}" for side, day in (("after", start), ("before", end)) if day is not None
        )
        raise InputError(f"No incident could be counted: {account(rows) or f'none is dated {limits}'}.")
    merged = pd.factorize(keys(labels))[0]
    notes = [*source.notes, *placed.notes, *_account_notes(rows, wanted), *_repeat_notes(labels)]
    period, names, kinds = np.zeros_like(rows[kept]), None, kinds_of(points, by, kept) if by else None
    if dated:
        span = span_of(days := dated.days[kept], every, start, end)
        period, names = span.positions(days), span.labels
        notes += coverage_notes(span, days, every) + [_UTC] * dated.in_utc
    notes += lookalike_categories(kinds[1], by) if kinds else []
    first_rows = np.unique(merged, return_index=True)[1]
    counts = tabulate(merged[rows[kept]], labels[first_rows], period, names, kinds, long)
    counts.unplaced = unplaced_rows(whole(rows < 0), rows[rows < 0])
    counts.before_start = int(np.count_nonzero(dated.days < start)) if dated and start is not None else 0
    borders = f"{counted(placed.on_borders, 'incident')} on a border counted once, in the area that the map has first."
    counts.attrs = {NOTES: [*points.attrs.get(NOTES, ()), *warn_of(notes), *[borders] * bool(placed.on_borders)]}
    return counts


def _read_points(points: Table, source: Source, where: Columns, ids: str, more: list[Any], bar: Bar) -> Incidents:
    def used(top: pd.DataFrame) -> list[str]:
        given = zip((*where._fields, "time", *["by"] * len(more)), (*where.settled(top, ids), *more), strict=False)
        return list(dict.fromkeys(str(require_column(top, name, use).name) for use, name in given if name is not None))

    if isinstance(points, pd.DataFrame):
        return Incidents.of(with_columns(points, [name for name in more if name]))
    bar.phase(f"Reading {source.path.name}")
    return read_incidents(source, where.x or where.location or where.area or more[0], used)


def _read_areas(areas: Table, ids: str, settling: dict[str, Any]) -> tuple[pd.DataFrame, pd.Index]:
    if not isinstance(ids, str):
        raise InputError("Name the column of the areas' ids with ids=.")
    if ids in ("period", "count"):
        raise InputError(f"The counts have a column {ids!r} of their own. Rename the column of ids.")
    table = checked_table(areas if isinstance(areas, pd.DataFrame) else read_table(areas, ids, **settling))
    return table, id_values(with_names(table, [ids]), ids)


def _read_dates(points: pd.DataFrame, time: str, every: str, order: str | None, timezone: str | None) -> Days:
    column = require_column(points, time, "time")
    dated = read_days(column, order, timezone)
    if np.isnat(dated.days).all():
        raise InputError(
            f"Column {time!r} has no dates that can be read ({first_few(column.dropna()[:3]) or 'it is blank'}). "
            "Write them as 2024-03-17, 03/17/2024 or 17 Mar 2024, with or without a time."
        )
    if dated.precision not in UNITS[every].precisions:
        raise InputError(
            f"Column {time!r} gives only the {dated.precision}, so it cannot be counted by {every}. "
            f"Pass every={dated.precision!r}."
        )
    return dated


def _place(
    points: pd.DataFrame, columns: Columns, areas: pd.DataFrame, labels: pd.Index, crs: Any, source: Source, bar: Bar
) -> Placed:
    if columns.area is not None:
        return place_by_id(require_column(points, columns.area, "area"), labels)
    if (outlines := outlines_of(areas)) is None:
        raise InputError(
            "The areas have no outlines. Give a shapefile, a GeoPackage, GeoJSON or a GeoDataFrame, or name the "
            "incidents' column of areas with area=."
        )
    shapes = np.asarray(outlines.array)
    way_out = "Give the incidents first and the areas second, and an outline for each area."
    refuse((shapely.get_dimensions(shapes) < 2) | shapely.is_empty(shapes), labels, "The map has no polygon", way_out)
    bar.phase(f"Placing {counted(len(points), 'incident')}", len(labels))
    return place(read_coordinates(points, columns, source), outlines, labels, crs, bar.advance)


def _dated_rows(rows: Integers, dated: Days | None, start: Any, end: Any) -> tuple[Integers, Flags]:
    """The rows with the reasons that dates give, and which are wanted. One that is not wanted has no fault."""
    wanted = np.ones(len(rows), bool)
    if dated is None:
        return rows, wanted
    if start is not None:
        wanted &= ~(dated.days < start)
    if end is not None:
        wanted &= ~(dated.days > end)
    undated = np.isnat(dated.days) & (rows >= 0)
    rows[undated] = np.where(dated.blank[undated], Reason.BLANK_DATE, Reason.UNREADABLE_DATE)
    rows[~wanted] = 0
    return rows, wanted


def _account_notes(rows: Integers, wanted: Flags) -> list[str]:
    lost, whole = np.count_nonzero(rows < 0), np.count_nonzero(wanted)
    note = (
        f"{lost:,} of {counted(int(whole), 'incident')} could not be placed, and {'is' if lost == 1 else 'are'} not "
        f"counted: {account(rows)}. The result's `unplaced` lists them, and --out writes them."
    )
    return [note] if lost else []


def _repeat_notes(labels: pd.Index) -> list[str]:
    repeated = labels[keys(labels).duplicated()].unique()
    note = f"The areas have several rows for {first_few(repeated)}. The rows of one id were counted as one area."
    return [note] if len(repeated) else []
