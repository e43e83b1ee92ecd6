"""A term's coding is fixed at the fit, whatever the column's type then and later; and no table gives a traceback."""

import contextlib

import numpy as np
import pandas as pd
import panels
import pytest
from column_types import CATEGORIES, DAYS, ODD, OTHERS
from maps import SIZE, model
from paths import FIXTURES

import tractwise as tw
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.storage.saved_file import read_record, write_record

CODES = np.arange(SIZE) % 3
TYPES = CATEGORIES | OTHERS


def pooled(areas, groups):
    """The Poisson maximum with a dummy for each group."""
    sums = areas.groupby(np.asarray(groups))[["count", "people"]].transform("sum")
    return (areas["people"] * sums["count"] / sums["people"]).to_numpy()


def fitted(data, terms, **options):
    return model(data, "poisson", None, terms, **options).fit("ml")


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    return tw.load(folder / "fit.nc")


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.slow
def test_every_type_predicts_the_same_when_fitted_and_when_loaded(areas, tmp_path, kind):
    with_blanks = np.where(np.arange(SIZE) % 7 == 4, -1, CODES)
    for codes, term in ((CODES, "g" if kind in CATEGORIES else "C(g)"), (with_blanks, "C(g, contr.sum)")):
        data = areas.assign(g=TYPES[kind](codes))
        right = pooled(areas, [str(cell) for cell in data["g"]])
        fit = fitted(data, term, missing="indicator")
        for own in (fit, reloaded(fit, tmp_path)):
            np.testing.assert_allclose(own.predict(data[::-1])["mean"], right[::-1], rtol=1e-6)
        np.testing.assert_allclose(own.predict(data[1:2])["mean"], right[1:2], rtol=1e-6)


@pytest.mark.parametrize("kind", [kind for kind in CATEGORIES if kind != "bytes"])
def test_a_category_is_known_again_in_a_csv_file(areas, tmp_path, kind):
    data = areas.assign(g=CATEGORIES[kind](CODES))
    data.to_csv(tmp_path / "new.csv")
    new, fit, right = pd.read_csv(tmp_path / "new.csv"), fitted(data, "g"), pooled(areas, pd.factorize(data["g"])[0])
    np.testing.assert_allclose(fit.predict(new)["mean"], right, rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "before", "after"),
    [("C(g)", bool, int), ("C(g)", int, bool), ("g", float, "category"), ("C(g)", int, float)],
)
def test_a_column_may_change_its_type(areas, term, before, after):
    flags = pd.Series(CODES % 2)
    predicted = fitted(areas.assign(g=flags.astype(before)), term).predict(areas.assign(g=flags.astype(after)))
    np.testing.assert_allclose(predicted["mean"], pooled(areas, flags), rtol=1e-6)


def test_a_comparison_keeps_the_fitted_order_and_a_new_category_is_refused(areas, tmp_path):
    data = areas.assign(g=pd.Categorical.from_codes(CODES, [5, 3, 4], ordered=True))
    fit = reloaded(fitted(data, "I(g > 3)"), tmp_path)
    np.testing.assert_allclose(fit.predict(data.astype({"g": int}))["mean"], pooled(areas, CODES == 2), rtol=1e-6)
    for own in (fit, fitted(data.assign(g=data["g"].cat.as_unordered()), "g")):
        with pytest.raises(tw.InputError, match=r"'g' has a category that was not fitted \(7\)"):
            own.predict(data.assign(g=7))


def test_gce_with_a_spatial_lag_keeps_its_categories(areas, tmp_path):
    data = areas.assign(g=CATEGORIES["category of ints"](CODES))
    fit = tw.GCE(
        "count ~ g + spatial_lag(poverty)", data, ids="area", weights=model(data)._spec.inputs.neighbours.matrix
    )
    fit = fit.fit()
    new = reloaded(fit, tmp_path).predict(data.astype({"g": int})[:5])
    np.testing.assert_allclose(new.iloc[:, 0], fit.predict().iloc[:5, 0])


@pytest.mark.parametrize("kind", ["category of ints", "category of bools", "category of intervals", "dates", "string"])
def test_a_forecast_keeps_the_categories(tmp_path, kind):
    data = panels.simulate(periods=4)
    codes = (data["area"].astype(int) + data.index // data["area"].nunique()) % 3
    data["g"] = CATEGORIES[kind](np.where(data.index % 7 == 4, -1, codes))
    inputs = panels.model(data, "count ~ g", missing="indicator")._spec
    write_record(inputs.to_record(), tmp_path / "inputs.nc")
    data[data["period"] == "2014-04"].assign(period="2014-05").to_csv(tmp_path / "new.csv")
    new = pd.read_csv(tmp_path / "new.csv", dtype={"area": str})
    for own in (inputs, PanelInputs.from_record(read_record(tmp_path / "inputs.nc"))):
        np.testing.assert_array_equal(own.covariates.future(1, new)[0][0], inputs.X[-1])


def test_a_table_of_coefficients_knows_a_category_in_another_type(areas):
    flags, dates = CODES == 1, pd.Series(DAYS[CODES // 2])
    coefficients = fitted(areas.assign(f=flags, d=dates), "C(f) + C(d)").coefficients
    new = areas.assign(f=flags * 1, d=dates.dt.strftime("%Y-%m-%d"))
    predicted = tw.predict(coefficients, new, "poisson", exposure="people")
    np.testing.assert_allclose(predicted["mean"], pooled(areas, CODES), rtol=1e-6)


def test_a_file_without_its_categories_predicts_as_it_was_fitted(areas):
    """Its formula has poverty^2, '- people' and a sum of comparisons, all as formulaic reads them."""
    fit, k = tw.load(FIXTURES / "categories-format-1.nc"), np.arange(SIZE)
    data = areas.assign(g=np.take([5, 3, 4], CODES), h=k // 2 % 2 == 0, d=np.take([2.5, 1, 0], k // 10))
    assert "poverty" in fit.coefficients.index
    np.testing.assert_allclose(fit.predict(data)["mean"], fit.fitted)


def test_a_file_whose_coding_cannot_be_recovered_says_so(areas):
    with pytest.raises(tw.InputError, match="does not keep how a column's categories were coded"):
        tw.load(FIXTURES / "ordered-format-1.nc").predict(areas.assign(g=4))


def odd_columns(data):
    codes = np.arange(len(data)) % 4 - 1
    table = data.assign(**{name: make(codes) for name, make in (TYPES | ODD).items()})
    table[7] = table[None] = 0
    table.attrs = {"made by": object()}
    return table.set_axis(pd.MultiIndex.from_arrays([pd.cut(table.index, 3), table.index], names=["a", "a"]))


def test_no_unused_column_stops_a_fit_its_report_or_its_files(areas, tmp_path):
    data = odd_columns(areas)
    for fit in (fitted(data, "poverty"), tw.GCE("count ~ poverty", data, ids="area").fit()):
        assert str(reloaded(fit, tmp_path)) == str(fit)
    fitted(data, "poverty").export(tmp_path / "tables")
    inputs = panels.model(odd_columns(panels.simulate(periods=3)), "count ~ poverty")._spec
    write_record(inputs.to_record(), tmp_path / "inputs.nc")
    assert list(read_record(tmp_path / "inputs.nc").tables["data"]) == list(inputs.grid.table)


@pytest.mark.parametrize("kind", [*ODD, "tuples", "complex", "durations", "sparse", "decimals"])
def test_an_odd_column_in_any_role_gives_a_model_or_an_input_error(areas, kind):
    make, long = (TYPES | ODD)[kind], panels.simulate(periods=3)
    data, long = areas.assign(g=make(CODES)), long.assign(g=make(long.index // long["area"].nunique()))
    attempts = [lambda: panels.model(long, "count ~ 1", time="g"), lambda: tw.GCE("count ~ 1", data, trials="g")]
    for formula, options in (
        ("count ~ g", {}),
        ("g ~ 1", {}),
        ("count ~ 1", {"exposure": "g"}),
        ("count ~ 1", {"ids": "g"}),
    ):
        attempts.append(lambda formula=formula, options=options: tw.Regression(formula, data, **options))
        attempts.append(lambda formula=formula, options=options: panels.model(long, formula, **options))
    for attempt in attempts:
        with contextlib.suppress(tw.InputError):
            assert "~" in str(attempt())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign(poverty=ODD["lists"](CODES)), "'poverty' holds a list in data row 1"),
        (lambda data: data.assign(poverty=OTHERS["durations"](CODES)), "'poverty' holds durations"),
        (lambda data: data.assign(poverty=OTHERS["complex"](CODES)), "'poverty' holds complex numbers"),
        (lambda data: pd.concat({"2020": data}, axis=1), "several levels of names"),
        (lambda data: data.rename(columns={"zone": 1, "level": "1"}), "Several columns are named 1"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused_by_its_cause(areas, change, message):
    with pytest.raises(tw.InputError, match=message):
        model(change(areas))
