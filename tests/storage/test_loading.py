"""Files that `tw.load` must refuse: foreign, damaged, newer, or pointing to code and to other files."""

import io
import json
import pickle
import re
from pathlib import Path

import geopandas
import h5py
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyproj
import pytest
import xarray as xr
from paths import FIXTURES
from shapely import Point

import tractwise as tw
from tractwise.storage.saved_file import Record, read_record, write_record

OLD = FIXTURES / "regression-format-1.nc"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    tw.load(OLD).save(path := tmp_path_factory.mktemp("saved") / "fit.nc")
    return path.read_bytes()


@pytest.fixture
def path(whole, tmp_path):
    (path := tmp_path / "fit.nc").write_bytes(whole)
    return path


def refused(path, reason):
    with pytest.raises(tw.InputError, match=f"(?s){re.escape(path.name)}.*{reason}"):
        tw.load(path)


def test_files_that_are_not_fits_are_named(path, whole):
    with pytest.raises(tw.InputError, match="no file"):
        tw.load(path.with_name("none.nc"))
    refused(path.parent, "is a folder")
    for content in (b"", b"area,count", pickle.dumps({}), whole[:9], whole[: len(whole) // 2], whole[:-100]):
        path.write_bytes(content)
        refused(path, "damaged or cut short")
    xr.Dataset({"x": ("a", [1.0])}).to_netcdf(path, engine="h5netcdf")
    refused(path, "not a Tractwise fit")


def test_one_changed_bit_is_noticed_wherever_it_is(path, whole):
    for place in np.linspace(0, len(whole) - 30, 200, dtype=int):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        refused(path, "changed since it was saved")


def test_a_file_that_another_program_has_edited_still_opens(path):
    with h5py.File(path, "r+") as raw:
        raw["posterior/rho"][0, 0] = 0.125
    assert tw.load(path).idata["posterior"]["rho"][0, 0] == 0.125


@pytest.mark.parametrize(
    ("version", "reason"),
    [(99, "version 99.*0\\.1\\.0\\. Upgrade"), (0, "damaged"), ("one", "damaged"), ([1, 2], "damaged")],
)
def test_other_versions(path, version, reason):
    with h5py.File(path, "r+") as raw:
        raw["tractwise"].attrs.update(format_version=version, written_by="0.1.0")
    refused(path, reason)


@pytest.mark.parametrize("part", ["posterior", "posterior/beta", "sample_stats", "tractwise/X", "tractwise/table_data"])
def test_a_missing_part_shows_on_loading(path, part):
    with h5py.File(path, "r+") as raw:
        del raw[part]
    refused(path, "damaged")


@pytest.mark.parametrize(
    "change", [{"kind": "tree"}, {"family": "zip"}, {"priors": 3}, {"run": []}, {"rule": "edges.csv"}]
)
def test_a_specification_that_we_did_not_write(path, change):
    with h5py.File(path, "r+") as raw:
        attributes = raw["tractwise"].attrs
        attributes["specification"] = json.dumps(json.loads(attributes["specification"]) | change)
    refused(path, "damaged, or from a newer")


@pytest.mark.parametrize("kind", ["link", "storage", "virtual", "endless"])
def test_no_array_comes_from_another_file_or_from_nowhere(path, kind):
    (other := path.with_name("other.nc")).write_bytes(OLD.read_bytes())
    with h5py.File(path, "r+") as raw:
        own, shape = raw["tractwise"], raw["tractwise/y"].shape
        if kind == "link":
            own["more"] = h5py.ExternalLink(other, "tractwise/y")
        elif kind == "storage":
            own.create_dataset("more", shape, float, external=[(other, 0, 8 * shape[0])])
        elif kind == "virtual":
            layout = h5py.VirtualLayout(shape, float)
            layout[:] = h5py.VirtualSource(other, "tractwise/y", shape)
            own.create_virtual_dataset("more", layout)
        else:
            own.create_dataset("more", (10**14,), float, chunks=(10,))
    refused(path, "more values than" if kind == "endless" else "outside the file")


def with_table(path, change):
    """Rewrite the saved data as `change` returns it."""
    record = read_record(path)
    pyarrow.parquet.write_table(change(pyarrow.Table.from_pandas(record.tables["data"])), buffer := io.BytesIO())
    arrays = record.arrays | {"table_data": np.frombuffer(buffer.getvalue(), np.uint8)}
    write_record(Record(record.fields, arrays, {}, record.idata), path)


class Touching:
    def __init__(self, mark):
        self.mark = mark

    def __reduce__(self):
        return Path.touch, (self.mark,)


def test_a_pickle_in_an_extension_type_is_not_run(path):
    payload = pickle.dumps(Touching(mark := path.with_name("ran")))
    metadata = {"ARROW:extension:name": "arrow.py_extension_type", "ARROW:extension:metadata": payload}
    field = pyarrow.field("extra", pyarrow.binary(), metadata=metadata)
    with_table(path, lambda table: table.append_column(field, [[payload] * len(table)]))
    assert tw.load(path).predict().notna().all(axis=None)
    assert not mark.exists()
    pickle.loads(payload)
    assert mark.exists()


@pytest.mark.parametrize(
    "crs", ["+init=other:1", {"init": "other:1"}, {"type": "BoundCRS", "a": [{"value": "/a.gsb"}]}]
)
def test_no_coordinate_system_comes_from_another_file(path, crs):
    geo = {"version": "1.0.0", "primary_column": "shape", "columns": {"shape": {"encoding": "WKB", "crs": crs}}}

    def change(table):
        table = table.append_column("shape", [[Point(0, 0).wkb] * len(table)])
        return table.replace_schema_metadata(table.schema.metadata | {b"geo": json.dumps(geo)})

    with_table(path, change)
    refused(path, "coordinate system from outside")


def test_no_time_zone_comes_from_another_file(path):
    def change(table):
        described = table.schema.pandas_metadata
        described["columns"][0]["numpy_type"] = f"datetime64[ns, dateutil/{path}]"
        return table.replace_schema_metadata({b"pandas": json.dumps(described)})

    with_table(path, change)
    refused(path, "time zone from outside")


@pytest.mark.parametrize(
    "crs", [None, 4326, 2263, 27700, "ESRI:102003", "+proj=utm +zone=17 +ellps=clrk66 +nadgrids=@conus"]
)
def test_ordinary_coordinate_systems_and_time_zones_are_kept(path, crs):
    table = geopandas.GeoDataFrame({"seen": [pd.Timestamp("2020", tz="Europe/Oslo")]}, geometry=[Point(0, 0)], crs=crs)
    write_record(Record({}, tables={"data": table}), path)
    loaded = read_record(path).tables["data"]
    pd.testing.assert_frame_equal(loaded, table)
    assert loaded.crs == (crs and pyproj.CRS(crs))
