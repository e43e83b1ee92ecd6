"""Where the areas are: their outlines or, failing those, a point for each."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats
from tractwise.data.column_names import find_column
from tractwise.data.columns import as_floats, holds_numbers
from tractwise.data.files.tables import read_table
from tractwise.data.ids import area_ids
from tractwise.data.matching import match
from tractwise.data.plain_tables import shape_column
from tractwise.data.written_shapes import written_outlines
from tractwise.errors import InputError, counted, first_few, warn_of
from tractwise.weights.distance import Distance

_DEGREES = (("lon", "lat"), ("lng", "lat"), ("long", "lat"), ("longitude", "latitude"))
_POLYGON = 3  # shapely's number for the type


@dataclass(frozen=True, eq=False)
class Places:
    """The fit's areas in its own order, and then any others that lie among them."""

    vertices: Floats  # of the outlines, or one point for each area
    owners: Any  # the area of each vertex
    starts: Flags | None  # the vertices that begin a ring; None for points
    size: int
    degrees: bool
    bounds: Floats  # of the fit's own areas: the lower left corner and the upper right

    @classmethod
    def of(cls, vertices: Floats, owners: Any, starts: Flags | None, sizes: tuple[int, int], degrees: Any) -> "Places":
        """`sizes` count the fit's areas and all of them. `degrees` is None where the numbers alone must tell."""
        own = owners < sizes[0]
        if not own.any():
            raise InputError("No area of the fit has a shape or coordinates. Pass outlines with shapes=.")
        if degrees is None:
            inside, apart = (np.abs(vertices) <= (180, 90)).all(), np.abs(vertices).min(0).max()
            degrees = inside and apart > np.ptp(vertices, axis=0).max()
        if degrees and np.ptp(vertices[own, 0] % 360) < np.ptp(vertices[own, 0]) - 90:  # across the date line
            vertices = np.column_stack([vertices[:, 0] % 360, vertices[:, 1]])
        bounds = np.array([vertices[own].min(0), vertices[own].max(0)])
        return cls(vertices, owners, starts, sizes[1], bool(degrees), bounds)

    @property
    def aspect(self) -> float:
        """A degree of longitude is shorter than one of latitude."""
        return 1 / max(np.cos(np.radians(self.bounds[:, 1].mean())), 0.1) if self.degrees else 1.0

    @property
    def tallness(self) -> float:
        """The map's height over its width, within what a figure can hold."""
        width, height = np.ptp(self.bounds, axis=0) + 1e-300
        return float(np.clip(self.aspect * height / width, 0.3, 1.0))

    @cached_property
    def placed(self) -> Flags:
        return np.bincount(self.owners, minlength=self.size) > 0

    @cached_property
    def paths(self) -> list[Any]:
        """One for each area that is placed, with all its parts and holes."""
        from matplotlib.path import Path

        assert self.starts is not None
        codes = np.where(self.starts, Path.MOVETO, Path.LINETO).astype(Path.code_type)
        codes[np.roll(self.starts, -1)] = Path.CLOSEPOLY
        cuts = np.flatnonzero(np.diff(self.owners)) + 1
        return list(map(Path, np.split(self.vertices, cuts), np.split(codes, cuts)))


def locate(ids: pd.Index, table: pd.DataFrame, rule: Any, outcome: str, shapes: Any) -> Places:
    """From `shapes`, or else from `table`, which has a row for each id. `rule` may be a `Distance`."""
    if shapes is not None:
        return _from_shapes(_joined(ids, shapes), len(ids))
    if (own := _geometry(table)) is not None and not (own.isna() | own.is_empty).all():
        return _from_shapes(own, len(ids))
    named = {str(name).lower(): name for name in table.columns if name != outcome and holds_numbers(table[name])}
    pairs: list[Any] = [(rule.x, rule.y, rule.coordinates == "degrees")] if isinstance(rule, Distance) else []
    pairs += [(named.get("x"), named.get("y"), None), *((named.get(x), named.get(y), True) for x, y in _DEGREES)]
    for x, y, degrees in pairs:
        if x in table.columns and y in table.columns:
            return _from_points(np.column_stack([as_floats(table[x]), as_floats(table[y])]), len(ids), degrees)
    raise InputError(
        "A map needs to know where the areas are, and the data have no shapes and no columns x and y or lon and lat. "
        "Pass shapes=, a GeoDataFrame or a map file that has the areas' ids."
    )


def outlines(ids: pd.Index, table: pd.DataFrame, shapes: Any) -> Any:
    """The areas' own shapes as a GeoSeries, from where `locate` takes them. None if there are none."""
    own = _geometry(table) if shapes is None else _joined(ids, shapes).iloc[: len(ids)]
    return None if own is None or (own.isna() | own.is_empty).all() else own


def _geometry(table: pd.DataFrame) -> Any:
    name = shape_column(table)
    if (shapes := written_outlines(table) if name is None else table[name]) is None:
        return None
    import geopandas

    return geopandas.GeoSeries(shapes, table.index) if name is None else geopandas.GeoSeries(shapes)


def _joined(ids: pd.Index, shapes: Any) -> Any:
    """The shapes in the order of the ids, and after them those that the fit lacks."""
    source = shapes if isinstance(shapes, str | os.PathLike) else "shapes"
    if isinstance(shapes, str | os.PathLike):
        shapes = read_table(shapes, ids.name)
    shapes = shapes.to_frame() if isinstance(shapes, pd.Series) else shapes
    if not isinstance(shapes, pd.DataFrame) or (geometry := _geometry(shapes)) is None:
        raise InputError(f"{source} has no geometry. Pass a GeoDataFrame, or the path of a map such as a GeoJSON file.")
    labels = _labels(ids, shapes, source)
    areas = match(labels, ids, str(source)).rows
    rows = np.full(len(ids), -1)
    rows[areas[areas >= 0]] = np.flatnonzero(areas >= 0)
    if (rows < 0).all():
        raise InputError(
            f"No id of {source} ({first_few(labels, 3)}) is one of the fit's ({first_few(ids, 3)}). Use the same ids."
        )
    if (rows < 0).any():
        lacking = f"{counted(int((rows < 0).sum()), 'area')} of the fit ({first_few(ids[rows < 0])})"
        warn_of([f"The map leaves out {lacking}, which {source} does not have."])
    return geometry.reset_index(drop=True).reindex(np.concatenate([rows, np.flatnonzero(areas < 0)]))


def _labels(ids: pd.Index, shapes: pd.DataFrame, source: Any) -> pd.Index:
    if ids.name is not None and (find_column(shapes, ids.name) is not None or ids.name == shapes.index.name):
        return area_ids(shapes, ids.name)
    if shapes.index.name is not None or shapes.index.dtype.kind not in "iu":
        return area_ids(shapes, None)
    way_out = f"Name its column of ids {ids.name!r}, or make" if ids.name else "Fit with ids=, or on both sides make"
    raise InputError(
        f"Shapes are joined by id, and {source} has only row numbers and the columns {first_few(shapes.columns, 20)}. "
        f"{way_out} the ids the index."
    )


def _from_shapes(geometry: Any, own: int) -> Places:
    import shapely

    shapes, degrees = geometry.to_numpy(), None if geometry.crs is None else geometry.crs.is_geographic
    if len(shapes) > own:
        in_view = shapely.intersects(shapely.envelope(shapes[own:]), shapely.box(*shapely.total_bounds(shapes[:own])))
        shapes = np.concatenate([shapes[:own], shapes[own:][in_view]])
    drawn = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if not drawn[:own].any() or (shapely.get_dimensions(shapes[drawn]) < 2).any():
        points = np.full((len(shapes), 2), np.nan)
        points[drawn] = shapely.get_coordinates(shapely.centroid(shapes[drawn]))
        return _from_points(points, own, degrees)
    # In normal form a hole runs against its outline, which is how matplotlib tells them apart.
    parts, owners = shapely.normalize(shapes), np.arange(len(shapes))
    while (shapely.get_type_id(parts) > _POLYGON).any():
        parts, within = shapely.get_parts(parts, return_index=True)
        owners = owners[within]
    rings, part = shapely.get_rings(parts, return_index=True)
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    return Places.of(vertices, owners[part[ring]], np.diff(ring, prepend=-1) > 0, (own, len(shapes)), degrees)


def _from_points(points: Floats, own: int, degrees: bool | None) -> Places:
    known = np.isfinite(points).all(1)
    return Places.of(points[known], np.flatnonzero(known), None, (own, len(points)), degrees)
