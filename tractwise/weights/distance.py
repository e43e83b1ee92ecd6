"""Weights that fall with distance (CrimeStat 3.3 notes, Up. 2.82 to 2.87).

`Distance` is the user's rule. `Distance._apply` checks a table's coordinates and gives a `Decay`,
which computes distances and weights a block at a time, so that no N x N matrix need be held.
"""

import math
import numbers
import re
from collections.abc import Iterator
from dataclasses import KW_ONLY, asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.columns import numeric, refuse
from tractwise.data.ids import require_column
from tractwise.errors import InputError, check_option, counted

_METRES = {"mi": 1609.344, "km": 1000.0, "m": 1.0, "ft": 0.3048}
_WEIGHT_OF_NEAREST = {"sharp": 0.5, "medium": 0.75, "shallow": 0.9}
_EARTH_RADIUS = 6_371_008.8  # the mean radius, in metres
_SAME_PLACE = 0.005 * _METRES["mi"]
_ROUNDING = 1 + 1e-9  # a pair exactly at the cutoff stays within it after a change of units
_BLOCK = 2**20  # entries
_LONGITUDE, _LATITUDE = re.compile(r"(?i)(.*[_ ])?(lon|lng|long|longitude)"), re.compile(r"(?i)(.*[_ ])?lat(itude)?")


@dataclass(frozen=True)
class Distance:
    """The weight exp(-|alpha| d) between two areas that are d apart, and none beyond `cutoff`.

        Distance(alpha=1.0)                                 # negative exponential, by the mile
        Distance(alpha="medium", cutoff=5, units="km")      # restricted negative exponential
        Distance(alpha=0, cutoff=2, x="lon", y="lat", coordinates="degrees")    # a distance band

    Parameters
    ----------
    alpha : the decay for each unit of distance; its sign is ignored. "sharp", "medium" and "shallow" give
        a weight of 0.5, 0.75 and 0.9 at the mean distance from a place to the nearest other place.
    cutoff : the greatest distance that has a weight.
    units : of `alpha`, `cutoff` and `same_place`: "mi", "km", "m" or "ft".
    x, y : the columns of coordinates. A GeoDataFrame uses its shapes' centroids and its own coordinate
        system, unless columns other than "x" and "y" are named.
    coordinates : what x and y are in: one of the units, or "degrees" for great-circle distances.
    same_place : the distance between two records at one place. The default is 0.005 miles.
    """

    alpha: float | str = 1.0
    cutoff: float | None = None
    units: str = "mi"
    x: str = "x"
    y: str = "y"
    coordinates: str = "m"
    _: KW_ONLY
    same_place: float | None = None

    def __post_init__(self) -> None:
        check_option("units", self.units, _METRES)
        check_option("coordinates", self.coordinates, [*_METRES, "degrees"])
        if isinstance(self.alpha, str):
            check_option("alpha", self.alpha, _WEIGHT_OF_NEAREST)
        elif not _is_finite(self.alpha):
            raise InputError(f"alpha must be a finite number, 'sharp', 'medium' or 'shallow', not {self.alpha!r}.")
        if self.cutoff is not None and not (_is_finite(self.cutoff) and self.cutoff > 0):
            raise InputError(f"cutoff must be a positive distance, or None for no limit, not {self.cutoff!r}.")
        if self.same_place is not None and not (_is_finite(self.same_place) and self.same_place >= 0):
            raise InputError(f"same_place must be a distance of zero or more, not {self.same_place!r}.")
        if self.alpha == 0 and self.cutoff is None:
            raise InputError("alpha=0 is a distance band, which needs a cutoff. Pass cutoff=, or another alpha.")
        if not (isinstance(self.x, str) and isinstance(self.y, str)) or self.x == self.y:
            raise InputError("x and y must be the names of two different columns of coordinates.")

    def _apply(self, table: pd.DataFrame, ids: pd.Index) -> "Decay":
        """This rule on the rows of a table."""
        places = _places(self, table, ids)
        shared = _SAME_PLACE / _METRES[self.units] if self.same_place is None else float(self.same_place)
        decay = Decay(*_embedded(places, self.units), self.units, 0.0, self.cutoff, shared)
        alpha = decay.suggested_alphas()[self.alpha] if isinstance(self.alpha, str) else self.alpha
        return replace(decay, alpha=abs(float(alpha)))

    def _to_json(self) -> dict[str, Any]:
        """The arguments that make this rule again."""
        return {name: float(value) if _is_finite(value) else value for name, value in asdict(self).items()}


class Pairs(NamedTuple):
    rows: Integers
    columns: Integers
    distances: Floats


@dataclass(frozen=True, eq=False)
class Decay:
    """A rule on checked places, in the data's row order. Every length is in `units`."""

    points: Floats  # on a plane, or in space on a sphere
    radius: float | None  # of the sphere
    units: str
    alpha: float  # not negative
    cutoff: float | None
    same_place: float

    def __len__(self) -> int:
        return len(self.points)

    def __str__(self) -> str:
        form = f"exp(-{self.alpha:.3g} d)" if self.alpha else "1"
        limit = "" if self.cutoff is None else f" up to d = {self.cutoff:g}"
        return f"{form}{limit}, with d in {self.units}{' by great circle' if self.radius else ''}"

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, for the report."""
        records = self._distinct[1]
        sharing = counted(int(records[records > 1].sum()), "record")
        note = f"{sharing} share a place with another, and count as {self.same_place:.3g} {self.units} apart."
        return (note,) if records.max() > 1 else ()

    def subset(self, keep: Flags) -> "Decay":
        return replace(self, points=self.points[keep])

    def suggested_alphas(self) -> dict[str, float]:
        """Up. 2.85 to 2.87, negative as CrimeStat prints them. Records that share a place count once."""
        places = self._distinct[0]
        if len(places) < 2:
            raise InputError("Every record is at one place, so no alpha can be suggested. Check the coordinates.")
        nearest = self._lengths(KDTree(places).query(places, k=[2])[0]).mean()
        return {name: math.log(weight) / float(nearest) for name, weight in _WEIGHT_OF_NEAREST.items()}

    def nearest(self, rank: int) -> Floats:
        """The distance from each record to its `rank`-th nearest other record."""
        return self._lengths(self._tree.query(self.points, k=[rank + 1])[0][:, 0])

    def distances(self, rows: slice = slice(None)) -> Floats:
        """From these records to all of them; zero from a record to itself."""
        block = self._lengths(cdist(self.points[rows], self.points))
        block[self._diagonal(rows)] = 0
        return block

    def weights(self, rows: slice = slice(None)) -> Floats:
        """These rows of C, whose diagonal is zero."""
        block = self._decayed(self.distances(rows))
        block[self._diagonal(rows)] = 0
        return block

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """All of C, a few megabytes of rows at a time."""
        return ((rows, self.weights(rows)) for rows in row_blocks(len(self), len(self)))

    def between(self, rows: Integers, columns: Integers) -> Floats:
        """The weights of these pairs of different records."""
        return self._decayed(self._lengths(np.linalg.norm(self.points[rows] - self.points[columns], axis=1)))

    def within(self, limit: float) -> Iterator[Pairs]:
        """Every ordered pair of different records that are at most `limit` apart, in batches."""
        limit *= _ROUNDING
        # A chord is shorter than its arc, so the search misses nothing.
        for rows in row_blocks(len(self), 512):
            found = KDTree(self.points[rows]).sparse_distance_matrix(self._tree, limit, output_type="ndarray")
            first, second, lengths = found["i"] + rows.start, found["j"], self._lengths(found["v"].copy())
            keep = (first != second) & (lengths <= limit)
            yield Pairs(first[keep], second[keep], lengths[keep])

    def sparse(self) -> sp.csr_array:
        """C, for a rule with a cutoff."""
        assert self.cutoff is not None
        rows, columns, lengths = map(np.concatenate, zip(*self.within(self.cutoff), strict=True))
        matrix = sp.csr_array((self._decayed(lengths), (rows, columns)), shape=(len(self), len(self)))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    @cached_property
    def _distinct(self) -> tuple[Floats, Integers]:
        return np.unique(self.points, axis=0, return_counts=True)

    def _diagonal(self, rows: slice) -> tuple[Integers, Integers]:
        own = np.arange(len(self))[rows]
        return np.arange(len(own)), own

    def _lengths(self, chords: Floats) -> Floats:
        """Distances between different records from straight lines, which it may overwrite."""
        if self.radius:
            chords = 2 * self.radius * np.arcsin(np.minimum(chords / (2 * self.radius), 1))
        chords[chords == 0] = self.same_place
        return chords

    def _decayed(self, lengths: Floats) -> Floats:
        weights = np.exp(-self.alpha * lengths)
        if self.cutoff is not None:
            weights[lengths > self.cutoff * _ROUNDING] = 0
        return weights


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    step = max(_BLOCK // width, 1)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


class _Places(NamedTuple):
    xy: Floats
    metres: float | None  # in one unit of the coordinates; None for degrees


def _places(rule: Distance, table: pd.DataFrame, ids: pd.Index) -> _Places:
    from_shapes = getattr(table, "active_geometry_name", None) in table.columns and (rule.x, rule.y) == ("x", "y")
    if from_shapes:
        places, source = _centroids(table.geometry, rule.coordinates, ids), "The shapes' coordinates"
    else:
        columns = [numeric(require_column(table, name, "Distance"), ids) for name in (rule.x, rule.y)]
        for name, column in zip((rule.x, rule.y), columns, strict=True):
            refuse(np.isnan(column), ids, f"Column {name!r} is missing", "Distances need a place for every row.")
        places = _Places(np.column_stack(columns), _METRES.get(rule.coordinates))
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


def _resemble_degrees(xy: Floats, metres: float, rule: Distance) -> bool:
    """For numbers in the range of degrees. In metres or feet they would make a map a few streets wide."""
    named = any(pattern.fullmatch(name) for pattern in (_LONGITUDE, _LATITUDE) for name in (rule.x, rule.y))
    far_from_origin = np.abs(xy).min(axis=0).max() > np.ptp(xy, axis=0).max()
    return named or (metres <= 1 and (_METRES[rule.units] > 1 or bool(far_from_origin)))


def _centroids(shapes: Any, coordinates: str, ids: pd.Index) -> _Places:
    refuse((shapes.is_empty | shapes.isna()).to_numpy(), ids, "The geometry is missing", "Distances need a place.")
    crs, centres = shapes.crs, shapes.set_crs(None, allow_override=True).centroid
    metres = stated = _METRES.get(coordinates)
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
    return _Places(xy, metres)


def _embedded(places: _Places, units: str) -> tuple[Floats, float | None]:
    if places.metres is not None:
        return (places.xy - places.xy.min(axis=0)) * (places.metres / _METRES[units]), None
    (longitude, latitude), radius = np.radians(places.xy).T, _EARTH_RADIUS / _METRES[units]
    directions = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
    return radius * np.column_stack(directions), radius


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
