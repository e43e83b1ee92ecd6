"""The user's rule for weights that fall with distance (CrimeStat 3.3 notes, Up. 2.82 to 2.87)."""

import math
import numbers
from dataclasses import KW_ONLY, asdict, dataclass, replace
from typing import Any

import pandas as pd

from tractwise.errors import InputError, check_option
from tractwise.weights.decay import WEIGHT_OF_NEAREST, Decay
from tractwise.weights.places import METRES, read_places

_SAME_PLACE = 0.005 * METRES["mi"]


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

    def _apply(self, table: pd.DataFrame, ids: pd.Index) -> Decay:
        """This rule on the rows of a table."""
        places = read_places(self, table, ids)
        shared = _SAME_PLACE / METRES[self.units] if self.same_place is None else float(self.same_place)
        decay = Decay(*places.embedded(self.units), self.units, 0.0, self.cutoff, shared)
        alpha = decay.suggested_alphas()[self.alpha] if isinstance(self.alpha, str) else self.alpha
        return replace(decay, alpha=abs(float(alpha)))

    def _to_json(self) -> dict[str, Any]:
        """The arguments that make this rule again."""
        return {name: float(value) if _is_finite(value) else value for name, value in asdict(self).items()}


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
