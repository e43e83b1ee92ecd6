"""Outlines as SVG paths that are small enough for a page.

Every vertex moves to the nearest point of one grid. A vertex that neighbours share moves to the same point for both, so
no gap opens between them, and the shapes need not be valid.
"""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Flags, Floats, Integers
from tractwise.report.plots.places import Places

_FINEST, _COARSEST = 16_000, 500  # steps of the grid, along the map's longer side
MOST_VERTICES = 200_000


class Drawing(NamedTuple):
    width: int
    height: int
    paths: list[str]  # for each of the places; empty if it has no shape
    centres: Integers  # of the fit's own areas and the others alike


def drawing(places: Places) -> Drawing:
    """On the finest grid that leaves few enough vertices. Places that are points become discs."""
    corners = places.bounds * [places.aspect**-1, -1]
    extent = np.ptp(corners, axis=0)
    longest = extent.max() or 1.0
    unit = (places.vertices * [places.aspect**-1, -1] - corners.min(0)) / longest
    if places.starts is None:
        return _discs(unit, places, extent / longest)
    steps = float(_FINEST)
    while len((kept := _snapped(unit * steps, places.starts))[1]) > MOST_VERTICES and steps > _COARSEST:
        steps *= 0.7
    points, rows = kept
    width, height = np.maximum(np.ceil(extent / longest * steps), 1).astype(int)
    owners, starts = places.owners[rows], places.starts[rows]
    return Drawing(width, height, _paths(points, owners, starts, places.size), _centres(points, owners, starts, places))


def _snapped(vertices: Floats, starts: Flags) -> tuple[Integers, Integers]:
    """The points of the grid at which the outlines turn, and the vertices that they came from."""
    points = np.rint(vertices).astype(np.int64)
    rows = np.flatnonzero(starts | np.diff(points, axis=0, prepend=points[:1]).any(1))
    moves, first = np.diff(points[rows], axis=0), starts[rows]
    before, after = moves[:-1], moves[1:]
    straight = (before[:, 0] * after[:, 1] == before[:, 1] * after[:, 0]) & ((before * after).sum(1) > 0)
    rows = np.delete(rows, 1 + np.flatnonzero(straight & ~first[1:-1] & ~first[2:]))
    return points[rows], rows


def _paths(points: Integers, owners: Integers, starts: Flags, size: int) -> list[str]:
    """A ring that has shrunk to a point is still drawn, as a dot."""
    paths, firsts = [""] * size, np.flatnonzero(starts)
    moves = [f"{x} {y}" for x, y in np.diff(points, axis=0).tolist()]
    for first, end in zip(firsts, [*firsts[1:], len(points)], strict=True):
        line = " ".join(moves[first : end - 2]).replace(" -", "-") or "0 0"
        paths[owners[first]] += f"M{points[first, 0]} {points[first, 1]}l{line}z"
    return paths


def _centres(points: Integers, owners: Integers, starts: Flags, places: Places) -> Integers:
    """The middle of each area's largest ring."""
    firsts, centres = np.flatnonzero(starts), np.zeros((places.size, 2), np.int64)
    low, high = np.minimum.reduceat(points, firsts), np.maximum.reduceat(points, firsts)
    order = np.argsort((high - low).prod(1), kind="stable")
    centres[owners[firsts][order]] = ((low + high) // 2)[order]
    return centres


def _discs(unit: Floats, places: Places, extent: Floats) -> Drawing:
    radius = int(_FINEST * np.clip(0.14 / np.sqrt(len(unit)), 0.003, 0.018))
    centres, paths = np.zeros((places.size, 2), np.int64), [""] * places.size
    centres[places.owners] = np.rint(unit * _FINEST) + radius
    for area in places.owners:
        x, y = centres[area]
        paths[area] = f"M{x} {y - radius}a{radius} {radius} 0 1 0 1 0z"
    width, height = np.ceil(extent * _FINEST).astype(int) + 2 * radius
    return Drawing(width, height, paths, centres)
