"""A table of areas, given as one or by its path."""

import os
from typing import Any

import pandas as pd

from tractwise.data.files.tables import read_table
from tractwise.data.ids import checked_table
from tractwise.errors import InputError


def read_areas(areas: Any, ids: Any) -> pd.DataFrame | None:
    """What `areas=` was given, as a table of our own."""
    if isinstance(areas, str | os.PathLike):
        areas = read_table(areas, ids)
    if areas is not None and not isinstance(areas, pd.DataFrame):
        raise InputError(f"areas must be a table, a GeoDataFrame or the path of one, not a {type(areas).__name__}.")
    if areas is not None and areas.empty:
        raise InputError("The table of areas has no rows.")
    return None if areas is None else checked_table(areas)
