"""Outlines in an ordinary column, as portals and databases write them."""

import re
from typing import Any

import pandas as pd

_FORMS = {  # by shapely's reader
    "from_wkt": re.compile(r"\s*(MULTI)?POLYGON[ ZM]*\(\s*\(", re.IGNORECASE),
    "from_geojson": re.compile(r'\s*\{.{0,200}Polygon"', re.DOTALL),
    "from_wkb": re.compile("010[36]0000[0-9A-F]{90}", re.IGNORECASE),
}
_UNREADABLE = re.compile(r"SRID=\d+;\s*(MULTI)?POLYGON|\x01[\x03\x06]\x00\x00")  # the last is WKB made into text


def holds_outlines(column: pd.Series) -> bool:
    """In WKT, GeoJSON or WKB, or as shapely's objects."""
    first = _first(column)
    if isinstance(first, str):
        return any(form.match(first) for form in (*_FORMS.values(), _UNREADABLE))
    return hasattr(first, "geom_type") or (isinstance(first, bytes) and bool(_FORMS["from_wkb"].match(first.hex())))


def written_outlines(table: pd.DataFrame) -> Any:
    """The shapes of the first column that can be read as outlines, with None for a cell that cannot; or else None."""
    for _, column in table.items():
        first = _first(column)
        for reader in (name for name, form in _FORMS.items() if isinstance(first, str) and form.match(first)):
            import shapely

            return getattr(shapely, reader)(column.astype("str").to_numpy(object, na_value=None), on_invalid="ignore")
        if hasattr(first, "geom_type"):
            return [cell if hasattr(cell, "geom_type") else None for cell in column]
    return None


def _first(column: pd.Series) -> Any:
    return next(iter(column.dropna().head(1)), None) if column.dtype.kind == "O" else None
