"""Block sampling."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from maps import model, quiet_fit
from scipy import stats
from scipy.signal import lfilter

import tractwise as tw
from tractwise.storage.saved_file import write_record

RECORDS = 3000


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=RECORDS)
    return pd.DataFrame({"x": x, "count": rng.poisson(np.exp(1 + 0.3 * x)), "rare": np.arange(RECORDS) == 7})


@pytest.fixture(scope="module")
def fit(data):
    return quiet_fit(tw.Regression("count ~ x", data, "poisson"), method="block", block_size=120, chains=2)


def glm(rows):
    return sm.GLM(rows["count"], sm.add_constant(rows["x"]), sm.families.Poisson()).fit()


def test_each_block_is_a_fit_to_its_own_records(fit, data):
    sizes = fit.block_members.groupby("block").size()
    assert len(sizes) == 25
    assert abs(sizes.mean() - 120) < 4 * np.sqrt(120 / 25) < sizes.std() * 2  # Bernoulli, so the sizes vary
    np.testing.assert_array_equal(sizes, fit.blocks["observations"])
    for block in (1, 25):
        ours, expected = fit.block_coefficients.loc[block], glm(data.loc[fit.block_members[block]])
        np.testing.assert_allclose(ours["estimate"], expected.params, atol=0.2 * expected.bse.min())
        np.testing.assert_allclose(ours["se"], expected.bse, rtol=0.1)
        assert fit.blocks.loc[block, "dic"] == pytest.approx(expected.aic, abs=0.6)


def test_the_three_errors(fit, data):
    whole, table, share = glm(data), fit.coefficients, fit.blocks["observations"].mean() / RECORDS
    np.testing.assert_allclose(table["adjusted_se"], table["unadjusted_se"] * np.sqrt(share))
    np.testing.assert_allclose(table["adjusted_se"], whole.bse, rtol=0.06)
    # The blocks together hold as many records as the data, so subsampling about doubles the variance.
    np.testing.assert_allclose(table["se"], np.sqrt(2) * whole.bse, rtol=0.25)
    assert (np.abs(table["estimate"].to_numpy() - whole.params) < 3 * table["se"].to_numpy()).all()
    assert ((table["upper"] - table["estimate"]) / table["se"]).between(1.96, 2.07).all()


def test_the_summaries_are_the_blocks_means_and_the_fit_is_of_every_record(fit, data):
    assert fit.expanded.loc["x", "2.5%"] == pytest.approx(fit.block_coefficients.xs("x", level="term")["lower"].mean())
    assert fit.statistics["dic"] == pytest.approx(fit.blocks["dic"].mean())
    assert fit.statistics["log_likelihood"] == pytest.approx(
        glm(data).model.loglike(fit.coefficients["estimate"].to_numpy())
    )
    assert fit.predict().shape == (RECORDS, 3)
    assert fit.converged
    for label in ("25 random blocks", "Adj. Std", "Finished", "approximates"):
        assert label in str(fit.report())


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_compact_blocks_are_neighbourhoods(data):
    line = sp.diags_array([np.ones(RECORDS - 1)] * 2, offsets=[-1, 1])
    regression = tw.Regression("count ~ x", data, "poisson", spatial="car", weights=line)
    options = {"blocks": 3, "block_size": 50, "block_method": "slice", "iterations": 200, "start": "ml"}
    fit = quiet_fit(regression, method="block", block_shape="compact", **options)
    assert list(fit.block_members.groupby("block").agg(np.ptp)) == [49] * 3
    assert list(fit.parameters.index) == ["rho", "tau"]
    assert "3 blocks fell short" in str(fit)


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
@pytest.mark.parametrize("shape", ["random", "compact"])
@pytest.mark.slow
def test_predictions_carry_the_spread_of_the_area_effects(data, tmp_path, shape):
    rng, line = np.random.default_rng(1), sp.diags_array([np.ones(999)] * 2, offsets=[-1, 1])
    phi = lfilter([0.9 * np.sqrt(1 - 0.6**2)], [1, -0.6], rng.normal(size=1000))  # with sd 0.9
    rows = data[:1000].assign(area=np.arange(1000), count=rng.poisson(np.exp(2 + 0.3 * data["x"][:1000] + phi)))
    regression = tw.Regression("count ~ x", rows, "poisson", spatial="car", weights=line, ids="area")
    options = {"blocks": 6, "block_size": 300, "chains": 1, "draws": 100, "tune": 150, "max_iterations": 100}
    fit = quiet_fit(regression, method="block", block_shape=shape, **options)
    predicted, sampled, y = fit.predict(), fit.block_members.to_numpy(), rows["count"]
    assert fit.fitted[sampled].sum() == pytest.approx(y[sampled].sum(), rel=0.05)  # exp(-0.9^2 / 2) = 0.67 without
    means = np.exp(2 + 0.3 * rows[["x"]].to_numpy() + phi)  # of each area, under each true effect
    covered = y.between(*np.quantile(rng.poisson(means), [0.025, 0.975], axis=1, method="inverted_cdf")).mean()
    assert y.between(predicted["lower"], predicted["upper"]).mean() == pytest.approx(covered, abs=0.02)
    for same in (predicted["mean"], fit.area_risks["estimate"], fit.predict(rows[["x"]])["mean"]):
        np.testing.assert_allclose(same, fit.fitted)
    assert fit.area_effects.empty
    assert "Do not compare" in " ".join(str(fit).split())
    truth = stats.poisson.pmf(rows[["count"]], means).mean(1)
    scores = fit._areas.log_densities(rows["count"].to_numpy(float), np.arange(1000))
    assert scores.mean() == pytest.approx(np.log(truth).mean(), abs=0.05)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(tw.load(tmp_path / "fit.nc").predict(), predicted)
    del (record := fit._record()).arrays["effect_pool"]
    write_record(record, tmp_path / "without.nc")
    with pytest.warns(UserWarning, match="too low"):
        plain = (without := tw.load(tmp_path / "without.nc")).predict()
    np.testing.assert_allclose(
        plain["mean"], np.exp(sm.add_constant(rows["x"]).to_numpy() @ fit.coefficients["estimate"])
    )
    assert "expected counts are too low" in " ".join(str(without).split())


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_the_order_of_the_rows_does_not_choose_the_blocks(areas):
    fits = [
        quiet_fit(model(rows, spatial=None), method="block", blocks=2, block_size=15, draws=20)
        for rows in (areas, areas[::-1])
    ]
    assert set(fits[0].block_members.items()) == set(fits[1].block_members.items())


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("x + rare", {}, "Block . cannot be fitted. The term rare is constant.*Raise block_size"),
        ("x", {"block_size": RECORDS}, "need no blocks"),
        ("x", {"blocks": 1}, "at least 2"),
        ("x", {"block_shape": "compact"}, "weights="),
        ("x", {"block_method": "nuts"}, "Unknown block_method"),
        ("x", {"iterations": 500}, "block_method='mcmc' takes no iterations.*'slice'"),
    ],
)
def test_bad_options_are_named(data, terms, options, message):
    with pytest.raises(tw.InputError, match=message):
        quiet_fit(tw.Regression(f"count ~ {terms}", data), method="block", **options)
