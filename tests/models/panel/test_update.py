"""Updates, against fresh fits to the same rows, and the counts that a forecast is given."""

import pickle
import warnings

import numpy as np
import pandas as pd
import panels
import pytest
from paths import FIXTURES

import tractwise as tw
from tractwise.data.periods.calendar import read_calendar
from tractwise.models.common.merging import History

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUIET = {"seed": 1, "progress": False}
LAST, BEFORE = "2018-12", "2018-11"


@pytest.fixture(scope="module")
def rows():
    return panels.simulate(periods=60, intercept=0.4)


@pytest.fixture(scope="module")
def earlier(rows):
    return panels.model(rows[rows["period"] < BEFORE]).fit(**QUIET)


@pytest.fixture(scope="module")
def new(rows):
    return rows[rows["period"] >= BEFORE]


def assert_alike(updated, fresh, errors=0.1):
    one, other = (pd.concat([fit.parameters, fit.coefficients]) for fit in (updated, fresh))
    assert ((one["estimate"] - other["estimate"]).abs() / other["se"]).max() < 0.2
    np.testing.assert_allclose(one["se"], other["se"], rtol=errors)
    pd.testing.assert_series_equal(updated.forecast()["mean"], fresh.forecast()["mean"], rtol=0.02)
    pd.testing.assert_series_equal(updated.fitted, fresh.fitted, rtol=0.02)
    assert updated.statistics["log_likelihood"] == pytest.approx(fresh.statistics["log_likelihood"], abs=0.3)


def test_an_update_is_the_fresh_fit_and_survives_saving(rows, earlier, new, tmp_path):
    before = earlier.forecast()
    earlier.save(tmp_path / "earlier.nc")
    updated = tw.load(tmp_path / "earlier.nc").update(new.drop(columns=["poverty", "people"]), progress=False)
    assert updated._run.resumed
    assert_alike(updated, panels.model(rows).fit(**QUIET))
    pd.testing.assert_frame_equal(updated.coefficients, earlier.update(new, progress=False).coefficients)
    pd.testing.assert_frame_equal(earlier.forecast(), before)
    assert earlier.surprises is None
    updated.save(tmp_path / "updated.nc")
    for copy in (tw.load(tmp_path / "updated.nc"), pickle.loads(pickle.dumps(updated))):
        pd.testing.assert_frame_equal(copy.new_counts, updated.new_counts)
        assert str(copy) == str(updated)


@pytest.mark.parametrize(
    ("options", "fitting"),
    [
        ({"exposure": "people", "period_effects": True}, {}),
        ({"initial": "conditional"}, {"fixed": {"rho": 0.2}}),
        ({"initial": "unconditional"}, {}),
        ({"formula": "count ~ offset(np.log(people))"}, {"solver": "iterative"}),
    ],
)
def test_other_models_and_solvers(rows, options, fitting):
    is_new = rows["period"] == LAST
    with warnings.catch_warnings(action="ignore"):
        fresh, earlier = (panels.model(own, **options).fit(**fitting, **QUIET) for own in (rows, rows[~is_new]))
        assert_alike(earlier.update(rows[is_new], progress=False), fresh)


def test_errors_are_measured_again_once_the_data_have_grown(rows):
    fit, measured = panels.model(rows[rows["period"] < "2018-01"]).fit(**QUIET), []
    for _, own in rows[rows["period"] >= "2018-01"].groupby(rows["quarter"]):
        fit = fit.update(own, progress=False)
        measured.append("errors are approximate" not in " ".join(fit._update.notes))
    assert not measured[0]
    assert any(measured)
    assert_alike(fit, panels.model(rows).fit(**QUIET))


def test_a_break_gets_a_whole_search(rows, earlier, new):
    wild = rows.assign(count=rows["count"] * np.where((rows["period"] >= BEFORE) & (rows.index % 2 == 0), 30, 1))
    with warnings.catch_warnings(action="ignore"):
        updated, fresh = earlier.update(wild.loc[new.index], progress=False), panels.model(wild).fit(**QUIET)
    pd.testing.assert_frame_equal(updated.parameters, fresh.parameters)


def test_surprises_are_the_counts_above_the_earlier_forecast(earlier, new):
    month = new[new["period"] == BEFORE].set_index(["area", "period"])
    expected = earlier.forecast_distribution()
    month.loc[("05", BEFORE), "count"] = 2 * expected.table()["upper"]["05", BEFORE]
    month.loc[("06", BEFORE), "count"] = np.nan
    updated = earlier.update(month[::-1].dropna(), progress=False)
    table, seen = updated.new_counts, month["count"].dropna()
    pd.testing.assert_frame_equal(table[["mean", "lower", "upper"]], expected.table().loc[seen.index])
    np.testing.assert_allclose(table["p"], expected.probability(lower=month["count"].fillna(0))[seen.index], atol=1e-9)
    assert set(updated.surprises.index) == set(seen.index[seen > table["upper"]])
    assert updated.surprises.index[0] == ("05", BEFORE)
    assert updated.surprises["q"].iloc[0] == pytest.approx(16 * table["p"].min())
    section = updated._update.section(pd.Series("Elm", ["05"]).reindex(new["area"].unique()))
    assert section.table.index[0] == f"Elm, {BEFORE}"


def test_revisions_replace_rows_however_they_are_written(rows, earlier):
    revised = rows[rows["period"] < LAST].copy()
    revised.loc[revised["period"] == "2018-10", "count"] += 1
    given = revised[revised["period"] >= "2018-09"]
    typed = given.assign(area=given["area"].astype(int), period=pd.to_datetime(given["period"]))
    updated = earlier.update(typed.rename(columns=str.upper), progress=False)
    assert_alike(updated, panels.model(revised).fit(**QUIET))
    assert "Revised 'count' in 17 rows" in " ".join(updated._update.notes)
    assert updated.new_counts.index.unique("period").tolist() == [BEFORE]
    late = given[given["period"] == "2018-10"][["area", "period"]].assign(count=1)
    with warnings.catch_warnings(record=True, action="always") as told:
        assert earlier.update(late, progress=False).surprises.empty
    assert "cuts the total of 2018-10" in str(told[0].message)


def test_rows_that_cannot_be_taken(earlier, new):
    for table, message in [
        (new[new["period"] == LAST], f"nothing for {BEFORE}"),
        (new.assign(area=new["area"].replace("03", "zz")), "id that the fit lacks.*zz"),
        (pd.concat([new, new[:1]]), f"repeats.*00 in {BEFORE}"),
        (new.drop(columns="count"), "column 'count'"),
        (new.drop(columns="area"), "column 'area'"),
        (new.drop(columns="minor"), "'minor', which changes over time"),
        (new.assign(period="2010-01")[:17], "earlier period"),
        (new.assign(count=new["count"] + 0.5), "whole"),
        (new.assign(count="many"), "count"),
        (new[:0], "no rows"),
    ]:
        with pytest.raises(tw.InputError, match=message):
            earlier.update(table, progress=False)


def test_a_new_category_and_an_area_that_was_dropped(rows):
    rows = rows.assign(
        poverty=rows["poverty"].mask(rows["area"] == "03"), era=np.where(rows["period"] < LAST, "a", "b")
    )
    rows.loc[rows["period"] < "2015", "era"] = "0"
    fresh, earlier = (
        panels.model(own, "count ~ poverty + era", missing="drop") for own in (rows, rows[rows["period"] < LAST])
    )
    with pytest.warns(UserWarning, match="no forecast to compare them with"):
        updated = earlier.fit(**QUIET).update(rows[rows["period"] == LAST], progress=False)
    pd.testing.assert_frame_equal(updated.coefficients, fresh.fit(**QUIET).coefficients)
    assert "Dropped 1 area" in str(updated)


@pytest.mark.parametrize("name", ["panel", "panel-stationary"])
def test_a_fit_that_an_earlier_release_saved(name):
    with warnings.catch_warnings(action="ignore"):
        fit = tw.load(FIXTURES / f"{name}-format-1.nc")
        grid = fit._spec.grid
        rows = grid.table[-len(grid.ids) :].assign(**{grid.calendar.name: grid.calendar.following(1)[0]})
        updated = fit.update(rows, progress=False)
    assert len(updated.fitted) == len(fit.fitted) + len(rows)
    assert updated._spec.options == fit._spec.options


@pytest.mark.slow
def test_a_sampled_fit_is_sampled_again(rows):
    rows, options = rows[rows["period"] < "2015-01"], {"draws": 50, "chains": 2, "tune": 50} | QUIET
    with warnings.catch_warnings(action="ignore"):
        updated = panels.model(rows[:-17]).fit("mcmc", **options).update(rows[-17:], progress=False)
        pd.testing.assert_frame_equal(updated.parameters, panels.model(rows).fit("mcmc", **options).parameters)
    assert len(updated.new_counts) == 17


def test_a_forecast_uses_the_counts_before_its_last_period(rows, earlier, new):
    month = new[new["period"] == BEFORE].assign(count=lambda own: 2 * own["count"])
    forecast, updated = earlier.forecast_distribution(2, month), earlier.update(month, progress=False)
    pd.testing.assert_frame_equal(forecast.table(), pd.concat([earlier.forecast(), updated.forecast()]))
    blind = earlier.forecast_distribution(2, month[["area", "period", "minor"]])
    assert forecast.total().mean[LAST] > 1.2 * blind.total().mean[LAST]
    past = rows[rows["period"] <= BEFORE].assign(count=lambda own: own["count"].mask(own["period"] == BEFORE))
    pd.testing.assert_frame_equal(earlier.forecast(1, past), earlier.forecast())
    past.loc[past["period"] == "2018-10", "count"] *= 2
    assert earlier.forecast(1, past)["mean"].sum() > 1.2 * earlier.forecast()["mean"].sum()


def test_a_test_set_never_informs_its_own_forecast(earlier, new):
    with pytest.warns(UserWarning, match=f"as far as {LAST}.*test set.*update"):
        tested = earlier.predict(new)
    pd.testing.assert_frame_equal(tested, earlier.forecast(2, new.drop(columns="count")))


def test_merging_rows_that_have_strata():
    whole = pd.DataFrame(
        [(area, year, sex) for year in (2020, 2021, 2022) for area in "ab" for sex in "fm"],
        columns=["id", "year", "sex"],
    )
    whole = whole.assign(count=range(12), people=[5, 6, 7, 8] * 3, region=["n", "n", "s", "s"] * 3)
    history = History(whole[:8], "id", read_calendar(whole["year"][:8]), "count", ["people"], strata=["sex"])
    whole.loc[5, "count"] = 50
    merged = history.merged(whole.loc[[8, 9, 5, 10, 11], ["id", "year", "sex", "count"]])
    pd.testing.assert_frame_equal(merged.table, whole)
    assert (merged.steps, len(merged.later)) == (1, 4)
