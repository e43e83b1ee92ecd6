"""The user's rule for weights that fall with distance (CrimeStat 3.3 notes, Up. 2.82 to 2.87)."""

import re
from dataclasses import KW_ONLY, asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.columns import numeric, refuse
from tractwise.data.ids import require_column
from tractwise.errors import InputError, check_option, is_finite_number
from tractwise.weights.decay import WEIGHT_OF_NEAREST, Decay
from tractwise.weights.places import METRES, Places, centroids, outlines_of

_SAME_PLACE = 0.005 * METRES["mi"]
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
        check_option("units", self.units, METRES)
        check_option("coordinates", self.coordinates, [*METRES, "degrees"])
        if isinstance(self.alpha, str):
            check_option("alpha", self.alpha, WEIGHT_OF_NEAREST)
        elif not is_finite_number(self.alpha):
            raise InputError(f"alpha must be a finite number, 'sharp', 'medium' or 'shallow', not {self.alpha!r}.")
        if self.cutoff is not None and not (is_finite_number(self.cutoff) and self.cutoff > 0):
            raise InputError(f"cutoff must be a positive distance, or None for no limit, not {self.cutoff!r}.")
        if self.same_place is not None and not (is_finite_number(self.same_place) and self.same_place >= 0):
            raise InputError(f"same_place must be a distance of zero or more, not {self.same_place!r}.")
        if self.alpha == 0 and self.cutoff is None:
            raise InputError("alpha=0 is a distance band, which needs a cutoff. Pass cutoff=, or another alpha.")
        if not (isinstance(self.x, str) and isinstance(self.y, str)) or self.x == self.y:
            raise InputError("x and y must be the names of two different columns of coordinates.")


def apply_rule(rule: Distance, table: pd.DataFrame, ids: pd.Index) -> Decay:
    """A rule on the rows of a table."""
    places = _read_places(rule, table, ids)
    shared = _SAME_PLACE / METRES[rule.units] if rule.same_place is None else float(rule.same_place)
    decay = Decay(*places.embedded(rule.units), rule.units, 0.0, rule.cutoff, shared)
    alpha = decay.suggested_alphas()[rule.alpha] if isinstance(rule.alpha, str) else rule.alpha
    return replace(decay, alpha=abs(float(alpha)))


def rule_to_json(rule: Distance) -> dict[str, Any]:
    """The arguments that make this rule again."""
    return {name: float(value) if is_finite_number(value) else value for name, value in asdict(rule).items()}


def _read_places(rule: Distance, table: pd.DataFrame, ids: pd.Index) -> Places:
    from_shapes = outlines_of(table) is not None and (rule.x, rule.y) == ("x", "y")
    if from_shapes:
        places, source = centroids(table.geometry, rule.coordinates, ids), "The shapes' coordinates"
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


def _resemble_degrees(xy: Floats, metres: float, rule: Distance) -> bool:
    """For numbers in the range of degrees. In metres or feet they would make a map a few streets wide."""
    named = any(pattern.fullmatch(name) for pattern in (_LONGITUDE, _LATITUDE) for name in (rule.x, rule.y))
    far_from_origin = np.abs(xy).min(axis=0).max() > np.ptp(xy, axis=0).max()
    return named or (metres <= 1 and (METRES[rule.units] > 1 or bool(far_from_origin)))
