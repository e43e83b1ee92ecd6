import datetime

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from panels import TRUTH, lattice, model, simulate, standardised, wide

import tractwise as tw
from tractwise.data.periods.calendar import read_calendar


def design(panel):
    return dict(zip(panel._spec.terms, np.moveaxis(panel._spec.X, -1, 0), strict=True))


def dates(*texts):
    return list(pd.to_datetime(list(texts)))


@pytest.mark.parametrize(
    "periods",
    [
        [8, 9, 10, 11],
        [1960, 1970, 1980, 1990],
        ["8", "9", "10", "11"],
        [201411, 201412, 201501, 201502],
        ["2014-10", "2014-11", "2014-12", "2015-01"],
        ["Nov 2014", "Dec 2014", "Jan 2015", "Feb 2015"],
        ["2014Q2", "2014Q3", "2014Q4", "2015Q1"],
        ["2015-W52", "2015-W53", "2016-W01", "2016-W02"],
        ["2012-12-16", "2012-12-23", "2012-12-30", "2013-01-06"],
        ["11/01/2014", "12/01/2014", "01/01/2015", "02/01/2015"],
        dates("2016-01-31", "2016-02-29", "2016-03-31", "2016-04-30"),
        dates("2014-01-01", "2015-01-01", "2016-01-01", "2017-01-01"),
        list(pd.date_range("2021-03-27", periods=4, tz="Europe/London")),
        [datetime.date(2014, month, 15) for month in (1, 2, 3, 4)],
        list(pd.period_range("2014-11", periods=4, freq="M")),
    ],
)
def test_periods_are_put_in_order_and_continued(periods):
    calendar = read_calendar(pd.Series([periods[k] for k in (2, 0, 1, 0)], name="when"))
    assert [*calendar.labels, *calendar.following(1)] == periods


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        (["01/01/2014", "02/01/2014", "03/01/2014"], "day or the month first"),
        (["spring", "summer"], "cannot be put in order"),
        (["2014-01", "2014-02", "2014-04"], "gap between 2014-02 and 2014-04"),
        ([1, None, 3], "rows 2"),
    ],
)
def test_doubtful_periods_are_refused(periods, message):
    with pytest.raises(tw.InputError, match=message):
        read_calendar(pd.Series(periods, name="when"))


def test_the_formulas_functions():
    data = simulate()
    found = design(model(data, "count ~ lag(minor, 2) + area_mean(np.log1p(minor)) + spatial_lag(lag(minor))"))
    minor = wide(data, "minor")
    np.testing.assert_allclose(found["lag(minor, 2)"], minor[:-2])
    np.testing.assert_allclose(found["area_mean(np.log1p(minor))"][0], np.log1p(minor).mean(0))
    np.testing.assert_allclose(found["spatial_lag(lag(minor))"], minor[1:-1] @ standardised(lattice()).T)


def test_a_category_of_the_first_period_alone_is_no_term():
    assert len(design(model(simulate(periods=5), "count ~ C(period)"))) == 4


def test_areas_without_covariates_get_zeros_and_one_dummy():
    data = simulate()
    areas = data[["area", "poverty", "people"]][:17].astype({"people": float})
    areas.loc[2, "poverty"], areas.loc[[2, 3], "people"] = np.nan, np.nan
    arguments = data.drop(columns=["poverty", "people"]), "count ~ poverty + np.log(people) + area_mean(minor)"
    found, lacking = design(model(*arguments, areas=areas[::-1], missing="indicator")), np.isin(range(17), [2, 3])
    np.testing.assert_allclose(found["missing(poverty, people)"][0], lacking)
    np.testing.assert_allclose(found["poverty"][0], np.where(lacking, 0, areas["poverty"]))
    assert found["area_mean(minor)"].all()
    assert "Dropped 2 areas with missing values: 02, 03" in str(model(*arguments, areas=areas, missing="drop"))
    with pytest.raises(tw.InputError, match="'poverty' is missing in 1 row: 02"):
        model(*arguments, areas=areas)


def test_an_absent_row_is_a_missing_count():
    data, formula = simulate(), "count ~ poverty + C(quarter)"
    absent = model(data.drop(index=[3, 40]), formula, exposure="people")
    blank = model(data.assign(count=data["count"].mask(data.index.isin([3, 40]))), formula, exposure="people")
    at = {"kappa": 0.3, "rho": 0.2, "sigma_tau": 0.5, "sigma_e": 0.3, "beta": [-2.5, 0, 0, 0, 0]}
    assert absent.log_likelihood(at) == pytest.approx(blank.log_likelihood(at))
    assert "not as zero" in str(absent)
    conditional = model(data.drop(index=[3, 40]), formula, exposure="people", initial="conditional")
    assert "first state is unknown for 03" in " ".join(str(conditional).split())


def test_the_table_of_areas_may_be_a_path(tmp_path):
    data = simulate()
    areas = data[["area", "poverty"]][:17]
    areas[::-1].to_csv(tmp_path / "areas.csv", index=False)
    found = design(model(data.drop(columns="poverty"), "count ~ poverty", areas=tmp_path / "areas.csv"))
    np.testing.assert_allclose(found["poverty"][0], areas["poverty"])
    with pytest.raises(tw.InputError, match="areas must be a table"):
        model(data, areas=[1, 2])


def test_contiguity_comes_from_the_table_of_areas():
    boxes = [shapely.box(k % 4, k // 4, k % 4 + 1, k // 4 + 1) for k in range(16)] + [shapely.box(9, 9, 10, 10)]
    areas = geopandas.GeoDataFrame({"area": [f"{k:02}" for k in range(17)]}, geometry=boxes).sample(
        frac=1, random_state=0
    )
    np.testing.assert_array_equal(
        model(simulate(), weights="rook", areas=areas)._spec.neighbours.matrix.toarray(), lattice()
    )


def test_the_conditional_start_names_its_zeros_and_points_to_the_stationary_one():
    data = simulate()
    assert "are zero" not in str(model(data, initial="conditional"))
    sparse = data.assign(count=data["count"] // 8)
    assert "initial=" not in str(model(sparse))
    assert all(words in str(model(sparse, initial="conditional")) for words in ("are zero", "initial='stationary'"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: pd.concat([d, d[20:21]]), {}, "repeat 1 pair of area and period: 03 in 2014-02"),
        (lambda d: d[d["period"] != "2014-05"], {}, "gap between 2014-04 and 2014-06"),
        (lambda d: d[:34], {}, "too few periods"),
        (lambda d: d[d["area"] != "03"], {}, "the data lack: 03"),
        (lambda d: d, {"areas": pd.DataFrame({"area": ["00"]})}, "table of areas lacks"),
        (lambda d: d, {"areas": simulate()[["area", "poverty"]][:17]}, "both have poverty"),
        (lambda d: d.assign(count=d["count"] - 1), {}, "negative"),
        (lambda d: d.assign(people=0), {"exposure": "people"}, "has events"),
        (lambda d: d.assign(minor=d["minor"].mask(d.index == 20)), {}, "'minor' is missing in 1 row: 03 in 2014-02"),
        (lambda d: d, {"formula": "count ~ lag(minor, -1)"}, "at least 1"),
        (lambda d: d, {"formula": "count ~ spatial_lag(count)"}, "cannot explain itself"),
        (lambda d: d, {"time": "perod"}, "Did you mean 'period'"),
        (lambda d: d.sample(frac=1, random_state=0), {"weights": lattice()}, "different order"),
    ],
)
def test_bad_data_are_refused(change, options, message):
    with pytest.raises(tw.InputError, match=message):
        model(change(simulate()), **options)


@pytest.fixture(scope="module")
def seasonal():
    return model(simulate(), "count ~ lag(minor) + C(quarter) + poverty").fit(seed=1, progress=False)


@pytest.mark.parametrize(
    ("steps", "new", "message"),
    [
        (1, None, "needs values of 'quarter'"),
        (2, {"period": ["2015-09", "2015-10"], "quarter": [3, 4]}, "of 'minor' that were not given, for 00 in 2015-09"),
        (1, {"period": ["2015-08", "2015-09"], "quarter": 3, "minor": 500}, "changes 'minor'"),
        (1, {"period": ["2015-09"], "quarter": 3, "area": "99"}, "id that the panel lacks"),
        (1, {"period": ["2015-09"], "quarter": 3, "area": "01"}, "needs values of 'quarter'"),
        (1, {"period": ["2015-09"], "quarter": 7}, "has not seen: 7"),
        (1, {"period": ["2015-08"], "quarter": 3}, "The next is 2015-09"),
        (1, {"period": ["soon"], "quarter": 3}, "no period of this panel"),
    ],
)
def test_a_forecast_says_what_it_lacks(seasonal, steps, new, message):
    with pytest.raises(tw.InputError, match=message):
        seasonal.forecast(steps, new and pd.DataFrame(new))


def test_a_forecast_codes_new_rows_as_the_fit_did(seasonal):
    means = [seasonal.forecast(1, pd.DataFrame({"period": ["2015-09"], "quarter": k}))["mean"].iloc[-1] for k in (1, 4)]
    change = seasonal.coefficients.loc["C(quarter)[T.4]", "estimate"] / (1 - seasonal.parameters["estimate"]["rho"])
    assert np.log(means[1] / means[0]) == pytest.approx(change)


def test_a_missing_area_keeps_its_time_varying_terms():
    data = simulate()
    data["poverty"] = data["poverty"].mask(data["area"] == "03")
    found = design(model(data, "count ~ I(minor / people) + poverty + people", missing="indicator"))
    np.testing.assert_allclose(found["I(minor / people)"], (wide(data, "minor") / wide(data, "people"))[1:])
    assert not found["people"][:, 3].any()


def test_a_row_that_new_data_leaves_out_is_not_a_blank():
    data = simulate()
    data["minor"] = data["minor"].mask(data.index.isin([40, 90]))
    fit = model(data, "count ~ minor", missing="indicator").fit(seed=1, progress=False)
    new = data[-17:].assign(period="2015-09", minor=[np.nan] + [5] * 16)
    assert fit.forecast(1, new)["mean"].notna().all()
    with pytest.raises(tw.InputError, match="for 00 in 2015-09"):
        fit.forecast(1, new[1:])


def test_zeros_that_were_left_out_warn():
    data = simulate(intercept=-0.55)
    with pytest.warns(UserWarning, match="No count is zero"):
        model(data[data["count"] > 0], "count ~ 1")


@pytest.mark.parametrize("cutoff", [None, 2.0])
def test_a_distance_rule_serves_as_weights(cutoff):
    data, places = simulate(periods=4), np.random.default_rng(0).uniform(0, 5, (17, 2))
    areas = pd.DataFrame({"area": data["area"].unique(), "x": places[:, 0], "y": places[:, 1]})
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    expected = np.exp(-apart) * (apart > 0) * (apart <= (cutoff or np.inf))
    rule = tw.weights.Distance(cutoff=cutoff, units="km", coordinates="km")
    at = TRUTH | {"beta": [0.5]}
    by_matrix = model(data, "count ~ 1", weights=expected).log_likelihood(at)
    for panel in (
        model(data, "count ~ 1", weights=rule, areas=areas[::-1]),
        model(data.merge(areas), "count ~ 1", weights=rule),
    ):
        assert panel.log_likelihood(at) == pytest.approx(by_matrix)
