import geopandas
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from libpysal.graph import Graph
from maps import EDGES, IDS, SIZE, adjacency, model
from shapely import box

import tractwise as tw
from tractwise.weights.align import align

ORDER = np.random.default_rng(0).permutation(SIZE)
SHUFFLED = pd.Index(IDS)[ORDER]


def graph(C=None):
    return Graph.from_sparse(sp.csr_array(adjacency() if C is None else C), ids=IDS)


def both_ways(edges):
    return pd.concat([edges, edges.set_axis(["id_b", "id_a"], axis=1)])


SOURCES = {
    "each pair once": lambda: EDGES,
    "each pair twice": lambda: both_ways(EDGES),
    "some pairs twice": lambda: pd.concat([both_ways(EDGES[:9]), EDGES[5:]]),
    "zeros lost in one column": lambda: EDGES.astype({"id_b": int}),
    "each area with itself": lambda: pd.concat([EDGES, pd.DataFrame({"id_a": IDS, "id_b": IDS})]),
    "Graph": graph,
    "row-standardised Graph": lambda: graph().transform("r"),
    "row-standardised table": lambda: graph().transform("r").adjacency.round(3).reset_index(),
    "W": lambda: graph().to_W(),
    "sparse array": lambda: sp.coo_array(adjacency()[ORDER][:, ORDER]),
    "sparse matrix": lambda: sp.csr_matrix(adjacency()[ORDER][:, ORDER].astype(bool)),
}


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
@pytest.mark.parametrize("source", SOURCES)
def test_every_source_joins_by_id(source):
    neighbours = align(SOURCES[source](), SHUFFLED)
    np.testing.assert_array_equal(neighbours.matrix.toarray(), adjacency()[ORDER][:, ORDER])
    assert str(neighbours) == "41 pairs, 3 components, 1 island"


def test_an_edge_file_keeps_leading_zeros_and_weights(tmp_path):
    EDGES.assign(weight=2.5).to_csv(tmp_path / "edges.csv", index=False)
    neighbours = align(str(tmp_path / "edges.csv"), pd.Index(IDS))
    np.testing.assert_array_equal(neighbours.matrix.toarray(), 2.5 * adjacency())
    assert neighbours.degree[-1] == 2.5


def test_whole_number_ids_join_their_text():
    neighbours = align(pd.DataFrame({"a": ["7", "9"], "b": [9.0, 8.0]}), pd.Index([9, 8, 7]))
    np.testing.assert_array_equal(neighbours.matrix.toarray(), [[0, 1, 1], [1, 0, 0], [1, 0, 0]])


@pytest.mark.parametrize(("rule", "expected"), [("rook", {"b", "c"}), ("queen", {"b", "c", "d"})])
def test_contiguity(rule, expected):
    shapes = [box(1, 1, 2, 2), box(0, 0, 1, 1), box(9, 9, 10, 10), box(1, 0, 2, 1), box(0, 1, 1, 2)]
    ids = pd.Index(["d", "a", "island", "b", "c"])
    neighbours = align(rule, ids, geopandas.GeoDataFrame(geometry=shapes, index=[5, 3, 3, 9, 0]))
    assert set(ids[neighbours.matrix.toarray()[1] > 0]) == expected
    assert list(ids[neighbours.islands]) == ["island"]


def test_uneven_weights_are_recovered_from_their_row_standardised_form():
    C = adjacency() * np.random.default_rng(0).uniform(0.2, 3, (SIZE, SIZE))
    C += C.T
    recovered = align(graph(C).transform("r"), pd.Index(IDS)).matrix.toarray()
    lattice = C[:25, :25]
    np.testing.assert_allclose(recovered[:25, :25], lattice / lattice[lattice > 0].mean())
    assert recovered[25, 26] == pytest.approx(1)


def test_nearest_neighbours_are_refused_for_car_and_kept_for_sar(areas):
    points = geopandas.GeoSeries.from_xy(*np.random.default_rng(0).random((2, SIZE)), index=IDS)
    nearest = Graph.build_knn(points, 3)
    with pytest.raises(tw.InputError, match=r"asymmetric for the pairs \d{3}-\d{3}.*symmetrize"):
        model(areas, weights=nearest)
    assert "84 directed links" in str(model(areas, spatial="sar", weights=nearest))
    assert "pairs" in str(model(areas, weights=nearest.to_W().symmetrize()))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (EDGES.replace("003", "x9"), "1 id that the data lack: x9"),
        (EDGES.replace("003", "1.70318E+10"), "rounded ids to the form 1.70318E"),
        (EDGES.replace("003", None), "lacks an id"),
        (EDGES[["id_a"]], "two columns"),
        (EDGES[1:].set_axis(["000", "001"], axis=1), "header"),
        (EDGES.assign(weight=-1), "negative.*000"),
        (EDGES.assign(weight="heavy"), "'weight' is not a number"),
        (pd.concat([EDGES.assign(weight=1), EDGES[:1].assign(weight=2)]), "000-001 with different weights"),
        (both_ways(EDGES).assign(weight=np.arange(1, 83)), "asymmetric"),
        (adjacency() + np.eye(SIZE), "own neighbour"),
        (sp.csr_array((3, 3)), r"shape \(3, 3\).*28 areas"),
        (Graph.from_sparse(sp.csr_array(adjacency()[:27, :27]), ids=IDS[:27]), "graph lacks in 1 row: 027"),
        ("queen", "GeoDataFrame"),
        ("qeen", "Did you mean 'queen'"),
        (7, "cannot be a int"),
    ],
)
def test_bad_weights_are_refused(areas, weights, message):
    with pytest.raises(tw.InputError, match=message):
        model(areas, weights=weights)
