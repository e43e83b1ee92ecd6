"""The file of a saved fit: one netCDF, with no pickle. docs/fits.md describes the format."""

import io
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import xarray as xr

import tractwise
from tractwise.errors import InputError
from tractwise.results.files import replacing

FORMAT_VERSION = 1
_GROUP, _TABLE = "tractwise", "table_"


@dataclass(frozen=True)
class Record:
    """Everything that a file holds."""

    fields: dict[str, Any]  # stored as JSON
    arrays: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    idata: xr.DataTree | None = None

    def with_fields(self, **fields: Any) -> "Record":
        return replace(self, fields=self.fields | fields)


def write_record(record: Record, path: Path) -> None:
    arrays = record.arrays | {_TABLE + name: _packed(table) for name, table in record.tables.items()}
    tree = xr.DataTree() if record.idata is None else record.idata.copy()
    tree[_GROUP] = xr.Dataset(
        {name: ([f"{name}_{axis}" for axis in range(np.ndim(array))], array) for name, array in arrays.items()},
        attrs={
            "format_version": FORMAT_VERSION,
            "written_by": tractwise.__version__,
            "specification": json.dumps(record.fields),
        },
    )
    with replacing(path) as temporary:
        # HDF5 does not survive a full disk, so it writes to memory and Python writes the file.
        temporary.write_bytes(tree.to_netcdf(engine="h5netcdf"))


def read_record(path: Path) -> Record:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is not a saved fit, or it is damaged or cut short: {error}") from error
    if _GROUP not in tree.children or "format_version" not in tree[_GROUP].attrs:
        raise InputError(f"{path} is a netCDF file but not a Tractwise fit. ArviZ may open it: az.from_netcdf.")
    own = tree[_GROUP]
    if own.attrs["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {own.attrs['format_version']}, from the newer Tractwise "
            f"{own.attrs.get('written_by')}. Upgrade to open it."
        )
    arrays = {str(name): values.to_numpy() for name, values in own.data_vars.items()}
    try:
        tables = {
            name.removeprefix(_TABLE): _unpacked(arrays.pop(name)) for name in list(arrays) if name.startswith(_TABLE)
        }
        return Record(json.loads(own.attrs["specification"]), arrays, tables, tree.drop_nodes(_GROUP))
    except (OSError, ValueError, KeyError, pyarrow.ArrowException) as error:
        raise InputError(f"{path} is damaged: {error}") from error


def _packed(table: pd.DataFrame) -> Any:
    """A table as the bytes of a Parquet file, which keeps its types, its index and its shapes."""
    table = table.rename(columns=str)
    for name in table.columns[table.dtypes.eq(object)]:
        table[name] = _storable(table[name])
    if table.index.dtype == object and table.index.nlevels == 1:
        table.index = pd.Index(_storable(table.index.to_series()), name=table.index.name)
    if table.dtypes.astype(str).eq("geometry").any():
        import geopandas

        if not isinstance(table, geopandas.GeoDataFrame):
            table = geopandas.GeoDataFrame(table, geometry=table.columns[table.dtypes.astype(str) == "geometry"][0])
    table.to_parquet(buffer := io.BytesIO())
    return np.frombuffer(buffer.getvalue(), np.uint8)


def _storable(column: pd.Series) -> pd.Series:
    """A column of objects as it is, or as text if Parquet has no one type for it."""
    try:
        pyarrow.parquet.write_table(pyarrow.table({"column": pyarrow.array(column)}), io.BytesIO())
    except (pyarrow.ArrowException, OverflowError):
        return column.map(str, na_action="ignore")
    return column


def _unpacked(packed: Any) -> pd.DataFrame:
    if b"geo" in (pyarrow.parquet.read_schema(io.BytesIO(packed)).metadata or {}):
        import geopandas

        return geopandas.read_parquet(io.BytesIO(packed))
    return pd.read_parquet(io.BytesIO(packed))
