"""A regression's periods: their order, absent rows, season(), and what is refused."""

import numpy as np
import pandas as pd
import pytest
from maps import stratified
from space_time import AREAS, EDGES, model, simulate

import tractwise as tw

ROWS = simulate()


def test_periods_are_put_in_the_calendars_order_and_rows_keep_theirs():
    rows = ROWS.assign(month=pd.to_datetime(ROWS["month"]).dt.strftime("%b %Y")).sample(frac=1, random_state=1)
    spec = model(rows)._spec
    assert spec.inputs.periods.tolist() == ["Nov 2019", "Dec 2019", "Jan 2020", "Feb 2020", "Mar 2020"]
    assert spec.design.ids.tolist() == list(zip(rows["area"], rows["month"], strict=True))
    assert spec.design.periods.tolist() == (rows.index // AREAS).tolist()


def test_absent_rows_follow_the_data_with_what_their_area_and_period_settle():
    rows = ROWS.assign(price=ROWS.index // AREAS * 2)
    whole, spec = (model(own, terms="poverty + price + zone")._spec for own in (rows, rows.drop([3, 20])))
    assert spec.design.ids[-2:].tolist() == [("03", "2019-11"), ("02", "2020-01")]
    np.testing.assert_array_equal(spec.design.X[-2:], whole.design.X[[3, 20]])
    np.testing.assert_array_equal(spec.design.size[-2:], whole.design.size[[3, 20]])
    assert np.flatnonzero(np.isnan(spec.design.y)).tolist() == [43, 44]


def test_an_absent_row_whose_covariate_is_unknown_is_told_of():
    regression = model(ROWS.drop(3), terms="rain")
    assert len(regression._spec.design.y) == len(ROWS) - 1
    assert "For want of rain" in " ".join(regression._spec.inputs.notes)


def test_an_absent_row_is_not_a_suppressed_one():
    rows = stratified(ROWS, ages=1).assign(people=1000).drop(7)
    rows["count"] = rows["count"].mask(rows["count"] < 6)
    design = model(rows, terms="sex", strata="sex", suppressed=(0, 5))._spec.design
    assert design.ids[-1] == ("03", "2019-11", "m")
    assert design.censored.tolist() == [*rows["count"].isna(), False]


MONTHS = pd.date_range("2019-11-01", periods=15, freq="MS")
WEEKS = pd.date_range("2020-11-30", periods=15, freq="7D")


@pytest.mark.parametrize(
    ("labels", "term", "year", "within"),
    [
        (MONTHS, "season(2)", (MONTHS.month - 1) / 12, 1e-9),
        (MONTHS.strftime("%b %Y"), "season(2)", (MONTHS.month - 1) / 12, 1e-9),
        (MONTHS.to_period("M"), "season(2)", (MONTHS.month - 1) / 12, 1e-9),
        (np.arange(3, 18), "season(2, period=12)", np.arange(3, 18) / 12, 1e-9),
        (WEEKS, "season(2)", (WEEKS.day_of_year - 1) / 365.25, 0.04),
        (WEEKS.strftime("%G-W%V"), "season(2)", (WEEKS.day_of_year - 1) / 365.25, 0.07),
    ],
)
def test_season_follows_the_time_of_year_in_both_models(labels, term, year, within):
    rows, angle = simulate(15).assign(month=labels.repeat(AREAS)), 2 * np.pi * np.repeat(np.asarray(year), AREAS)
    waves = np.column_stack([np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)])
    design = model(rows, terms=term)._spec.design
    assert design.terms[1:] == tuple(f"{term}[{wave}]" for wave in ("sin1", "cos1", "sin2", "cos2"))
    np.testing.assert_allclose(design.X[:, 1:], waves, atol=within)

    panel = tw.Panel(f"count ~ {term}", rows[: -2 * AREAS], ids="area", time="month", weights=EDGES)._spec
    X = np.concatenate([panel.X, panel.covariates.future(2, None)[0]])
    np.testing.assert_allclose(X.reshape(-1, 5)[:, 1:], waves[AREAS:], atol=within)


def test_all_the_waves_of_a_year_are_its_quarters():
    quarters = pd.period_range("2019Q2", periods=9, freq="Q").astype(str).repeat(AREAS)
    X = model(simulate(9).assign(month=quarters), terms="season(2)")._spec.design.X
    dummies = pd.get_dummies(quarters.str[-1]).to_numpy(float)
    assert X.shape[1] == np.linalg.matrix_rank(np.hstack([X, dummies])) == 4


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"time": None}, "temporal='rw1' needs to know each row's period"),
        (ROWS, {"time": None, "temporal": None}, "interaction='IV' needs to know each row's period"),
        (ROWS, {"time": "area"}, "time and ids both name"),
        (ROWS, {"strata": "month"}, "time and strata both name"),
        (ROWS, {"time": "months"}, "Did you mean 'month'"),
        (ROWS, {"temporal": "rw3"}, "'rw1'"),
        (ROWS, {"spatial": None, "weights": None}, "interaction='IV' needs to know the neighbours"),
        (ROWS, {"spatial": None, "interaction": "ar1"}, "Name their prior with spatial="),
        (ROWS, {"spatial": "lag", "family": "normal"}, "spatial='lag' cannot fit temporal='rw1', interaction='IV'"),
        (ROWS[:18], {"temporal": "rw2"}, "temporal='rw2' needs at least 3 periods"),
        (ROWS[:9], {"temporal": None}, "interaction='IV' needs at least 2 periods"),
        (ROWS.query("month != '2020-01'"), {}, "gap between 2019-12 and 2020-02"),
        (pd.concat([ROWS, ROWS[4:5]]), {}, "repeat 1 pair of area and period: 04 in 2019-11"),
        (ROWS, {"terms": "season(7)"}, r"Use season\(6\) or fewer"),
        (ROWS, {"terms": "season(0.5)"}, "number of waves"),
        (ROWS, {"terms": "season(rain)"}, "number of waves"),
        (ROWS.assign(month=ROWS.index // AREAS), {"terms": "season(1)"}, r"season\(1, period=12\)"),
        (ROWS[:9], {"terms": "season(1)", "time": None, "temporal": None, "interaction": None}, "with time="),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(tw.InputError, match=message):
        model(rows, **options)


@pytest.mark.parametrize("method", ["slice", "block", "ml"])
def test_methods_that_cannot_fit_effects_in_time_name_them(method):
    with pytest.raises(tw.InputError, match=f"method='{method}' cannot fit temporal='rw1', interaction='I'"):
        model(ROWS, "rw1", "I", None).fit(method)


@pytest.mark.parametrize(("options", "advice"), [({"spatial": None}, "spatial="), ({"temporal": None}, "temporal=")])
def test_an_interaction_warns_of_a_main_effect_that_it_lacks(options, advice):
    with pytest.warns(UserWarning, match=f"Add {advice}"):
        model(ROWS, **options)


def test_strata_that_look_like_numbers_are_categories():
    rows = stratified(ROWS, ages=4)
    rows["age"] = rows["age"].map({"age 0": "Under.40", "age 1": "40.59", "age 2": "60.69", "age 3": "70+"})
    assert "age[T.Under.40]" in model(rows, terms="age", strata=["age", "sex"])._spec.design.terms
