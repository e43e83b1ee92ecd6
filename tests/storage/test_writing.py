"""Files that we write: whole or not at all, and with text that stays text."""

import csv
import errno
import os
import signal
import subprocess
import sys
import unicodedata

import numpy as np
import pandas as pd
import pyogrio
import pytest
from disks import full_disk
from hypothesis import given, settings, strategies
from paths import FIXTURES

import tractwise as tw
from tractwise.data.files.csv_escaping import inert, original
from tractwise.storage import atomic_writing as files
from tractwise.storage.export import write_csv, write_dbf

pytestmark = pytest.mark.filterwarnings("ignore:DBF names are short")
FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "-1+1", "-", " =A1", "\t=A1", "'=A1"]
PLAIN = ["01001", "-5", "-1.5e-3", "a-b", "'s-Hertogenbosch", "a\r=A1", 'a",=A1', "Ångström"]
WRITERS = {
    "fit.nc": lambda fit, path: fit.save(path),
    "table.csv": lambda fit, path: write_csv(fit.area_effects, path),
    "table.dbf": lambda fit, path: write_dbf(fit.area_effects, path),
    "report.html": lambda fit, path: fit.save_report(path),
}


@pytest.fixture(scope="module")
def fit():
    return tw.load(FIXTURES / "regression-format-1.nc")


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_full_disk_leaves_the_old_file_whole(fit, tmp_path, name, share):
    WRITERS[name](fit, path := tmp_path / name)
    room, before = int(share * path.stat().st_size), set(tmp_path.iterdir())
    path.write_text("the old file")
    with pytest.raises(OSError, match=f"Cannot write .*{name}: .*unchanged") as caught, full_disk(room):
        WRITERS[name](fit, path)
    assert caught.value.errno in (errno.EFBIG, errno.ENOSPC)
    assert path.read_text() == "the old file"
    assert set(tmp_path.iterdir()) == before


@pytest.mark.skipif(os.name != "posix", reason="permissions and pipes")
def test_saving_keeps_links_and_permissions_and_spares_what_is_no_file(fit, tmp_path):
    (path := tmp_path / "private.nc").touch(0o600)
    (link := tmp_path / "link.nc").symlink_to(path)
    fit.save(link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777, str(tw.load(path))) == (True, 0o600, str(fit))
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(tw.InputError, match="not an ordinary file"):
        fit.save(pipe)


KILLED = """
import os, pathlib, signal, sys
from tractwise.storage.atomic_writing import replacing
if sys.argv[2] == "named":
    vars(os).pop("O_TMPFILE", None)
with replacing(pathlib.Path("fit.nc")) as temporary:
    temporary.write_text("half of a")
    signal.raise_signal(getattr(signal, sys.argv[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="signals, and files with no name")
@pytest.mark.parametrize("kind", ["unnamed", "named"])
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_killed_save_leaves_nothing_or_else_the_next_save_clears_it(fit, tmp_path, name, kind):
    (path := tmp_path / "fit.nc").write_text("the old file")
    child = subprocess.run([sys.executable, "-c", KILLED, name, kind], cwd=tmp_path)
    assert (child.returncode, path.read_text()) == (-getattr(signal, name), "the old file")
    assert len(list(tmp_path.iterdir())) == 1 + ((name, kind) == ("SIGKILL", "named"))
    fit.save(path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_save_spares_the_temporary_file_of_one_that_is_under_way(fit, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    with files.replacing(path := tmp_path / "fit.nc") as temporary:
        temporary.write_text("the later file")
        fit.save(path)
    assert path.read_text() == "the later file"


def test_an_export_spares_a_shapefile_of_the_same_name(fit, tmp_path):
    for suffix in ("shp", "dbf"):
        (tmp_path / f"predictions.{suffix}").write_text("part of a map")
    with pytest.raises(tw.InputError, match="shapefile"):
        fit.export(tmp_path, "dbf")
    assert (tmp_path / "predictions.dbf").read_text() == "part of a map"


def awkward_table():
    texts = FORMULAS + PLAIN
    columns = {"=name": texts, "@kind": pd.Categorical(texts), "-change": -np.arange(1.0, len(texts) + 1)}
    return pd.DataFrame(columns, pd.Index(texts, name="+id"))


def test_no_cell_of_a_csv_file_is_a_formula(tmp_path):
    write_csv(awkward_table(), path := tmp_path / "table.csv")
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'+id", "'=name", "'@kind", "'-change"]
    expected = [f"'{text}" for text in FORMULAS] + PLAIN
    assert rows == [[text, text, text, f"-{number}.0"] for number, text in enumerate(expected, start=1)]


def test_every_level_of_an_index_is_guarded_and_numbers_among_text_are_not(tmp_path):
    index = pd.MultiIndex.from_tuples([("=a", -1), ("007", -2)], names=["=area", None])
    write_csv(pd.DataFrame({"mixed": [-3, None]}, index, dtype=object), path := tmp_path / "table.csv")
    assert path.read_text().splitlines() == ["'=area,row,mixed", "'=a,-1,-3", "007,-2,"]


@settings(derandomize=True, database=None, deadline=None)
@given(strategies.text("'=-+@ \t1.ea", max_size=5))
def test_the_guard_can_always_be_taken_off(text):
    assert original(inert(text)) == text


def test_a_dbf_file_types_its_text_as_text(tmp_path):
    table = awkward_table().loc[lambda table: table.index == table.index.str.strip()]
    write_dbf(table, path := tmp_path / "table.dbf")
    assert list(pyogrio.read_info(path)["dtypes"]) == ["object", "object", "object", "float64"]
    assert pyogrio.read_dataframe(path).to_dict("list") == table.reset_index().to_dict("list")


def test_dbf_names_stay_distinct(tmp_path):
    names = [
        "AREA",
        "population_2010",
        "population_2020",
        "population",
        "Population",
        "pobrezaé",
        "pobrezaÉ",
        "pobrezae",
    ]
    names += [
        "mean rate 1",
        "mean rate",
        "a:b",
        "a_b",
        "贫困率一",
        "贫困率二",
        "",
        *(f"households_{k}" for k in range(12)),
    ]
    table = pd.DataFrame([range(len(names))], pd.Index(["01"], name="area"), names)
    with pytest.warns(UserWarning, match="population_2010 as populati_") as caught:
        write_dbf(table, path := tmp_path / "table.dbf")
    assert len(caught) == 1  # GDAL had nothing more to rename
    read = pyogrio.read_dataframe(path)
    plain = {unicodedata.normalize("NFD", name.upper()).replace("\N{COMBINING ACUTE ACCENT}", "") for name in read}
    assert len(plain) == len(names) + 1
    assert read.iloc[0].tolist() == ["01", *range(len(names))]
    assert read.loc[0, ["area", "mean rate", "a_b"]].tolist() == ["01", 9, 11]
