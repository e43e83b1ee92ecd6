"""A panel's plots."""

import numpy as np
import pandas as pd
import pytest
from drawn import band, closed_figures, colours, heights, line, squares  # noqa: F401
from panels import model, simulate, wide
from scipy import stats

import tractwise as tw
from tractwise.models.common.backtest import SMOOTHERS, Backtest

DATA = simulate(periods=12).astype({"count": float})
DATA.loc[DATA["area"].eq("03") & DATA["period"].eq("2014-05"), "count"] = np.nan
SHAPES = squares(DATA["area"].unique())


@pytest.fixture(scope="module")
def fit():
    shuffled = DATA.sample(frac=1, random_state=0)
    panel = model(shuffled, "count ~ lag(np.log1p(minor))", areas=SHAPES[::-1], exposure="people")
    return panel.fit(seed=1, progress=False)


def by_period(series):
    return series.unstack("area").sort_index().sort_index(axis=1)


def test_counts_over_time(fit):
    y, fitted = wide(DATA, "count"), by_period(fit.fitted).to_numpy()
    ax = fit.plot_counts()
    np.testing.assert_array_equal(line(ax, "Observed").get_ydata(), np.nansum(y, 1))
    np.testing.assert_allclose(line(ax, "Fitted").get_ydata(), [np.nan, *(fitted * ~np.isnan(y[1:])).sum(1)])
    assert ax.get_title() == "Counts over time in the areas that have a count"
    assert ax.get_xticklabels()[0].get_text() == "2014-01"
    ax = fit.plot_counts("03")
    np.testing.assert_array_equal(line(ax, "Observed").get_ydata(), y[:, 3])
    expected = fit.intensities.loc[("03", "2014-05"), ["lower", "upper"]] * DATA["people"][3]
    np.testing.assert_allclose(band(ax, "Its 95% interval", 4), expected)
    with pytest.raises(tw.InputError, match="no area 'x'"):
        fit.plot_counts("x")


def test_forecast_bands(fit):
    new = pd.DataFrame({"period": ["2015-01"], "minor": [5]})
    forecast, ax = fit.forecast(2, new), fit.plot_forecast(2, new, area="07")
    np.testing.assert_allclose(line(ax, "Forecast").get_xydata().T, [[12, 13], forecast.loc["07", "mean"]])
    assert band(ax, "95% interval", 13.5) == tuple(forecast.loc[("07", "2015-02"), ["lower", "upper"]])
    ax, paths = fit.plot_forecast(), fit.forecast_distribution()._uncertain().values  # as a total has
    totals = np.random.default_rng(0).poisson(paths, (20, *paths.shape)).sum(1)
    np.testing.assert_allclose(band(ax, "95% interval", 11.5), np.quantile(totals, [0.025, 0.975]), atol=2)
    np.testing.assert_allclose(band(ax, "50% interval", 11.5), np.quantile(totals, [0.25, 0.75]), atol=1)
    np.testing.assert_array_equal(line(ax, "Observed").get_ydata(), wide(DATA, "count").sum(1))


def test_maps(fit):
    risk = by_period(fit.intensities["estimate"])
    np.testing.assert_allclose(colours(fit.plot_map()), risk.mean())
    np.testing.assert_allclose(colours(fit.plot_map(period="2014-06")), risk.loc["2014-06"])
    np.testing.assert_allclose(colours(fit.plot_map("residuals")), by_period(fit.residuals).mean())
    np.testing.assert_allclose(colours(fit.plot_map("area_effects")), fit.area_effects["estimate"].sort_index())
    expected = by_period(fit.fitted.where(fit.residuals.notna())).sum()
    pearson = by_period(fit.residuals).sum() / expected**0.5
    np.testing.assert_allclose(colours(fit.plot_map("pearson_residuals")), pearson)
    upper = fit.intensities.loc[("05", "2014-12"), "upper"]
    assert fit.exceedance(upper)["05"] == pytest.approx(0.025, abs=0.01)
    table = fit.elasticities("minor").sort_index()
    for ax, name in zip(fit.plot_elasticities("minor").axes, table, strict=False):
        np.testing.assert_allclose(colours(ax), table[name])
    with pytest.raises(tw.InputError, match="run from 2014-02 to 2014-12"):
        fit.plot_map(period="2014-01")


def test_the_predictive_check_and_the_exploration(fit):
    left, _ = fit.plot_predictive().axes
    y, fitted = wide(DATA, "count")[1:], by_period(fit.fitted).to_numpy()
    assert (heights(left)[0], heights(left).sum()) == (np.sum(y == 0), np.sum(y >= 0))
    # By Jensen's inequality, uncertainty about the intensities adds zeros, though not many.
    assert 1 < line(left, "Simulated").get_ydata()[0] / np.exp(-fitted[y >= 0]).sum() < 1.6
    top = fit.model.explore().plot().axes[0]
    np.testing.assert_allclose(top.lines[0].get_ydata(), np.nanmean(wide(DATA, "count") / wide(DATA, "people"), 1))


def test_the_pit_histogram_and_qq_plot():
    pit = np.random.default_rng(0).beta(2, 1, 200)
    table = pd.DataFrame({"pit": pit, "pit_residual": stats.norm.ppf(pit), "observed": 1.0, **SMOOTHERS})
    table.loc[0, "observed"] = np.nan
    left, right = Backtest(table, pd.DataFrame(index=[1, 2]), (), pd.Series(), pd.DataFrame()).plot_pit().axes
    np.testing.assert_array_equal(heights(left), np.bincount((10 * pit[1:]).astype(int)))
    assert band(left, "95% range if calibrated", 0) == stats.binom(199, 0.1).interval(0.95)
    expected = stats.norm.ppf([(np.arange(199) + 0.5) / 199, np.sort(pit[1:])])
    np.testing.assert_allclose(right.collections[0].get_offsets().T, expected)
    largest = stats.norm.ppf(np.array([0.025, 0.975]) ** (1 / 199))
    np.testing.assert_allclose(band(right, "95% range if calibrated", expected[0, -1]), largest)
