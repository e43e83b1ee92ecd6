"""The formats that GDAL reads: shapefiles, DBF, GeoPackages and GeoJSON."""

from pathlib import Path

import pandas as pd

from tractwise.data.column_names import folded, is_among
from tractwise.data.files.decoding import encoding_of, is_utf8
from tractwise.data.files.source import Source

_UNDECLARED = (0, 0x57)  # of a DBF's language byte: none, or "whatever this Windows uses"


def read_map(source: Source, ids: str | None) -> pd.DataFrame:
    import geopandas
    import pyogrio

    def has_ids(layer: str) -> bool:
        return ids is not None and is_among(ids, pyogrio.read_info(source.path, layer=layer)["fields"])

    encoding = _dbf_encoding(source) if source.path.suffix.lower() in (".shp", ".dbf") else None
    shapes = dict(pyogrio.list_layers(source.path).tolist())
    shapes.pop("layer_styles", None)  # where QGIS keeps its colours
    layer = source.choose("layer", shapes, has_ids)
    # GDAL keeps a GeoPackage's primary key apart from the other columns.
    key = pyogrio.read_info(source.path, layer=layer)["fid_column"] if source.path.suffix.lower() == ".gpkg" else ""
    keyed = bool(key) and folded(key) == folded(ids)
    table = geopandas.read_file(source.path, layer=layer, encoding=encoding, fid_as_index=keyed)
    return table.rename_axis(key).reset_index() if keyed else table


def _dbf_encoding(source: Source) -> str | None:
    """None leaves it to GDAL, which follows a .cpg file or else the language byte."""
    dbf, cpg = (_beside(source.path, suffix) for suffix in (".dbf", ".cpg"))
    raw = dbf.read_bytes() if dbf else b""
    start = int.from_bytes(raw[8:10], "little")
    text = b" ".join([*(raw[k : k + 11].split(b"\0")[0] for k in range(32, start - 31, 32)), raw[start:]])
    if is_utf8(text):
        return "UTF-8"
    declared = b"UTF" not in cpg.read_bytes().upper() if cpg else raw[29] not in _UNDECLARED
    return None if declared and not source.encoding else encoding_of(text, source)


def _beside(path: Path, suffix: str) -> Path | None:
    return next(filter(Path.is_file, (path.with_suffix(suffix), path.with_suffix(suffix.upper()))), None)
