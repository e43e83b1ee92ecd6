"""Where the areas lie, and the unit of their coordinates."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.columns import refuse
from tractwise.errors import InputError

METRES = {"mi": 1609.344, "km": 1000.0, "m": 1.0, "ft": 0.3048}
_EARTH_RADIUS = 6_371_008.8  # the mean radius, in metres


class Places(NamedTuple):
    xy: Floats
    metres: float | None  # in one unit of the coordinates; None for degrees

    def embedded(self, units: str) -> tuple[Floats, float | None]:
        """Points on a plane, or in space with the radius of their sphere."""
        if self.metres is not None:
            return (self.xy - self.xy.min(axis=0)) * (self.metres / METRES[units]), None
        (longitude, latitude), radius = np.radians(self.xy).T, _EARTH_RADIUS / METRES[units]
        directions = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
        return radius * np.column_stack(directions), radius


def outlines_of(table: Any) -> Any:
    """A GeoDataFrame's shapes, or None for any other table."""
    return table.geometry if getattr(table, "active_geometry_name", None) in getattr(table, "columns", ()) else None


def plane_scales(shapes: Any) -> Floats:
    """The metres in a unit of x and of y at the map's middle, or ones if it has no CRS. A line stays straight."""
    if shapes.crs is None:
        return np.ones(2)
    unit = shapes.crs.axis_info[0].unit_conversion_factor  # in metres or radians
    if not shapes.crs.is_geographic:
        return np.full(2, unit)
    return _EARTH_RADIUS * unit * np.array([abs(np.cos(unit * shapes.total_bounds[1::2].mean())), 1])


def centroids(shapes: Any, coordinates: str, ids: pd.Index) -> Places:
    refuse((shapes.is_empty | shapes.isna()).to_numpy(), ids, "The geometry is missing", "Distances need a place.")
    crs, centres = shapes.crs, shapes.set_crs(None, allow_override=True).centroid
    metres = stated = METRES.get(coordinates)
    if crs is not None:
        metres = None if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
        if coordinates != "m" and not math.isclose(metres or 0, stated or 0, rel_tol=1e-4):
            raise InputError(f"coordinates={coordinates!r} contradicts the map's CRS, {crs.name}. Leave it out.")
        method = crs.coordinate_operation.method_name if crs.coordinate_operation else ""
        # Web maps' metres are true only at the equator: in Chicago they are a third too many.
        if method.startswith(("Popular Visualisation", "Mercator")):
            centres, metres = centres.set_crs(crs).to_crs(4326), None
    xy = np.column_stack([centres.x, centres.y])
    refuse(~np.isfinite(xy).all(axis=1), ids, "The geometry has no finite centroid", "Correct those shapes.")
    return Places(xy, metres)
