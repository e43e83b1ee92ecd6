"""GAL, GWT and SWM files. Those that come with libpysal were written by GeoDa and ArcGIS."""

import struct

import libpysal
import numpy as np
import pandas as pd
import pyogrio
import pytest
from libpysal.examples import get_path

import tractwise as tw
from tractwise.weights.align import align

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# A chain 01001-01003-01005, and the island 01007 between them in the data.
AREAS = pd.DataFrame({"area": ["01005", "01007", "01001", "01003"], "POLY_ID": [3, 4, 1, 2], "count": [1, 0, 4, 2]})
CHAIN = np.array([[0, 0, 0, 1], [0, 0, 0, 0], [0, 0, 0, 1], [1, 0, 1, 0]])
GAL = "01001 1\n01003\n01003 2\n01001 01005\n01007 0\n\n01005 1\n01003\n"
NUMBERED = "1 1\n2\n2 2\n1 3\n3 1\n2\n4 0\n\n"
BY_RECORD = "4\n1 1\n4\n2 0\n\n3 1\n4\n4 2\n1 3\n"  # spdep's write.nb.gal(nb, file)


def swm(header, entries, whole="i", fixed=False, standardised=True):
    body = struct.pack(f"<2{whole}", len(entries), standardised)
    for area, links in entries.items():
        body += struct.pack(f"<{2 + len(links)}{whole}", area, len(links), *links)
        if links:
            total = sum(links.values())
            weights = [weight / total if standardised else weight for weight in links.values()][: 1 if fixed else None]
            body += struct.pack(f"<{len(weights) + 1}d", *weights, total)
    return f"{header}\n".encode() + body


NAMES = {"01001": "Autauga County, AL", "01003": "Doña Ana County, NM", "01005": "Barbour County, AL"}
NAMES |= {"01007": "Bibb County, AL", "13239": "Quitman County, GA", "13243": "Randolph County, GA"}
ADJACENT = {"01001": "01001 01003", "01003": "01001 01003 01005", "01005": "01003 01005 13239", "01007": "01007"}
ADJACENT |= {"13239": "01005 13239 13243", "13243": "13239 13243"}
COUNTIES = [(NAMES[a], a, NAMES[b], b, k) for a, others in ADJACENT.items() for k, b in enumerate(others.split())]
BARRED = "County Name|County GEOID|Neighbor Name|Neighbor GEOID\n" + "".join("|".join(r[:4]) + "\n" for r in COUNTIES)
INDENTED = "".join(("\t" if k else f'"{one}"\t{a}') + f'\t"{other}"\t{b}\n' for one, a, other, b, k in COUNTIES)
ENTRIES = {1001: {1003: 1}, 1007: {}, 1003: {1001: 1, 1005: 1}, 1005: {1003: 1}}
ARCGIS = "VERSION@10.1;UNIQUEID@AREA;SPATIALREFNAME@Unknown;FIXEDWEIGHTS@{};HASID64@{}"
FILES = {
    "GeoDa.gal": (f"0 4 counties area\n{GAL}", None),
    "quoted layer.gal": (f'0 4 "my counties" area\r\n{GAL}', None),
    "spdep with ids.gal": (f"0 4 unknown unknown\n{GAL}", None),
    "libpysal.GAL": ("4\n" + GAL.replace("\n\n", "\n"), None),
    "lost zeros.gal": ("4\n" + GAL.replace("010", "10"), "1001 as 01001"),
    "another column.gal": (f"0 4 counties POLY_ID\n{NUMBERED}", "joined by the column 'POLY_ID'"),
    "spdep.gal": (BY_RECORD, "order of the data's rows"),
    "from zero.gal": ("4\n0 1\n3\n1 0\n\n2 1\n3\n3 2\n0 2\n", "order of the data's rows"),
    "spdep.gwt": ("0 4 unknown unknown\n1 4 1\n3 4 1\n4 1 0.5\n4 3 0.5\n", "row-standardised"),
    "once.gwt": ("0 4 counties area\n01001 01003 1\n01003 01005 1\n", "each counts both ways"),
    "kernel.kwt": ("0 4 c POLY_ID\n1 1 1\n1 2 1\n2 1 1\n2 3 1\n3 2 1\n4 4 1\n", "2 links from an area to itself"),
    "county_adjacency2023.txt": (BARRED, "1 other, which went unused: 13239"),
    "with lengths.txt": (BARRED.replace("\n", "|5\n").replace("D|5", "D|Length"), "13239"),
    "county_adjacency.txt": (INDENTED.encode("latin-1"), "13239"),
    "with a name left out.txt": (INDENTED.replace('"Barbour County, AL"\t01005\t', "\t01005\t"), "13239"),
    "from a spreadsheet.csv": ("Counties\n" + INDENTED.replace("\t", ",").replace(",0", ","), "1001 as 01001"),
    "from Windows.txt": (INDENTED.replace("\n", "\r\n").encode("utf-16"), "13239"),
    "ArcGIS.csv": ("OID_,Field1,POLY_ID,NID,WEIGHT\n1,,1,2,1\n2,,2,1,1\n3,,2,3,1\n4,,3,2,1\n", "column 'POLY_ID'"),
    "old.swm": (swm("AREA;Unknown", ENTRIES, standardised=False), "1001 as 01001"),
    "fixed.swm": (swm(ARCGIS.format(True, False), ENTRIES, fixed=True), "row-standardised"),
    "wide.swm": (swm(ARCGIS.format(False, True), ENTRIES, "q"), "row-standardised"),
}


@pytest.fixture
def save(tmp_path):
    def save(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", FILES)
def test_each_form_gives_the_chain_and_its_island(save, name):
    content, told = FILES[name]
    inputs = tw.Regression("count ~ 1", AREAS, spatial="car", weights=save(name, content), ids="area")._spec.inputs
    np.testing.assert_array_equal(inputs.neighbours.matrix.toarray(), CHAIN)
    assert told in " ".join(inputs.notes) if told else not inputs.neighbours.notes


@pytest.mark.parametrize(
    "name", ["sids2.gal", "baltim_k4.gwt", "ohio.swm", "us48_CONTIGUITY_EDGES_ONLY.swm", "us48_INVERSE_DISTANCE.swm"]
)
def test_real_files_give_what_libpysal_reads(name):
    theirs = libpysal.io.open(get_path(name)).read()
    theirs.transform = "r"
    ours = align(get_path(name), pd.Index(theirs.id_order[::-1], name="id"))
    np.testing.assert_allclose(ours.standardised.toarray()[::-1, ::-1], theirs.full()[0])


def test_libpysals_own_swm_with_an_island(tmp_path):
    file = libpysal.io.open(str(path := tmp_path / "w.swm"), "w")
    file.write(libpysal.weights.W({area: list(links) for area, links in ENTRIES.items()}))
    file.close()
    np.testing.assert_array_equal(align(path, pd.Index(AREAS["area"])).matrix.toarray(), CHAIN)


@pytest.mark.parametrize("first", [None, 0])
def test_arcgis_dbf_starts_with_a_field_that_holds_nothing(tmp_path, first):
    pairs = {"AREA": [1001, 1003, 1003, 1005], "NID": [1003, 1001, 1005, 1003], "WEIGHT": [1, 0.5, 0.5, 1]}
    pyogrio.write_dataframe(pd.DataFrame({"Field1": pd.array([first] * 4, "Int32"), **pairs}), tmp_path / "w.dbf")
    np.testing.assert_array_equal(align(tmp_path / "w.dbf", pd.Index(AREAS["area"]), AREAS).matrix.toarray(), CHAIN)


def test_the_indented_county_file_as_pandas_reads_it(save):
    edges = pd.read_csv(save("adjacency.txt", INDENTED), sep="\t", header=None)
    np.testing.assert_array_equal(align(edges, pd.Index(AREAS["area"])).matrix.toarray(), CHAIN)


@pytest.mark.parametrize(("name", "header"), [("w.gwt", "0 4 counties area\n"), ("edges.csv", "id_a,id_b,weight\n")])
def test_a_file_with_only_a_header_earns_a_warning(save, name, header):
    with pytest.warns(UserWarning, match="every area is an island"):
        align(save(name, header), pd.Index(AREAS["area"]))


def gwt(points, reach, power):
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    near = (distances > 0) & (distances <= reach)
    lines = (f"{a + 1} {b + 1} {distances[a, b] ** power:18.9g}" for a, b in zip(*np.nonzero(near), strict=True))
    return "\n".join([f"0 {len(points)} map id", *lines]), np.where(near, distances, 1) ** power * near


def test_geodas_distances_are_not_weights_but_its_inverse_distances_are(save):
    points, ids = np.random.default_rng(0).random((40, 2)), pd.Index(range(1, 41), name="id")
    content, distances = gwt(points, 0.3, 1)
    neighbours = align(path := save("band.gwt", content), ids)
    np.testing.assert_array_equal(neighbours.matrix.toarray(), distances > 0)
    assert "holds distances" in neighbours.notes[0]
    np.testing.assert_allclose(align(f"{path}:weights", ids).matrix.toarray(), distances)
    content, inverses = gwt(points, 0.3, -1)
    np.testing.assert_allclose(align(save("inverse.gwt", content), ids).matrix.toarray(), inverses)


def test_a_third_column_that_could_be_either_stops_until_it_is_named(save):
    content, distances = gwt(np.argwhere(np.ones((3, 3))), 1.5, 1)
    path, ids = save("grid.gwt", content), pd.Index(range(1, 10), name="id")
    with pytest.raises(tw.InputError, match="could be distances.*grid.gwt:binary"):
        align(path, ids)
    np.testing.assert_array_equal(align(f"{path}:binary", ids).matrix.toarray(), distances > 0)


def test_nearest_neighbours_stay_one_way(save):
    path = save("nearest.gwt", "0 4 c POLY_ID\n1 2 1\n2 1 1\n3 2 1\n4 3 1\n")
    with pytest.raises(tw.InputError, match="asymmetric for the pairs 01005-01007.*GeoDa"):
        tw.Regression("count ~ 1", AREAS, spatial="car", weights=path, ids="area")
    assert "4 directed links" in str(tw.Regression("count ~ 1", AREAS, spatial="sar", weights=path, ids="area"))


def test_numbers_are_ids_where_the_data_have_such_ids(save):
    neighbours = align(save("w.gal", f"4\n{NUMBERED}"), pd.Index(AREAS["POLY_ID"]))
    np.testing.assert_array_equal(neighbours.matrix.toarray(), CHAIN)
    assert "If they are record numbers" in neighbours.notes[0]


def test_record_numbers_are_not_taken_for_the_index(save):
    with pytest.raises(tw.InputError, match="numbers its areas"):  # from 0 or from 1?
        align(save("w.gwt", "4\n1 2 1\n2 1 1\n"), pd.RangeIndex(4))
    np.testing.assert_array_equal(align(save("w.gal", BY_RECORD), pd.RangeIndex(4)).matrix.toarray(), CHAIN)


def test_record_numbers_need_a_panel_with_one_order(save):
    panel = pd.concat([AREAS.assign(t=1), AREAS[::-1].assign(t=2), AREAS.assign(t=3)])
    with pytest.raises(tw.InputError, match="different order"):
        tw.Panel("count ~ 1", panel, ids="area", time="t", weights=save("w.gal", BY_RECORD))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("w.gal", "", "number of areas.*line 1"),
        ("w.gal", f"5\n{GAL}", "lists 4 areas, but its first line says 5"),
        ("w.gal", f"4\n{GAL[:-6]}", "the 1 neighbours of 01005 on line 9"),
        ("w.gal", f"0 4 counties OBJECTID\n{NUMBERED}", "Give the data the column 'OBJECTID'"),
        ("w.gal", "3\n" + GAL.replace("01007 0\n", ""), "lacks in 1 row: 01007"),
        ("w.gal", f"5\n{GAL}01009 0\n", "1 id that the data lack: 01009"),
        ("adjacency.txt", INDENTED.replace("01007", "01009"), "lacks in 1 row: 01007.*the data's year"),
        ("w.gwt", "0 4 c area\n01001 01003\n", "on line 2"),
        ("w.gwt", "0 4 c area\n01001 01003 -1\n", "negative"),
        ("w.swm", swm("AREA;Unknown", ENTRIES)[:-3], "cut short"),
    ],
)
def test_bad_files_are_named(save, name, content, message):
    with pytest.raises(tw.InputError, match=message):
        align(save(name, content), pd.Index(AREAS["area"]), AREAS)
