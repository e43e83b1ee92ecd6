"""A table with its outlines as a GeoPackage, for QGIS and ArcGIS."""

import io
import warnings
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from tractwise.errors import InputError, first_few, warn_of
from tractwise.storage.atomic_writing import replacing

_OWN = ("fid", "geom", "geometry")  # the format's and the library's


def write(table: pd.DataFrame, shapes: Any, path: Path, own: int) -> None:
    """`shapes` is a GeoSeries in the table's order. The last `own` columns, like the ids, keep their names."""
    import geopandas
    import pyogrio

    table = table.reset_index(allow_duplicates=True)
    names = _distinct([str(name) for name in table.columns], own)
    if changed := [f"{old} as {new}" for old, new in zip(table.columns, names, strict=True) if str(old) != new]:
        warn_of([f"A GeoPackage's names must differ by more than case, so {path.name} has {first_few(changed, 20)}."])
    table = table.set_axis(names, axis=1)
    table = table.astype({name: "str" for name, kind in table.dtypes.items() if kind.kind not in "biufM"})
    layer, content = geopandas.GeoDataFrame(table, geometry=shapes.array), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:  # ArcGIS and older QGIS warn of the newer versions
            pyogrio.write_dataframe(layer, content, path.stem, "GPKG", promote_to_multi=True, VERSION="1.2")
        except RuntimeError as error:
            raise InputError(f"{path} cannot be written as a GeoPackage: {error}.") from None
    with replacing(path) as temporary:
        temporary.write_bytes(content.getvalue())


def _distinct(names: list[str], own: int) -> list[str]:
    taken, chosen = set(_OWN), dict[int, str]()
    for place in dict.fromkeys([0, *range(len(names) - own, len(names)), *range(len(names))]):
        candidates = (f"{names[place]}_{number}" if number else names[place] for number in count())
        chosen[place] = next(name for name in candidates if name and name.lower() not in taken)
        taken.add(chosen[place].lower())
    return [chosen[place] for place in range(len(names))]
