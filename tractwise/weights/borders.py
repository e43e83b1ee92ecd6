"""Which outlines meet: anywhere, or along a border. They need share no vertex, and may overlap or nearly touch."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from tractwise.arrays import Flags, Floats, Integers

type Shapes = Any  # an array of valid polygons, on a plane

_BATCH = 20_000  # shapes or segments whose pairs are held at once
_PRECISION = 1e-14  # of the largest coordinate
_SPECK = 0.01  # an overlap's share of the smaller area, in length or in area
_LONG = 32  # a strip's squared perimeter over its area, if it is about six times as long as it is wide


def meeting(shapes: Shapes, tolerance: float, rook: bool) -> Integers:
    """Each pair once, as first * len(shapes) + second."""
    tolerance = max(tolerance, _precision(shapes))
    count, bounds, found = len(shapes), shapely.bounds(shapes), []
    shared, is_loose = _sharing_a_border(shapes, tolerance) if rook else (np.zeros(0, np.int64), np.ones(count, bool))
    for first, second in _boxes_meeting(bounds[:, :2], bounds[:, 2:], tolerance):
        is_open = (is_loose[first] | is_loose[second]) & ~np.isin(first * count + second, shared)
        first, second = first[is_open], second[is_open]
        meet = _overlap_along(shapes, bounds, first, second) if rook else _within(shapes, first, second, tolerance)
        found.append(first[meet] * count + second[meet])
    return np.concatenate([shared, *found])


def parted(shapes: Shapes, first: Integers, second: Integers, least: float) -> Flags:
    """Whether two shapes are over `least` apart, with a third that borders both just there. That gap is no flaw."""
    apart = ~_within(shapes, first, second, max(least, precision := _precision(shapes)))
    ends = shapely.get_coordinates(shapely.shortest_line(shapes[first[apart]], shapes[second[apart]]))
    ends = shapely.points(ends).reshape(-1, 2)
    gaps, thirds = shapely.STRtree(shapes).query(ends[:, 0], "dwithin", precision)
    is_third = (thirds != first[apart][gaps]) & (thirds != second[apart][gaps])
    gaps, borders = gaps[is_third], shapely.boundary(shapes[thirds[is_third]])
    apart[apart] = np.isin(np.arange(len(ends)), gaps[shapely.dwithin(borders[:, None], ends[gaps], precision).all(1)])
    return apart


def _precision(shapes: Shapes) -> float:
    return _PRECISION * float(np.abs(shapely.total_bounds(shapes)).max())


def _boxes_meeting(low: Floats, high: Floats, tolerance: float) -> Iterator[tuple[Integers, Integers]]:
    """Batches of the pairs of boxes that are within the tolerance, with the earlier box first."""
    diagonals = shapely.linestrings(np.stack([low - tolerance / 2, high + tolerance / 2], axis=1))
    tree = shapely.STRtree(diagonals)
    for start in range(0, len(low), _BATCH):
        first, second = tree.query(diagonals[start : start + _BATCH]).astype(np.int64)
        yield first[first + start < second] + start, second[first + start < second]


def _within(shapes: Shapes, first: Integers, second: Integers, tolerance: float) -> Flags:
    shapely.prepare(indexed := shapes[np.unique(first)])
    near = shapely.intersects(shapes[first], shapes[second])
    near[~near] = shapely.dwithin(shapes[first[~near]], shapes[second[~near]], tolerance)
    shapely.destroy_prepared(indexed)
    return near


def _sharing_a_border(shapes: Shapes, tolerance: float) -> tuple[Integers, Flags]:
    """The pairs whose borders run together, and the shapes that have a segment which no other repeats."""
    count, (starts, ends, owners) = len(shapes), _segments(shapes)
    found, is_repeated = [np.zeros(0, np.int64)], np.zeros(len(owners), bool)
    repeats, step = np.arange(len(owners)), 0
    while len(repeats):  # more than twice only where areas lie on one another
        repeats = repeats[repeats < len(owners) - (step := step + 1)]
        repeats = repeats[(starts[repeats] == starts[repeats + step]) & (ends[repeats] == ends[repeats + step])]
        one, other = owners[repeats], owners[repeats + step]
        is_repeated[repeats] = is_repeated[repeats + step] = True
        found.append(_codes(one, other, count)[one != other])
    starts, ends, owners = starts[~is_repeated], ends[~is_repeated], owners[~is_repeated]
    corners = np.stack([starts, ends]).view(float).reshape(2, -1, 2)
    pairs, lengths = list[Integers]([np.zeros(0, np.int64)]), [np.zeros(0)]
    for a, b in _boxes_meeting(corners.min(0), corners.max(0), tolerance):
        a, b = a[owners[a] != owners[b]], b[owners[a] != owners[b]]
        length = _side_by_side(starts[a], ends[a], starts[b], ends[b], tolerance)
        pairs.append(_codes(owners[a], owners[b], count)[length > 0])
        lengths.append(length[length > 0])
    close, places = np.unique(np.concatenate(pairs), return_inverse=True)
    widths = np.sqrt(shapely.area(shapes))
    corner = np.minimum(2 * tolerance, np.minimum(widths[close // count], widths[close % count]) / 2)
    found.append(close[np.bincount(places, np.concatenate(lengths)) > corner])
    return np.unique(np.concatenate(found)), np.bincount(owners, minlength=count) > 0


def _segments(shapes: Shapes) -> tuple[Any, Any, Integers]:
    """Each segment's ends as complex numbers, the lesser first, and its shape. Equal segments are adjacent."""
    lines, shape_of = shapely.get_parts(shapely.boundary(shapes), return_index=True)
    xy, line_of = shapely.get_coordinates(lines, return_index=True)
    points = xy.view(complex).ravel()
    first = np.flatnonzero((line_of[1:] == line_of[:-1]) & (points[1:] != points[:-1]))
    starts, ends = np.minimum(points[first], points[first + 1]), np.maximum(points[first], points[first + 1])
    order = np.argsort((starts * (0.8 + 0.6j) + ends * (np.e - np.pi * 1j)).real)  # one key sorts faster than four
    return starts[order], ends[order], shape_of[line_of[first[order]]].astype(np.int64)


def _codes(one: Integers, other: Integers, count: int) -> Integers:
    return np.minimum(one, other) * count + np.maximum(one, other)


def _side_by_side(start: Any, end: Any, other_start: Any, other_end: Any, tolerance: float) -> Floats:
    """The length over which two segments face each other, if they are within the tolerance all along it."""
    length = np.abs(end - start)
    p, q = ((point - start) * np.conj(end - start) / length for point in (other_start, other_end))  # along, across
    u, v = np.clip(p.real, 0, length), np.clip(q.real, 0, length)
    slope = np.divide((q - p).imag, (q - p).real, out=np.zeros(len(p)), where=u != v)
    gap = np.maximum(np.abs(p.imag + slope * (u - p.real)), np.abs(p.imag + slope * (v - p.real)))
    return np.abs(v - u) * (gap <= tolerance)


def _overlap_along(shapes: Shapes, bounds: Floats, first: Integers, second: Integers) -> Flags:
    """Whether two shapes overlap in a strip or in a large part, and not only at a corner."""
    smaller = np.minimum(shapely.area(shapes[first]), shapely.area(shapes[second]))
    sides = np.minimum(bounds[first, 2:], bounds[second, 2:]) - np.maximum(bounds[first, :2], bounds[second, :2])
    along = (sides.min(1) > 0) & (sides.sum(1) > _SPECK * np.sqrt(smaller))
    common, smaller = shapely.intersection(shapes[first[along]], shapes[second[along]]), smaller[along]
    area, perimeter = shapely.area(common), shapely.length(common)
    is_strip = (area > 0) & (perimeter**2 > _LONG * area) & (perimeter > 2 * _SPECK * np.sqrt(smaller))
    along[along] = is_strip | (area > _SPECK * smaller)
    return along
