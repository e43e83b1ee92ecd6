"""What a regression with periods forecasts, and what it says of each area's path."""

import numpy as np
import pandas as pd
import pytest
from maps import intrinsic_covariance, quiet_fit, stratified
from scipy import stats
from space_time import AREAS, EDGES, LINKS, PERIODS, model, simulate, walk_covariance

import tractwise as tw
from tractwise.models.common.new_rows import read_new_rows
from tractwise.report.plots.canvas import offscreen

LONG = simulate(8).assign(x=lambda rows: rows.index % 3, y=lambda rows: rows.index % AREAS // 3)
ROWS, LATER = LONG[: 6 * AREAS], LONG[6 * AREAS :]
FEW = {"draws": 500, "chains": 2}


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(model(ROWS.drop(12).sample(frac=1, random_state=0), terms="poverty + season(1)"), **FEW)


@pytest.mark.parametrize(
    ("temporal", "interaction", "order", "across"),
    [
        ("iid", None, 0, np.ones((AREAS, AREAS))),
        ("rw1", None, 1, np.ones((AREAS, AREAS))),
        ("rw2", None, 2, np.ones((AREAS, AREAS))),
        (None, "I", 0, np.eye(AREAS)),
        (None, "II", 1, np.eye(AREAS)),
        (None, "III", 0, intrinsic_covariance(LINKS)),
        (None, "IV", 1, intrinsic_covariance(LINKS)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*sums to zero over")
def test_an_effect_goes_on_by_steps_like_its_fitted_ones(temporal, interaction, order, across):
    spec, rng, draws = model(simulate(), temporal, interaction, None)._spec, np.random.default_rng(0), 8000
    (effect,), new = spec.effects, read_new_rows(spec.inputs, simulate(PERIODS + 2), None, True)
    past = np.tile(rng.normal(size=effect.size), (draws, 1))
    posterior = {effect.variables[0]: past, effect.parameters[0]: np.full((draws, 1), 0.5)}
    paths = effect.extended(new, posterior, rng)(np.arange(len(new.places))).reshape(draws, -1, AREAS)
    np.testing.assert_array_equal(paths[0, :PERIODS], np.broadcast_to(past[0].reshape(PERIODS, -1), (PERIODS, AREAS)))
    difference = np.diff(np.eye(PERIODS), order, axis=0)[0]
    size = 0.5 * np.sqrt(difference @ walk_covariance(PERIODS, order) @ difference if order else 1)
    steps = np.diff(paths, order, axis=1)[:, -2:].reshape(draws, -1) / size
    np.testing.assert_allclose(steps.T @ steps / draws, np.kron(np.eye(2), across), atol=0.12)


@pytest.mark.slow
def test_a_forecast_is_what_blank_later_rows_would_get():
    """Under autoregressions the two are one model, and the sampler draws the later periods by other means."""
    blank = LONG.assign(count=LONG["count"].where(LONG.index < len(ROWS)))
    short, whole = (
        quiet_fit(model(rows, "ar1", "ar1", family="poisson_gamma"), chains=2, draws=2000) for rows in (ROWS, blank)
    )
    forecast, predicted = short.forecast(2), whole.predict()[len(ROWS) :]
    assert forecast.index.equals(predicted.index)
    widths = (predicted["upper"] - predicted["lower"]).to_numpy()[:, None]
    assert np.abs((forecast - predicted)[["mean"]] / widths).max(axis=None) < 0.05
    assert np.abs(((forecast - predicted) / widths).mean()).max() < 0.05


def test_tables_by_row_keep_the_datas_order_and_end_with_the_absent_row(fit):
    rows = ROWS.drop(12).sample(frac=1, random_state=0)
    assert fit.predict().index.tolist() == [*zip(rows["area"], rows["month"], strict=True), ("03", "2019-12")]
    assert fit.predict().iloc[-1]["lower"] <= ROWS["count"][12] <= fit.predict().iloc[-1]["upper"]
    people = ROWS.set_index(["area", "month"])["people"]
    pd.testing.assert_series_equal(
        (fit.period_risks["estimate"] * people)[fit.fitted.index], fit.fitted, check_names=False
    )


def test_totals_add_up_and_carry_what_the_areas_share(fit):
    forecast = fit.forecast_distribution(2)
    table, total = forecast.table(), forecast.total().table()
    assert total.index.tolist() == ["2020-05", "2020-06"]
    np.testing.assert_allclose(total["mean"], table["mean"].groupby(level=1).sum())
    zones = ROWS.groupby("area")["zone"].first()[table.index.get_level_values(0)].to_numpy()
    by_zone = table["mean"].groupby([zones, table.index.get_level_values(1)]).sum()
    np.testing.assert_allclose(forecast.total("zone").mean[by_zone.index], by_zone)
    independent = np.sqrt(((table["upper"] - table["lower"]) ** 2).groupby(level=1).sum())
    assert (total["upper"] - total["lower"] > 1.2 * independent).all()


def test_exceedance_is_of_the_last_period(fit):
    for area, risk in fit.period_risks.xs("2020-04", level=1)[:3].iterrows():
        assert fit.exceedance(risk["upper"])[area] == pytest.approx(0.025, abs=0.002)


def test_a_covariate_that_changes_needs_new_data():
    fit = quiet_fit(model(ROWS, "rw1", None, terms="rain"), **FEW)
    with pytest.raises(tw.InputError, match="needs values of 'rain' that were not given, for 00 in 2020-05"):
        fit.forecast()
    dry, wet = (fit.forecast(1, pd.DataFrame({"month": ["2020-05"], "rain": [rain]}))["mean"] for rain in (0, 1))
    slope = fit.idata["posterior"]["beta"][..., 1]
    np.testing.assert_allclose(wet / dry, float(np.exp(slope).mean()), rtol=0.01)
    by_area = LATER[["area", "month", "rain"]]
    pd.testing.assert_frame_equal(fit.forecast(2, by_area[::-1]), fit.forecast(2, by_area))
    for faulty, message in [
        (by_area[1:], "not given, for 00 in 2020-05"),
        (by_area.drop(columns="area"), "repeats a period"),
        (by_area.replace({"area": {"03": "99"}}), "'area' that the fit lacks"),
        (ROWS[["area", "month", "rain"]], "no period after the fit's last"),
    ]:
        with pytest.raises(tw.InputError, match=message):
            fit.forecast(2, faulty)


def test_new_areas_and_earlier_periods_are_refused(fit):
    with pytest.raises(tw.InputError, match="a period before those that were fitted"):
        fit.predict(ROWS[:1].assign(month="2019-10"))
    with pytest.raises(tw.InputError, match="cannot predict areas that it was not fitted to: 99"), pytest.warns():
        fit.predict(ROWS[:1].assign(area="99"))


def test_trends_find_the_one_area_that_rises():
    rows, rng = simulate(12), np.random.default_rng(0)
    rise = np.where(rows["area"] == "04", 0.9, 0) * (rows.index // AREAS) / 11
    fit = quiet_fit(model(rows.assign(count=rng.poisson(rows["people"] / 5 * np.exp(rise))), "rw1", "II"), **FEW)
    trends = fit.trends()
    assert trends["estimate"].idxmax() == "04"
    assert trends.loc["04", "lower"] < 0.9 * (1 - 1 / AREAS) < trends.loc["04", "upper"]
    assert trends.loc["04", "departs"]
    assert fit.trends(4).loc["04", "estimate"] < 0.4
    assert "Areas whose trend departs" in str(fit)


@pytest.mark.slow
def test_an_update_is_the_fit_to_all_the_rows(tmp_path):
    rows = stratified(LONG, ages=1).assign(people=lambda own: own.groupby("area")["people"].transform("first"))
    rows["count"] = rows["count"].astype(object).mask(rows["count"] < 5, "<5")
    rows.loc[110, "count"] = 500
    rows, options = rows.drop(5), {"terms": "sex + scale(rain)", "strata": "sex", "suppressed": (0, 4)}
    old = quiet_fit(model(rows.query("month < '2020-05'"), "rw1", None, **options), **FEW)
    new = old.update(rows.query("month >= '2020-05'"), progress=False)
    pd.testing.assert_frame_equal(new.coefficients, quiet_fit(model(rows, "rw1", None, **options), **FEW).coefficients)
    assert new.surprises.index[0] == ("01", "2020-05", "f")
    new.save(tmp_path / "fit.nc")
    assert str(tw.load(tmp_path / "fit.nc")) == str(new)
    by_sex = old.forecast_distribution(1, LATER[["area", "month", "rain"]])
    ahead = old._outlook(1, LATER[["area", "month", "rain"]])
    np.testing.assert_allclose(ahead.mean[0], by_sex.mean.groupby(level="area").sum())
    np.testing.assert_allclose(by_sex.total("sex").mean, by_sex.mean.groupby(level="sex").sum())


def test_a_saved_fit_forecasts_alike(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    opened = tw.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(opened.forecast(2), fit.forecast(2))
    pd.testing.assert_frame_equal(opened.trends(), fit.trends())
    assert len(opened._history.table) == len(ROWS) - 1


def test_plots_show_the_tables(fit):
    with offscreen():
        maps, (path,) = fit.plot_periods(["2019-11", "2020-04"]).axes[:2], fit.plot_paths("04").axes
        risks, areas = fit.period_risks["estimate"], fit.exceedance().index
        for ax, period in zip(maps, ["2019-11", "2020-04"], strict=True):
            np.testing.assert_allclose(ax.collections[0].get_array(), risks.xs(period, level=1)[areas])
        assert maps[0].collections[0].get_clim() == maps[1].collections[0].get_clim()
        np.testing.assert_allclose(path.lines[0].get_ydata(), 1000 * risks["04"])
        np.testing.assert_allclose(fit.plot_counts("04").lines[0].get_ydata(), ROWS.query("area == '04'")["count"])
        np.testing.assert_allclose(fit.plot_effect("time").lines[0].get_ydata(), fit.effects["time"]["estimate"])
        total = fit.forecast_distribution(2).total().mean
        np.testing.assert_allclose(fit.plot_forecast(2).lines[1].get_ydata(), total)


@pytest.mark.slow
def test_a_backtest_sees_nothing_of_the_period_that_it_forecasts():
    def backtest(rows, **options):
        return model(rows, terms="scale(rain) + season(1)").backtest(1, seed=1, progress=False, **FEW, **options)

    changed = ROWS.assign(**{name: ROWS[name] + 50 * (ROWS["month"] == "2020-04") for name in ("count", "rain")})
    with pytest.warns(UserWarning, match="last earlier value of rain"):
        own, other = backtest(ROWS).forecasts, backtest(changed).forecasts
    forecasts = ["mean", "lower", "upper", "smoothing_0.7"]
    pd.testing.assert_frame_equal(own[forecasts], other[forecasts])
    earlier = quiet_fit(model(ROWS[:-AREAS], terms="scale(rain) + season(1)"), **FEW)
    expected = earlier.forecast_distribution(1, ROWS[-AREAS:][["area", "month", "rain"]])
    test, total = backtest(ROWS, known="rain"), expected.total().table()
    pd.testing.assert_frame_equal(
        test.totals, total.assign(observed=1.0 * ROWS["count"][-AREAS:].sum()), check_like=True
    )
    known, counts = test.forecasts, ROWS["count"][-AREAS:].to_numpy()
    pd.testing.assert_frame_equal(known[forecasts[:3]], expected.table())
    np.testing.assert_allclose(known["log_score"], -np.log(expected.probability(counts, counts)))


def test_the_scores_of_a_normal_outcome_are_those_of_the_closed_form():
    rows = simulate(60).assign(level=np.random.default_rng(0).normal(-3, 2, 60 * AREAS))
    scored = model(rows, None, None, None, "normal", "1").backtest(1, seed=1, progress=False, **FEW).forecasts
    mean, sd = rows["level"][:-AREAS].agg(["mean", "std"])
    z = (scored["observed"] - mean) / sd
    np.testing.assert_allclose(scored["log_score"], np.log(sd) - stats.norm.logpdf(z), atol=0.03)
    np.testing.assert_allclose(scored["pit"], stats.norm.cdf(z), atol=0.045)
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    np.testing.assert_allclose(scored["crps"], crps, atol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_compare_ranks_a_panel_beside_regressions():
    rows = simulate(10)
    panel = tw.Panel("count ~ poverty", rows, ids="area", time="month", weights=EDGES, exposure="people")
    fits = {"panel": quiet_fit(panel, draws=100), "still": quiet_fit(model(rows, None, None), **FEW)}
    fits["walks"] = model(rows[::-1], "rw1", "II").backtest(2, seed=1, progress=False, **FEW)
    table = tw.compare(fits, progress=False)
    assert table.index[-1] == "still"
    assert table.loc["walks", "elpd"] == pytest.approx(-fits["walks"].forecasts["log_score"].sum())


@pytest.mark.parametrize(
    ("regression", "message"),
    [
        (lambda: model(ROWS), "too few periods to backtest 4: at most 3"),
        (lambda: model(ROWS[:AREAS], None, None, time=None), "Name their column with time="),
        (lambda: model(LONG, terms="C(month)", temporal="iid"), "cannot forecast 2020-03 .* not fitted"),
    ],
)
def test_backtests_that_are_refused(regression, message):
    with pytest.raises(tw.InputError, match=message):
        regression().backtest(4, progress=False)
