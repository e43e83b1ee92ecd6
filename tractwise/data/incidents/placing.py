"""The area that each point lies in, or why it lies in none."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
import shapely

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.ids import as_text, keys
from tractwise.data.incidents.coordinates import Coordinates
from tractwise.data.incidents.reading import as_written
from tractwise.data.matching import bare, match
from tractwise.errors import InputError, counted, first_few

_SAMPLE, _CROWD_SAMPLE = 5_000, 200_000
_CROWD, _CROWD_SHARE, _CROWD_RATIO = 20, 0.01, 4  # points; of all points; times the other busy places

type Projection = Callable[[Floats, Floats], tuple[Floats, Floats]]


class Reason(IntEnum):
    """Why an incident was not counted. These stand in place of an area's position."""

    BLANK = -1
    UNREADABLE = -2
    ZERO = -3
    SWAPPED = -4
    OUTSIDE = -5
    UNKNOWN_AREA = -6
    BLANK_DATE = -7
    UNREADABLE_DATE = -8


class Placed(NamedTuple):
    rows: Integers  # of the map, or a Reason
    on_borders: int = 0
    notes: tuple[str, ...] = ()


def place(points: Coordinates, outlines: Any, ids: pd.Index, crs: Any, advance: Callable[[int], None]) -> Placed:
    """`advance` hears of each outline that is done."""
    shapes = np.asarray(outlines.array)
    x, y = points.x, points.y
    known, zero = np.isfinite(x) & np.isfinite(y), (x == 0) & (y == 0)
    project = _projection(points, np.flatnonzero(known & ~zero), outlines, crs)
    east, north = project(x, y)
    rows, shared = _containing(shapes, east, north, advance)
    if project is not _unmoved or _in_degrees(outlines):
        rows[zero] = -1  # the mark of a failed geocoder, even on a map that covers that spot of ocean
    lost = np.flatnonzero(rows < 0)
    swapped = _containing(shapes, *project(y[lost], x[lost]))[0] >= 0
    causes = [points.blank[lost], ~known[lost], zero[lost], swapped]
    rows[lost] = np.select(causes, [Reason.BLANK, Reason.UNREADABLE, Reason.ZERO, Reason.SWAPPED], Reason.OUTSIDE)
    if len(lost) == len(rows) and (known & ~zero).any():
        x, y = x[known & ~zero], y[known & ~zero]
        if np.mean(_containing(shapes, *project(-x[:_SAMPLE], y[:_SAMPLE]))[0] >= 0) > 0.5:
            raise InputError(
                "No incident lies on the map, because the longitudes have the wrong sign. West is negative."
            )
        raise _nowhere(x, y, swapped, outlines)
    point, later = shared[:, rows[shared[0]] >= 0]
    at = east[point], north[point]
    twice = shapely.contains_xy(shapes[later], *at) & shapely.contains_xy(shapes[rows[point]], *at)
    notes = _crowded(x, y, rows, ids)
    if twice.any():
        pairs = dict.fromkeys(zip(ids[rows[point[twice]]], ids[later[twice]], strict=True))
        notes.append(
            f"The outlines overlap, and have {counted(len(np.unique(point[twice])), 'incident')} inside two or more: "
            f"{first_few((f'{one} with {other}' for one, other in pairs), 3)}. Each counts once, in the first."
        )
    return Placed(rows, len(np.unique(point[~twice])), tuple(notes))


def place_by_id(column: pd.Series, labels: pd.Index) -> Placed:
    """A file that many hands typed has both 01001 and 1001, so an id's spellings are matched in turns."""
    codes, distinct = column.factorize()
    names, known = as_written(as_text(pd.Series(distinct))), keys(labels)
    own = known.unique()
    rows, notes = own.get_indexer(as_text(pd.Series(distinct))), list[str]()
    left = names[(rows < 0) & names.notna()]
    for _, spellings in left.groupby(left.groupby(left.map(bare)).cumcount()):
        found = match(spellings, own, "The table of incidents")
        rows[spellings.index] = found.rows
        notes += found.notes("The table of incidents")
    first_rows = np.flatnonzero(~known.duplicated())
    rows = np.select([rows >= 0, names.isna()], [first_rows[rows], Reason.BLANK], Reason.UNKNOWN_AREA)
    return Placed(np.append(rows, Reason.BLANK)[codes], notes=tuple(notes))


def _containing(
    shapes: Any, x: Floats, y: Floats, advance: Callable[[int], None] = lambda _: None
) -> tuple[Integers, Integers]:
    """The first outline that each point is in or on, or -1; and the pairs of a point and any later outline.

    Sorted coordinates stand in for a spatial index, so that no point has to become a geometry.
    """
    order = np.argsort(x)
    x, y, rows, shared = x[order], y[order], np.full(len(x), -1), [np.zeros((2, 0), int)]
    west, south, east, north = shapely.bounds(shapes).T
    starts, ends = np.searchsorted(x, west), np.searchsorted(x, east, "right")
    for row, shape in enumerate(shapes):
        strip = y[starts[row] : ends[row]]
        near = starts[row] + np.flatnonzero((strip >= south[row]) & (strip <= north[row]))
        if len(near):
            shapely.prepare(shape)
            inside = order[near[shapely.intersects_xy(shape, x[near], y[near])]]
            shapely.destroy_prepared(shape)
            taken = rows[inside] >= 0
            rows[inside[~taken]] = row
            shared.append(np.array([inside[taken], np.full(taken.sum(), row)]))
        advance(1)
    return rows, np.hstack(shared)


def _unmoved(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    return x, y


def _in_degrees(outlines: Any) -> bool:
    return outlines.crs is not None and outlines.crs.is_geographic


def _projection(points: Coordinates, usable: Integers, outlines: Any, crs: Any) -> Projection:
    """Bare coordinates are degrees or the map's own, whichever puts more of them within its bounds."""
    try:
        stated = points.crs if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"Unknown crs {crs!r}. Give a code such as 'EPSG:4326'.") from None
    if points.crs is not None and not points.crs.equals(stated, ignore_axis_order=True):
        raise InputError(f"crs={crs!r} contradicts the incidents' own CRS, {points.crs.name}. Leave it out.")
    if outlines.crs is None or outlines.crs.equals(stated or 4326, ignore_axis_order=True):
        return _unmoved
    try:
        moved: Projection = pyproj.Transformer.from_crs(stated or 4326, outlines.crs, always_xy=True).transform
    except pyproj.exceptions.ProjError:  # a local grid, which is tied to no place on Earth
        if stated is None:
            return _unmoved
        raise InputError(
            f"The incidents cannot be moved into the map's CRS, {outlines.crs.name}. Correct it."
        ) from None
    some = usable[:: len(usable) // _SAMPLE + 1]
    x, y, (west, south, east, north) = points.x[some], points.y[some], outlines.total_bounds

    def within(project: Projection) -> int:
        pairs = project(x, y), project(y, x), project(-x, y)  # as they are, and with the usual slips
        return int(np.sum([(a >= west) & (a <= east) & (b >= south) & (b <= north) for a, b in pairs]))

    return moved if stated is not None or _in_degrees(outlines) else max(_unmoved, moved, key=within)


def _nowhere(x: Floats, y: Floats, swapped: Flags, outlines: Any) -> InputError:
    if swapped.sum() > len(x) / 2:
        return InputError(
            "No incident lies on the map, because latitude and longitude are swapped. "
            "x is the longitude or easting, and y the latitude or northing."
        )
    west, south, east, north = outlines.total_bounds
    way_out = (
        "The map has no CRS, so nothing can be reprojected. Restore its .prj file, or use set_crs."
        if outlines.crs is None
        else f"The map is in {outlines.crs.name}. Name the incidents' system with crs= (--crs), such as 'EPSG:3435'."
    )
    return InputError(
        f"No incident lies on the map. They lie outside it, around ({np.median(x):.8g}, {np.median(y):.8g}), and it "
        f"runs from ({west:.8g}, {south:.8g}) to ({east:.8g}, {north:.8g}). {way_out}"
    )


def _crowded(x: Floats, y: Floats, rows: Integers, ids: pd.Index) -> list[str]:
    """Geocoders put what they cannot find at one spot, such as a police station or the middle of the city."""
    placed = np.flatnonzero(rows >= 0)
    some = np.random.default_rng(0).choice(placed, _CROWD_SAMPLE) if len(placed) > _CROWD_SAMPLE else placed
    busiest = pd.Series(x[some] + 1j * y[some]).value_counts().head(20)
    notes = []
    for spot, seen in busiest.head(3).items():
        # Where every point has been moved to its block or its area, all the busy places are alike.
        stands_out = seen >= _CROWD_RATIO * busiest.iloc[len(busiest) // 2] or seen > len(some) / 2
        if stands_out and seen >= _CROWD_SHARE * len(some):
            there = np.flatnonzero((x == spot.real) & (y == spot.imag))
            notes += [
                f"One address, at ({spot.real:.9g}, {spot.imag:.9g}) in area {ids[rows[there[0]]]}, holds "
                f"{len(there):,} incidents: {len(there) / len(placed):.0%} of all, and "
                f"{len(there) / np.count_nonzero(rows == rows[there[0]]):.0%} of that area's. They were counted. "
                "If it is where unknown places are put, such as a police station, remove them."
            ] * (len(there) >= _CROWD)
    return notes
