import geopandas
import numpy as np
import pandas as pd
import pytest
from shapely import box

import tractwise as tw

CLEAN = "area,name,count,rate\n01001,Doña Ana,3,0.25\n01003,Baldwin,,12.5\n"
EXPECTED = pd.DataFrame(
    {"area": ["01001", "01003"], "name": ["Doña Ana", "Baldwin"], "count": [3, np.nan], "rate": [0.25, 12.5]}
)
FORMS = {
    "plain": CLEAN.encode(),
    "marked": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title and empty rows": f"Counts by county,,,\n\n{CLEAN},,,\n".encode(),
    "stray spaces": CLEAN.replace(",", " , ").encode(),
    "spelled missing": CLEAN.replace(",,", ",N/A,").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(tmp_path, form):
    (tmp_path / "areas.csv").write_bytes(FORMS[form])
    pd.testing.assert_frame_equal(tw.read_table(tmp_path / "areas.csv", ids="area"), EXPECTED)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "gpkg", "geojson", "shp"])
def test_other_formats(tmp_path, suffix):
    path = tmp_path / f"areas.{suffix}"
    if suffix in ("xlsx", "parquet"):
        (EXPECTED.to_excel if suffix == "xlsx" else EXPECTED.to_parquet)(path, index=False)
    else:
        geopandas.GeoDataFrame(EXPECTED, geometry=[box(0, 0, 1, 1), box(1, 0, 2, 1)], crs=4326).to_file(path)
    pd.testing.assert_frame_equal(tw.read_table(path, ids="area")[EXPECTED.columns], EXPECTED)


def test_ids_stay_as_written_and_codes_keep_their_zeros(tmp_path):
    (tmp_path / "areas.csv").write_text("area,zip\nNA,02134\n7,90210\n")
    assert tw.read_table(tmp_path / "areas.csv", ids="area").to_dict("list") == {
        "area": ["NA", "7"],
        "zip": ["02134", "90210"],
    }


def test_a_code_page_must_be_named(tmp_path):
    (path := tmp_path / "areas.csv").write_bytes(CLEAN.encode("cp1252"))
    with pytest.raises(tw.InputError, match="line 2.*cp1252"):
        tw.read_table(path)
    pd.testing.assert_frame_equal(tw.read_table(path, ids="area", encoding="cp1252"), EXPECTED)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "is empty"),
        ("a.csv", "area,count\n1,2,3\n", "3 cells on line 2"),
        ("a.csv", "area,count,x\n1,2,3\n2,5\n", "2 cells on line 3"),
        ("a.csv", "area,x,x\n1,2,3\n", "several columns named x"),
        ("a.csv", "tract,count\n1,2\n", "'area'.*tract, count"),
        ("a.xlsx", "not a workbook", "cannot be read"),
    ],
)
def test_bad_files_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(tw.InputError, match=message):
        tw.read_table(tmp_path / name, ids="area")
