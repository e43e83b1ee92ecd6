"""Values that are not what they seem: codes, marks, and blanks that hide zeros or small counts."""

import numpy as np
import pandas as pd
import pytest

import tractwise as tw

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SIZE = 120
EDGES = pd.DataFrame({"a": ["a0"], "b": ["a1"]})


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    people, x = rng.integers(500, 30000, SIZE), rng.uniform(2, 40, SIZE).round(1)
    count = rng.poisson(people / 1500 * np.exp(0.02 * x))
    return pd.DataFrame({"area": [f"a{k}" for k in range(SIZE)], "people": people, "x": x, "count": count})


def poisson(data, formula="count ~ x", **options):
    return tw.Regression(formula, data, "poisson", ids="area", exposure="people", **options)


def gce(data):
    return tw.GCE("count ~ x", data, ids="area")


def diagnose(data):
    return tw.diagnose("count ~ x", data, ids="area", exposure="people")


def panel(data):
    long = pd.concat([data.assign(period=k) for k in range(3)])
    return tw.Panel("count ~ x", long, ids="area", time="period", weights=EDGES, exposure="people")


every_model = pytest.mark.parametrize("model", [poisson, gce, diagnose, panel])


def with_cells(data, name, cells):
    column = data[name].astype(object)
    column.iloc[3 : 3 + len(cells)] = cells
    return data.assign(**{name: column.infer_objects()})


def words(model):
    return " ".join(str(model).split())


@every_model
def test_every_model_tells_of_a_code_and_passes_clean_data(data, model):
    model(data)
    with pytest.warns(UserWarning, match="-999 in column 'x'"):
        model(with_cells(data, "x", [-999]))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        *(("x", cells) for cells in ([9999], [-99], [-9], [999.9], [99, 99], [-888, -999])),
        ("count", [9999]),
        ("people", [9999] * 5),
        ("people", [99999999]),
    ],
)
def test_a_code_that_could_be_real_is_kept_and_told(data, name, cells):
    with pytest.warns(UserWarning, match="was read as a number") as caught:
        model = poisson(with_cells(data, name, cells))
    assert f"{cells[0]} in column '{name}'" in " ".join(str(own.message) for own in caught)
    assert list(model._spec.inputs.table[name][3 : 3 + len(cells)]) == cells


def test_nines_that_belong_with_the_rest_are_not_told(data):
    poisson(with_cells(with_cells(data, "people", [999, 9999]), "count", [99]))
    poisson(with_cells(data.assign(x=data["x"] - 20), "x", [-9]))


@pytest.mark.parametrize("cell", [-666666666, -999999999, "N/A", "..", "#DIV/0!", "", "Not Applicable"])
def test_what_can_only_mean_missing_is_missing_in_a_table_as_in_a_file(data, cell):
    coded = with_cells(data, "x", [cell])
    with pytest.warns(UserWarning, match="in column 'x'.* read as missing"):
        design = poisson(coded, missing="drop")._spec.design
    np.testing.assert_array_equal(design.X[:, 1], data["x"].drop(3))
    assert coded["x"][3] == cell


def test_a_files_code_is_told_once(data, tmp_path):
    with_cells(data, "x", [-999, -666666666]).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning, match="-999 in|-666666666 in"):
        table = tw.read_table(path, "area")
    np.testing.assert_array_equal(table["x"][3:5], [-999, np.nan])
    assert words(poisson(table, missing="drop")).count("-999 in") == 1


def test_new_data_are_read_as_the_fitted_were(data):
    fit, new = poisson(data).fit("ml"), data[:30]
    for predict in (fit.predict, lambda rows: tw.predict(fit.coefficients, rows, "poisson", exposure="people")):
        with pytest.warns(UserWarning, match="without the flags"):
            np.testing.assert_array_equal(predict(new.assign(x=new["x"].astype(str) + "*")), predict(new))
        with pytest.warns(UserWarning, match="-999 in column 'x'"):
            predict(with_cells(new, "x", [-999]))
        with pytest.warns(UserWarning, match="Census"), pytest.raises(tw.InputError, match="missing"):
            predict(with_cells(new, "x", [-666666666]))


def test_a_category_called_missing_is_told(data):
    with pytest.warns(UserWarning, match="'N/A', which counts as a category"):
        poisson(data.assign(zone=["north", "south", "N/A"] * 40), "count ~ zone")


@pytest.mark.parametrize("flag", ["*", " **", " (Unreliable)", "†", " [p]"])
@pytest.mark.parametrize("flagged", [2, 100, SIZE])
def test_a_flag_leaves_its_number(data, flag, flagged):
    cells = [f"{x}{flag * (k < flagged)}" for k, x in enumerate(data["x"])]
    with pytest.warns(UserWarning, match="without the flags"):
        np.testing.assert_array_equal(poisson(data.assign(x=cells))._spec.design.X[:, 1], data["x"])


@pytest.mark.parametrize("form", ["<{}", "{}+", "{} km", "{} ± 1.2", "~{}", "{} (1.5-45.0)", "{}k", "about {}", "{} E"])
@pytest.mark.parametrize("model", [poisson, panel])
def test_marked_numbers_never_become_categories(data, form, model):
    with pytest.raises(tw.InputError, match="'x' is not a number"):
        model(data.assign(x=[form.format(x) if k % 9 else str(x) for k, x in enumerate(data["x"])]))


@pytest.mark.parametrize(
    "label",
    [
        lambda k: f"{5 * k}-{5 * k + 4}" if k < 19 else "95+",
        lambda k: f"{k}th Ward",
        lambda k: f"{k // 2}{'AB'[k % 2]}",
        lambda k: f"{k} {chr(65 + k)}ton",
        lambda k: f"{2000 + k // 4} Q{k % 4 + 1}",
        lambda k: f"{k % 4 + 2}*",
    ],
)
def test_labels_with_numbers_stay_categories(data, label):
    labels = [label(k % 20) for k in range(SIZE)]
    assert len(poisson(data.assign(x=labels))._spec.design.terms) == len(set(labels))


@pytest.mark.parametrize(
    ("name", "cell", "advice"),
    [("count", cell, "biases the risks upwards") for cell in ("Suppressed", "<5", "*", "1-9", "[c]", -1)]
    + [("x", "250,000+", "a bound"), ("x", "(7.5)", "negative number"), ("x", "Estimate!!Total", "second header")],
)
def test_a_refusal_gives_the_cause_and_does_not_advise_a_blank(data, name, cell, advice):
    with pytest.raises(tw.InputError, match=advice):
        poisson(with_cells(data, name, [cell]))


@every_model
def test_blanks_that_are_zeros_or_suppressed_are_told(data, model):
    rare = data["count"] // 6
    with pytest.warns(UserWarning, match="If the blanks are zeros"):
        model(data.assign(count=rare.mask(rare == 0)))
    with pytest.warns(UserWarning, match="no count from 1 to 9.*biases the risks upwards"):
        model(data.assign(count=data["count"].mask(data["count"].between(1, 9))))


def test_blanks_at_random_get_only_a_note(data):
    assert "taken as missing at random" in words(poisson(data.assign(count=data["count"].mask(data.index % 7 == 0))))


def test_a_covariates_blanks_may_be_zeros_too(data):
    bars = pd.Series(np.random.default_rng(0).geometric(0.4, SIZE) - 1)
    with pytest.warns(UserWarning, match="x has .* and is never zero"):
        poisson(data.assign(x=bars.mask(bars == 0)), missing="drop")


def test_a_panel_that_leaves_out_its_small_counts(data):
    long = pd.concat([data.assign(period=k, count=np.roll(data["count"], 7 * k)) for k in range(8)])
    with pytest.warns(UserWarning, match="no count from 1 to 4"):
        tw.Panel("count ~ 1", long.query("count > 4"), ids="area", time="period", weights=EDGES)
