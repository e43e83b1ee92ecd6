"""The user's rule for neighbours whose outlines meet."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

from tractwise.data.columns import refuse
from tractwise.errors import InputError, check_option, counted, first_few, is_finite_number, warn_of
from tractwise.weights.borders import Shapes, meeting, parted
from tractwise.weights.neighbours import Neighbours
from tractwise.weights.places import outlines_of, plane_scales

CONTIGUITY = ("queen", "rook")
_SAVED = re.compile(r"(queen|rook)(?: within (\d[\d.e+-]*))?")
_TOLERANCE = 0.15  # metres: the widest gap that rounding degrees to six decimals can open
_MOST, _MOST_UNITLESS, _NARROW = 1e-3, 1e-5, 1e-2  # shares of the median area's width
_SURE = 0.01  # of the default tolerance: a gap that is bridged even where a third area lies in it
_SAMPLE = 2000  # areas among which gaps are sought
_MANY, _FEW = 0.02, 2  # more gaps than this share of the pairs, and than this number, earn a warning


@dataclass(frozen=True)
class Contiguity:
    """Areas are neighbours if their outlines meet. `weights="queen"` is short for `Contiguity("queen")`.

        Contiguity("rook", tolerance=20)      # blocks that face each other across a street

    Parameters
    ----------
    rule : "queen" for outlines that meet anywhere, or "rook" for those that share a length of border.
    tolerance : the widest gap that counts as meeting, in metres, or in the map's own units if it has no CRS.
        The default is 0.15 m, and less if the areas are very small.
    """

    rule: str = "queen"
    tolerance: float | None = None

    def __post_init__(self) -> None:
        check_option("rule", self.rule, CONTIGUITY)
        if (gap := self.tolerance) is not None and not (is_finite_number(gap) and gap >= 0):
            raise InputError(f"tolerance must be a distance in metres, of zero or more, not {gap!r}.")

    def __str__(self) -> str:
        return self.rule if self.tolerance is None else f"{self.rule} within {abs(float(self.tolerance))!r}"


def as_contiguity(weights: Any) -> Contiguity | None:
    """The rule, if the weights are one or are its text, which is how a saved fit holds it."""
    if isinstance(weights, str) and (found := _SAVED.fullmatch(weights)):
        return Contiguity(found[1], float(found[2]) if found[2] else None)
    return weights if isinstance(weights, Contiguity) else None


def contiguous(rule: Contiguity, ids: pd.Index, table: pd.DataFrame | None) -> Neighbours:
    if (outlines := outlines_of(table)) is None:
        raise InputError(
            f"weights={rule.rule!r} needs the areas' outlines. Give a GeoDataFrame (a shapefile, GeoPackage or "
            "GeoJSON), or pass an edge table as the weights."
        )
    shapes, notes = _polygons(outlines, rule.rule, ids)
    width, unit = float(np.sqrt(np.median(shapely.area(shapes)))), " m" if outlines.crs else ""
    default = min(_TOLERANCE, width * (_MOST if outlines.crs else _MOST_UNITLESS))
    tolerance = default if rule.tolerance is None else float(rule.tolerance)
    first, second = np.divmod(meeting(shapes, tolerance, rule.rule == "rook"), len(ids))
    if rule == Contiguity("queen"):
        together = ~parted(shapes, first, second, _SURE * tolerance)
        first, second = first[together], second[together]
    upper = sp.csr_array((np.ones(len(first)), (first, second)), shape=(len(ids),) * 2)
    if rule.tolerance is None:
        notes += warn_of(_narrow_gaps(shapes, upper, rule.rule, float(f"{_NARROW * width:.1g}"), unit))
    else:
        notes.append(f"Outlines within {tolerance:g}{unit} of each other were taken to meet.")
    return Neighbours(sp.csr_array(upper + upper.T), tuple(notes))


def _polygons(outlines: Any, rule: str, ids: pd.Index) -> tuple[Shapes, list[str]]:
    """Valid copies of the outlines, in metres if the map has a CRS."""
    shapes, fault = np.array(outlines), ("The geometry is not a polygon", f"weights={rule!r} needs one for each area.")
    refuse((shapely.get_dimensions(shapes) < 2) | shapely.is_empty(shapes), ids, *fault)
    xy, owners = shapely.get_coordinates(shapes, return_index=True)
    endless = np.bincount(owners[~np.isfinite(xy).all(axis=1)], minlength=len(ids)) > 0
    refuse(endless, ids, "The geometry has a coordinate that is not finite", "Correct those shapes, or the map's CRS.")
    invalid = ~shapely.is_valid(shapes)
    shapes = shapely.set_coordinates(shapes, xy * plane_scales(outlines))
    for k in np.flatnonzero(invalid | (shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION)):
        parts = shapely.get_parts(shapely.make_valid(shapes[k], method="structure", keep_collapsed=False))
        shapes[k] = shapely.union_all(parts[shapely.get_dimensions(parts) == 2])
    refuse(shapely.is_empty(shapes), ids, "The outline encloses nothing", "Correct those shapes, or remove the rows.")
    note = f"To find the neighbours, {counted(int(invalid.sum()), 'invalid outline')} had to be mended"
    return shapes, [f"{note}: {first_few(ids[invalid])}. The data keep theirs."] if invalid.any() else []


def _narrow_gaps(shapes: Shapes, upper: sp.csr_array, rule: str, gap: float, unit: str) -> list[str]:
    """A warning if many outlines just miss each other, as they do when each was simplified or rounded alone."""
    corners = shapely.bounds(shapes)[:, :2]
    some = np.argsort(np.abs(corners - np.median(corners, axis=0)).max(axis=1))[:_SAMPLE]
    shapes, found = shapes[some], upper[some][:, some].tocoo().coords
    wider = meeting(shapes, gap, rule == "rook")
    missed = wider[~np.isin(wider, np.minimum(*found).astype(np.int64) * len(some) + np.maximum(*found))]
    flaws = np.count_nonzero(~parted(shapes, *np.divmod(missed, len(some)), 0))
    if flaws <= max(_MANY * len(wider), _FEW):
        return []
    return [
        f"About {flaws / len(wider):.0%} of the pairs of areas that come within {gap:g}{unit} do not meet, and so are "
        f"not neighbours. If those gaps are flaws of the map, pass weights=tw.weights.Contiguity({rule!r}, "
        f"tolerance={gap:g}), or --tolerance {gap:g}."
    ]
