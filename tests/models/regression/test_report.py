"""The figures of the full report, each against another source."""

import re

import arviz as az
import esda
import numpy as np
import pytest
import scipy.sparse as sp
from libpysal.weights import WSP
from maps import EDGES, SIZE, adjacency, model, quiet_fit, simulate
from statsmodels.stats.outliers_influence import variance_inflation_factor

import tractwise as tw
from tractwise.diagnostics.autocorrelation import moran
from tractwise.models.regression.summaries.expanded import expanded_table
from tractwise.models.regression.summaries.statistics import errors_by_quartile

pytestmark = pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(model(simulate(), terms="poverty + income + I(poverty * income)"))


def as_w(C):
    return WSP(sp.csr_matrix(C)).to_W(silence_warnings=True)


def test_tolerances_are_inverse_variance_inflation_factors(fit, areas):
    X = np.column_stack([np.ones(SIZE), areas["poverty"], areas["income"], areas["poverty"] * areas["income"]])
    np.testing.assert_allclose(fit.tolerances, [1 / variance_inflation_factor(X, j) for j in (1, 2, 3)], rtol=1e-6)
    assert "these terms overlap" in str(fit.report())


def test_errors_by_quartile_start_with_the_highest_outcomes(areas):
    fit = model(areas, "normal", None).fit("ml")
    quarters = fit.residuals.to_numpy()[np.argsort(-areas["level"])].reshape(4, -1)
    np.testing.assert_allclose(fit.errors_by_quartile["mad"], np.abs(quarters).mean(1))
    np.testing.assert_allclose(fit.errors_by_quartile["mspe"], (quarters**2).mean(1))
    np.testing.assert_allclose(fit.statistics[["mad", "mspe"]], [np.abs(quarters).mean(), (quarters**2).mean()])
    assert fit.errors_by_quartile.index[0] == "highest quarter"


def test_tied_outcomes_share_their_quartiles():
    table = errors_by_quartile(np.array([0.0, 0, 0, 9]), np.array([1.0, -2, 6, 5]))
    assert list(table["mad"]) == [5, 3, 3, 3]


def test_moran_and_getis_ord_agree_with_esda(fit):
    table = fit.autocorrelation(permutations=9999)
    for name, values in (("residuals", fit.residuals), ("area_effects", fit.area_effects["estimate"])):
        expected = {
            "moran": esda.Moran(values, as_w(adjacency()), permutations=4999),
            "getis_ord": esda.G(values - values.min(), as_w(adjacency()), permutations=4999),
        }
        assert table.loc[(name, "moran"), "value"] == pytest.approx(expected["moran"].I)
        getis_ord = expected["getis_ord"]
        np.testing.assert_allclose(table.loc[(name, "getis_ord"), ["value", "expected"]], [getis_ord.G, getis_ord.EG])
        for statistic, test in expected.items():
            row = table.loc[name, statistic]
            np.testing.assert_allclose(
                row[["2.5%", "97.5%"]], np.percentile(test.sim, [2.5, 97.5]), atol=0.35 * np.std(test.sim)
            )
            assert row["p"] == pytest.approx(2 * test.p_sim, abs=0.08)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_morans_analytic_test_agrees_with_a_real_w(areas, form):
    C = adjacency() * np.random.default_rng(0).uniform(0.5, 2, (SIZE, SIZE))
    expected, ours = esda.Moran(areas["level"], as_w(C), permutations=0), moran(areas["level"].to_numpy(), form(C))
    np.testing.assert_allclose([ours["value"], ours["z"], ours["p"]], [expected.I, expected.z_rand, expected.p_rand])


def test_a_plain_fit_takes_weights_for_its_residuals_and_skips_the_unobserved(areas):
    areas.loc[3, "count"] = np.nan
    fit, kept = model(areas, spatial=None).fit("ml"), areas.index != 3
    expected = esda.Moran(fit.residuals[kept], as_w(adjacency()[kept][:, kept]), permutations=0).I
    assert fit.autocorrelation(EDGES).loc[("residuals", "moran"), "value"] == pytest.approx(expected)
    assert fit.autocorrelation(EDGES[:0])["value"].isna().all()
    with pytest.raises(tw.InputError, match="weights="):
        fit.autocorrelation()


def test_the_expanded_output_summarises_the_draws(fit):
    posterior, table = fit.idata["posterior"], fit.expanded
    assert list(table.index[-5:]) == ["rho", "tau", "psi", "average_phi", "taupsi"]
    assert table.loc["average_phi", "mean"] == pytest.approx(fit.area_effects["estimate"].mean())
    assert table.loc["taupsi", "99.5%"] == pytest.approx(-np.log(np.quantile(posterior["psi"], 0.005)), rel=1e-3)
    np.testing.assert_allclose(table[["t", "p", "2.5%"]][:4], fit.coefficients[["z", "p", "lower"]])
    assert fit.statistics["dispersion_multiplier"] == pytest.approx(1 / np.median(posterior["psi"]))
    assert fit.statistics["degrees_of_freedom"] == pytest.approx(SIZE - fit.statistics["effective_parameters"])


def test_the_mc_error_and_gelman_rubin_of_known_chains():
    noise = np.random.default_rng(0).normal(size=(4, 10_009))
    averaged = np.lib.stride_tricks.sliding_window_view(noise, 10, axis=1).mean(-1)
    apart = noise + np.arange(4)[:, None]
    table = expanded_table({"averaged": averaged, "apart": apart})
    assert table.loc["averaged", "mc_error"] == pytest.approx(noise.size**-0.5, rel=0.15)
    # Brooks and Gelman's (1998) form, which Up. 2.66 is, differs from ArviZ's by the factor (m + 1) / m.
    plain = az.rhat(apart, method="identity", chain_axis=0, draw_axis=1)
    assert table.loc["apart", "gelman_rubin"] ** 2 == pytest.approx(1.25 * plain**2 - 0.25, rel=1e-3)


def test_the_headlines_come_first_and_the_rest_on_request(fit):
    short, full = str(fit), str(fit.report())
    assert full.startswith(short.split("fit.report()")[0].rstrip())
    for label in (
        "Adjusted deviance",
        "Inverse dispersion",
        "lowest quarter",
        "Getis-Ord G, area effects",
        "G-R",
        "99.5%",
    ):
        assert label in full
        assert label not in short
    assert "Tolerances" in fit.report()._repr_html_()


@pytest.mark.parametrize(
    ("outcome", "undo"),
    [
        ("np.log(count + 2)", lambda y: np.exp(y) - 2),
        ("np.log1p(count)", np.expm1),
        ("log10(count + 1)", lambda y: 10**y - 1),
    ],
)
def test_a_logged_outcome_has_errors_on_its_own_scale(areas, outcome, undo):
    fit = tw.Regression(f"{outcome} ~ poverty", areas, "normal").fit("ml")
    errors = areas["count"] - undo(fit.fitted)
    expected = [errors.abs().mean(), (errors**2).mean()]
    np.testing.assert_allclose(fit.statistics[["raw_mad", "raw_mspe"]], expected)
    np.testing.assert_allclose(fit.errors_by_quartile[["raw_mad", "raw_mspe"]].mean(), expected)
    assert "Errors on the outcome's own scale" in str(fit.report())
    assert (
        "raw_mad" not in tw.Regression("I(np.log(income) * np.log(people)) ~ 1", areas, "normal").fit("ml").statistics
    )


@pytest.mark.parametrize("spatial", ["car", "sar"])
def test_rho_piled_up_at_zero_gets_advice_that_works(areas, spatial):
    chequered = areas.assign(count=np.random.default_rng(0).poisson(areas["people"] / 50 * 3.0 ** (areas.index % 2)))
    report = " ".join(str(quiet_fit(model(chequered, "poisson", spatial))).split())
    advice = re.search(r"piles up at 0.*? pass priors=(\{.*?\})", report)[1]
    freed = quiet_fit(model(chequered, "poisson", spatial, priors=eval(advice)))
    assert freed.converged and freed.parameters.loc["rho", "upper"] < 0
    smooth = areas.assign(count=np.round(areas["people"] / 50 * 1.1**areas.index))
    assert "piles up" not in str(freed) + str(quiet_fit(model(smooth, "poisson", spatial)))
