"""What must hold for any input. The examples are the same on every run."""

import contextlib
import functools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import panels
import pytest
from forms import FILES, TEXTS, written
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from maps import EDGES, IDS, SIZE, model, quiet_fit, simulate

import tractwise as tw
from tests.data.files.test_forms import AREAS
from tests.weights.test_files import AREAS as COUNTIES
from tests.weights.test_files import FILES as WEIGHTS_FILES
from tractwise.weights.align import align

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning", "ignore:The recursion")


def seeded(examples):
    phases = [Phase.generate]  # shrinking a failure would take minutes of fits
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=phases,
        suppress_health_check=list(HealthCheck),
    )


@contextlib.contextmanager
def folder():
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


PIECES = [*',;\t|"\n\r -.#:%', "area", "x", "007", "1", "1.234", "1,5", "1e999", "NA", "é", "\0", "sep=", "1/2/2024"]
SCRAPS = st.lists(st.sampled_from(PIECES), max_size=30).map(lambda pieces: "".join(pieces).encode()) | st.binary()
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 8), SCRAPS.map(lambda raw: raw[:6])), max_size=3)


def edited(content, edits):
    for where, cut, scrap in edits:
        place = int(where * len(content))
        content = content[:place] + scrap + content[place + cut :]
    return content


def read_or_refuse(path, ids="area"):
    """The readers wrap a library's errors. For text there is no library, so a wrapped error is a bug."""
    try:
        assert isinstance(tw.read_table(path, ids), pd.DataFrame)
    except tw.InputError as error:
        assert path.suffix != ".csv" or error.__cause__ is None or path.read_bytes().startswith(b"\x1f\x8b")


@seeded(120)
@given(SCRAPS)
def test_any_bytes_give_a_table_or_an_input_error(content):
    with folder() as here:
        (here / "a.csv").write_bytes(content)
        read_or_refuse(here / "a.csv", None)


@seeded(80)
@given(st.sampled_from(list(TEXTS)) | st.sampled_from(list(FILES)), EDITS)
def test_a_damaged_file_gives_a_table_or_an_input_error(form, edits):
    with folder() as here:
        path = written(AREAS, form, here / "areas")
        path.write_bytes(edited(path.read_bytes(), edits))
        read_or_refuse(path)


@seeded(200)
@given(st.sampled_from([*WEIGHTS_FILES, "edges.csv"]), EDITS)
def test_damaged_weights_give_neighbours_or_an_input_error(name, edits):
    content = WEIGHTS_FILES.get(name, ["a,b,weight\n01001,01003,1\n01003,01005,2\n"])[0]
    with folder() as here, contextlib.suppress(tw.InputError):
        (here / name).write_bytes(edited(content if isinstance(content, bytes) else content.encode(), edits))
        assert align(here / name, pd.Index(COUNTIES["area"]), COUNTIES).matrix.shape == (4, 4)


NUMBERS = st.integers(-(10**9), 10**9) | st.decimals(-(10**6), 10**6, places=3).map(float)


@seeded(100)
@given(st.sampled_from([form for form in TEXTS if "missing" not in form]), st.lists(NUMBERS, min_size=2, max_size=4))
def test_a_number_is_read_as_it_was_meant_or_the_doubt_is_told(form, values):
    table = pd.DataFrame({"area": IDS[: len(values)], "x": pd.Series(values, dtype=object)})
    with folder() as here, warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = tw.read_table(written(table, form, here / "a"), "area").iloc[:, -1].tolist()
        except tw.InputError as error:
            assert "decimal=" in str(error)
        else:
            assert found == values or any("decimal=" in str(warning.message) for warning in caught)


def regression(data, edges):
    return quiet_fit(model(data, weights=edges), draws=100, tune=100, chains=2, max_iterations=200)


FITS = {
    "likelihood": lambda data, edges: model(data, spatial=None, terms="spatial_lag(poverty)", weights=edges).fit("ml"),
    "gce": lambda data, edges: tw.GCE("count ~ poverty", data, errors="contiguity", weights=edges, ids="area").fit(),
    "panel": lambda data, edges: quiet_fit(panels.model(data, "count ~ lag(minor)", weights=edges), draws=16),
    "sampled": regression,
}
LABEL = st.text("0123456789 é=-.,A", min_size=1, max_size=5).filter(str.strip)
LABELS = st.lists(LABEL, min_size=SIZE, max_size=SIZE, unique=True)


@functools.cache
def original(kind):
    data, edges = (
        (panels.simulate(periods=8, weigh=panels.standardised), panels.edges(panels.lattice()))
        if kind == "panel"
        else (simulate(), EDGES)
    )
    return data, edges, FITS[kind](data, edges)


@pytest.mark.parametrize("kind", FITS)
@seeded(3)
@given(labels=LABELS, seed=st.integers(0, 2**32))
def test_row_order_and_labels_change_nothing_and_what_is_saved_loads_equal(kind, labels, seed):
    data, edges, before = original(kind)
    # A sampler deals random numbers to the areas in the order of their ids, so only that order keeps the same draws.
    names = dict(zip(sorted(set(data["area"])), sorted(labels) if kind == "sampled" else labels, strict=False))
    shuffled = data.assign(area=data["area"].map(names)).sample(frac=1, random_state=seed % 2**32)
    fit = FITS[kind](shuffled, edges.map(names.get).sample(frac=1, random_state=0).iloc[:, ::-1])
    np.testing.assert_allclose(fit.coefficients["estimate"], before.coefficients["estimate"], rtol=1e-5)
    np.testing.assert_allclose(fit.fitted, before.fitted.rename(names).loc[fit.fitted.index], rtol=1e-5)
    assert kind == "panel" or list(fit.fitted.index) == list(shuffled["area"])
    with folder() as here:
        fit.save(here / "fit.nc")
        loaded = tw.load(here / "fit.nc")
    pd.testing.assert_frame_equal(loaded.coefficients, fit.coefficients)
    pd.testing.assert_series_equal(loaded.fitted, fit.fitted)
    assert str(loaded) == str(fit)


@seeded(15)
@given(labels=LABELS, seed=st.integers(0, 2**31))
def test_labels_in_any_order_leave_the_models_arrays_as_they_were(labels, seed):
    """With the test above: the sampled models differ at most in which area gets which random numbers."""
    names, order = dict(zip(IDS, labels, strict=True)), np.random.default_rng(seed).permutation(SIZE)
    before = model(simulate())._spec.inputs
    after = model(simulate().assign(area=labels).iloc[order], weights=EDGES.map(names.get))._spec.inputs
    np.testing.assert_array_equal(after.design.X, before.design.X[order])
    np.testing.assert_array_equal(
        after.neighbours.matrix.toarray(), before.neighbours.matrix.toarray()[order][:, order]
    )
