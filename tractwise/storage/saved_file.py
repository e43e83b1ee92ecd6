"""The file of a saved fit: one netCDF, with no pickle. docs/fits.md describes the format."""

import io
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import scipy.sparse as sp
import xarray as xr

import tractwise
from tractwise.errors import InputError
from tractwise.storage.atomic_writing import replacing
from tractwise.storage.packing import packed, unpacked
from tractwise.storage.safety_checks import check_contained, check_seal, seal
from tractwise.weights.neighbours import Neighbours

FORMAT_VERSION = 1
_GROUP, _TABLE = "tractwise", "table_"
# What the libraries and our own classes raise on a file that is not as we wrote it.
FAULTS = (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, pyarrow.ArrowException)


@dataclass(frozen=True)
class Record:
    """Everything that a file holds."""

    fields: dict[str, Any]  # stored as JSON
    arrays: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    idata: xr.DataTree | None = None

    def with_fields(self, **fields: Any) -> "Record":
        return replace(self, fields=self.fields | fields)

    def with_arrays(self, **arrays: Any) -> "Record":
        return replace(self, arrays=self.arrays | arrays)

    def with_tables(self, **tables: pd.DataFrame) -> "Record":
        return replace(self, tables=self.tables | tables)

    def with_neighbours(self, neighbours: Neighbours) -> "Record":
        links = neighbours.matrix.tocoo()
        return self.with_arrays(link_from=links.coords[0], link_to=links.coords[1], link_weight=links.data)

    def neighbours(self, areas: int) -> Neighbours:
        links = self.arrays["link_weight"], (self.arrays["link_from"], self.arrays["link_to"])
        return Neighbours(sp.csr_array(links, shape=(areas, areas)))


def write_record(record: Record, path: Path) -> None:
    arrays = record.arrays | {_TABLE + name: content for name, content in packed(record.tables).items()}
    tree = xr.DataTree() if record.idata is None else record.idata.copy()
    tree[_GROUP] = xr.Dataset(
        {name: ([f"{name}_{axis}" for axis in range(np.ndim(array))], array) for name, array in arrays.items()},
        attrs={
            "format_version": FORMAT_VERSION,
            "written_by": tractwise.__version__,
            "specification": json.dumps(record.fields),
        },
    )
    # HDF5 does not survive a full disk, so it writes to memory. The view that xarray would return for that
    # crashes Python 3.12.1 if a traceback keeps it alive.
    tree.to_netcdf(memory := io.BytesIO(), engine="h5netcdf")
    content = memory.getvalue()
    with replacing(path) as temporary:
        temporary.write_bytes(content)
        with temporary.open("ab") as file:
            file.write(seal(content))


def read_record(path: Path) -> Record:
    import h5py

    if not path.is_file():
        raise InputError(
            f"{path} is a folder. Name the fit.nc in it." if path.is_dir() else f"There is no file {path}."
        )
    try:
        check_seal(path)
        with h5py.File(path) as file:
            check_contained(file)
            _check_version(file[_GROUP].attrs if _GROUP in file else {}, path)
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            return _as_record(opened.load())
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except FAULTS as error:
        raise InputError(
            f"{path} is not a saved fit, or it is damaged or cut short: {error}. Copy it anew, or fit again."
        ) from error


def _check_version(attributes: Any, path: Path) -> None:
    if "format_version" not in attributes:
        raise InputError(f"{path} is a netCDF file but not a Tractwise fit. ArviZ may open it: az.from_netcdf.")
    if (version := np.asarray(attributes["format_version"]).item()) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from the newer Tractwise "
            f"{np.asarray(attributes.get('written_by', ''), str).item()}. Upgrade to open it."
        )
    if version != FORMAT_VERSION:
        raise ValueError(f"there is no format version {version}")


def _as_record(tree: xr.DataTree) -> Record:
    own = tree[_GROUP]
    arrays = {str(name): values.to_numpy() for name, values in own.data_vars.items()}
    tables = unpacked({name.removeprefix(_TABLE): arrays.pop(name) for name in list(arrays) if name.startswith(_TABLE)})
    return Record(json.loads(own.attrs["specification"]), arrays, tables, tree.drop_nodes(_GROUP))
