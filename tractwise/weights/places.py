"""Where the areas lie, from columns or shapes, with checks that the coordinates are in the unit given."""

import math
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.columns import numeric, refuse
from tractwise.data.ids import require_column
from tractwise.errors import InputError

if TYPE_CHECKING:
    from tractwise.weights.distance import Distance

METRES = {"mi": 1609.344, "km": 1000.0, "m": 1.0, "ft": 0.3048}
_EARTH_RADIUS = 6_371_008.8  # the mean radius, in metres
_LONGITUDE, _LATITUDE = re.compile(r"(?i)(.*[_ ])?(lon|lng|long|longitude)"), re.compile(r"(?i)(.*[_ ])?lat(itude)?")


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


def read_places(rule: "Distance", table: pd.DataFrame, ids: pd.Index) -> Places:
    from_shapes = outlines_of(table) is not None and (rule.x, rule.y) == ("x", "y")
    if from_shapes:
        places, source = _centroids(table.geometry, rule.coordinates, ids), "The shapes' coordinates"
    else:
        columns = [numeric(require_column(table, name, "Distance"), ids) for name in (rule.x, rule.y)]
        for name, column in zip((rule.x, rule.y), columns, strict=True):
            refuse(np.isnan(column), ids, f"Column {name!r} is missing", "Distances need a place for every row.")
        places = Places(np.column_stack(columns), METRES.get(rule.coordinates))
        source = f"Columns {rule.x!r} and {rule.y!r}"
    outside = (np.abs(places.xy) > (360, 90)).any(axis=1)
    if places.metres is None:
        if _LATITUDE.fullmatch(rule.x) or _LONGITUDE.fullmatch(rule.y):
            raise InputError(f"{source} are the wrong way round: x is the longitude and y the latitude.")
        way_out = "Correct the map's CRS." if from_shapes else "Set coordinates= to their unit, or swap x and y."
        refuse(outside, ids, f"{source} are not a longitude and a latitude", way_out)
    elif not outside.any() and _resemble_degrees(places.xy, places.metres, rule):
        way_out = "Set the map's CRS to EPSG:4326." if from_shapes else "Pass coordinates='degrees'."
        raise InputError(
            f"{source} look like degrees, such as ({places.xy[0, 0]:g}, {places.xy[0, 1]:g}), but are given as "
            f"lengths. {way_out} If the map really is that small, measure x and y from its corner and pass units='m'."
        )
    return places


def _resemble_degrees(xy: Floats, metres: float, rule: "Distance") -> bool:
    """For numbers in the range of degrees. In metres or feet they would make a map a few streets wide."""
    named = any(pattern.fullmatch(name) for pattern in (_LONGITUDE, _LATITUDE) for name in (rule.x, rule.y))
    far_from_origin = np.abs(xy).min(axis=0).max() > np.ptp(xy, axis=0).max()
    return named or (metres <= 1 and (METRES[rule.units] > 1 or bool(far_from_origin)))


def _centroids(shapes: Any, coordinates: str, ids: pd.Index) -> Places:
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
