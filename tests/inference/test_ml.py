"""Maximum likelihood, against statsmodels' own interfaces and SciPy's densities."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from maps import model, simulate
from scipy import optimize, stats

import tractwise as tw


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    table = pd.concat([simulate(seed) for seed in range(6)], ignore_index=True)
    return table.assign(area=table.index, noise=rng.normal(size=len(table)), din=rng.normal(size=len(table)))


def fit_ml(data, family, terms="poverty + income", **options):
    return model(data, family, None, terms).fit("ml", **options)


def assert_table(ours, theirs, rows=slice(None), rtol=1e-5):
    expected = np.column_stack([theirs.params, theirs.bse, theirs.conf_int(), theirs.tvalues, theirs.pvalues])
    np.testing.assert_allclose(ours[["estimate", "se", "lower", "upper", "z", "p"]], expected[rows], rtol, 1e-12)


def test_least_squares(data):
    fit, ols = fit_ml(data, "normal"), smf.ols("level ~ poverty + income", data).fit()
    assert_table(fit.coefficients, ols)
    expected = {
        "log_likelihood": ols.llf,
        "aic": ols.aic + 2,  # we count sigma, as R does
        "degrees_of_freedom": ols.df_resid,
        "deviance": ols.ssr,
        "r_squared": ols.rsquared,
        "adjusted_r_squared": ols.rsquared_adj,
        "f": ols.fvalue,
        "f_p": ols.f_pvalue,
    }
    np.testing.assert_allclose(fit.statistics[list(expected)], list(expected.values()))
    assert fit.parameters.loc["sigma", "estimate"] == pytest.approx(np.sqrt(ols.scale))


@pytest.mark.parametrize("terms", ["0 + poverty + income", "0 + zone + poverty"])
def test_r_squared_without_an_intercept(data, terms):
    ols = smf.ols(f"level ~ {terms}", data).fit()
    ours = fit_ml(data, "normal", terms).statistics[["r_squared", "adjusted_r_squared", "f"]]
    np.testing.assert_allclose(ours, [ols.rsquared, ols.rsquared_adj, ols.fvalue])


def test_a_small_normal_fit_predicts_with_students_t(data):
    exact = smf.ols("level ~ poverty", data[:7]).fit().get_prediction().summary_frame()
    ours = fit_ml(data[:7], "normal", "poverty").predict()
    np.testing.assert_allclose(ours["mean"], exact["mean"])
    width = (ours["upper"] - ours["lower"]).to_numpy() / (exact["obs_ci_upper"] - exact["obs_ci_lower"])
    assert width.mean() == pytest.approx(1, abs=0.06)  # the normal would give 0.76


@pytest.mark.parametrize("family", ["poisson", "quasi_poisson", "binomial"])
def test_generalised_linear_models(data, family):
    options = {"family": sm.families.Poisson(), "exposure": data["people"]}
    outcome, options = (
        ("cases + I(tested - cases)", {"family": sm.families.Binomial()})
        if family == "binomial"
        else ("count", options)
    )
    reference = smf.glm(f"{outcome} ~ poverty + income", data, **options)
    fit, glm = fit_ml(data, family), reference.fit(tol=1e-12)
    assert_table(fit.coefficients, reference.fit(scale="X2", tol=1e-12) if family == "quasi_poisson" else glm)
    expected = {
        "log_likelihood": glm.llf,
        "aic": glm.aic,
        "bic": glm.bic_llf,
        "deviance": glm.deviance,
        "pearson_chi2": glm.pearson_chi2,
        "deviance_p": stats.chi2.sf(glm.deviance, glm.df_resid),
        "pearson_chi2_p": stats.chi2.sf(glm.pearson_chi2, glm.df_resid),
        "adjusted_deviance": glm.deviance / glm.df_resid,
        "adjusted_pearson_chi2": glm.pearson_chi2 / glm.df_resid,
    }
    np.testing.assert_allclose(fit.statistics[list(expected)], list(expected.values()), rtol=1e-6)
    np.testing.assert_allclose(fit.fitted, glm.mu * (data["tested"] if family == "binomial" else 1))
    assert fit.converged


def test_quasi_poisson_predictions_have_the_wider_variance(data):
    plain, quasi = (fit_ml(data, family) for family in ("poisson", "quasi_poisson"))
    widths = [(table["upper"] - table["lower"]).mean() for table in (plain.predict(), quasi.predict())]
    assert widths[1] / widths[0] == pytest.approx(np.sqrt(quasi.statistics["dispersion_multiplier"]), rel=0.08)


@pytest.mark.parametrize("outcome", ["count", "I(count / 3.7)"])
def test_negative_binomial(data, outcome):
    reference = smf.negativebinomial(f"{outcome} ~ poverty + np.log(income)", data, exposure=data["people"])
    rough = reference.fit(disp=0, maxiter=500).params
    nb = reference.fit(rough, method="newton", disp=0)
    options = {"exposure": "people", "continuous": outcome != "count"}
    fit = tw.Regression(f"{outcome} ~ poverty + np.log(income)", data, **options).fit("ml")
    alpha, psi = nb.params["alpha"], fit.parameters.loc["psi"]
    np.testing.assert_allclose(psi[["estimate", "se"]], [1 / alpha, nb.bse["alpha"] / alpha**2], rtol=1e-5)
    glm = sm.GLM(
        reference.endog, reference.exog, sm.families.NegativeBinomial(alpha=alpha), exposure=data["people"]
    ).fit()
    if options["continuous"]:
        scaled = np.c_[nb.params, nb.bse * np.sqrt(glm.pearson_chi2 / glm.df_resid)]
        np.testing.assert_allclose(fit.coefficients[["estimate", "se"]], scaled[:-1], rtol=1e-5)
    else:
        assert_table(fit.coefficients, nb, slice(-1))
    names = ["log_likelihood", "aic", "bic", "deviance", "pearson_chi2", "dispersion_multiplier"]
    np.testing.assert_allclose(
        fit.statistics[names], [nb.llf, nb.aic, nb.bic, glm.deviance, glm.pearson_chi2, alpha], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("folder", "formula", "exposure"),
    [
        ("houston_violence", "count ~ z_log_alcohol + z_log_drug + poverty", "population"),
        ("chicago_homicide", "count ~ poverty + unemployment + black + population", None),
        ("cincinnati_blocks", "theft ~ housing_units + vacant_units + population", "area_km2"),
        ("us_county_homicide", "count ~ population + deprivation", None),
    ],
)
def test_no_optimiser_improves_the_negative_binomial_on_hard_data(shared_data, folder, formula, exposure):
    areas = tw.read_table(shared_data / folder / "areas.csv", ids="area")
    fit = tw.Regression(formula, areas, ids="area", exposure=exposure).fit("ml")
    outcome, terms = formula.split(" ~ ")
    X, size = sm.add_constant(areas[terms.split(" + ")]).to_numpy(), areas.get(exposure, 1)
    table = pd.concat([fit.coefficients, fit.parameters])

    def loss(standardised):
        *beta, psi = table["estimate"] + table["se"] * standardised
        return -stats.nbinom.logpmf(areas[outcome], psi, psi / (psi + size * np.exp(X @ beta))).sum()

    assert fit.converged
    assert -loss(0) == pytest.approx(fit.statistics["log_likelihood"], abs=1e-5)
    assert optimize.minimize(loss, np.ones(len(table))).fun == pytest.approx(loss(0), abs=1e-4)


def test_underdispersed_counts_put_psi_at_its_bound(data):
    even = data.assign(count=(data["people"] / 200).round())
    fit, poisson = fit_ml(even, "poisson_gamma"), fit_ml(even, "poisson")
    pd.testing.assert_frame_equal(fit.coefficients, poisson.coefficients, rtol=1e-6)
    assert fit.statistics["log_likelihood"] == pytest.approx(poisson.statistics["log_likelihood"])
    assert fit.parameters.loc["psi", "estimate"] == np.inf
    assert "dispersion at its bound" in str(fit.report()).splitlines()[2]
    assert fit.likelihood_ratio(poisson)["p"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("family", ["poisson", "quasi_poisson", "poisson_gamma", "binomial"])
def test_a_category_without_events_has_no_finite_maximum(data, family):
    empty = data.copy()
    empty.loc[empty["zone"] == "west", ["count", "cases"]] = 0
    with pytest.warns(tw.ConvergenceWarning, match=r"for zone\[T.west\], as when"):
        fit = fit_ml(empty, family, "zone + poverty")
    assert str(fit.report()).splitlines()[2].startswith("NOT CONVERGED")
    assert fit.predict().notna().all(axis=None)


@pytest.mark.parametrize(
    ("outcome", "family"),
    [("I(poverty > 20)", "binomial"), ("I(0 * count)", "poisson"), ("I(0 * count)", "poisson_gamma")],
)
def test_separation_and_all_zeros_have_no_finite_maximum(data, outcome, family):
    with pytest.warns(tw.ConvergenceWarning, match="No finite maximum"):
        assert "NOT CONVERGED" in str(tw.Regression(f"{outcome} ~ poverty", data, family).fit("ml"))


@pytest.mark.parametrize("family", ["normal", "poisson", "poisson_gamma", "binomial"])
def test_units_change_nothing(data, family):
    fit, other = (
        fit_ml(data, family),
        fit_ml(data.assign(income=data["income"] * 1e9, poverty=data["poverty"] / 1e9), family),
    )
    np.testing.assert_allclose(fit.coefficients["z"], other.coefficients["z"], rtol=1e-5)


def test_backward_elimination_drops_the_weakest_term_in_turn(data):
    terms, dropped = ["poverty", "noise", "zone", "din"], {}
    while True:
        tests = smf.ols(f"level ~ {' + '.join(terms)}", data).fit().wald_test_terms(scalar=True).table["pvalue"]
        p = tests.drop("Intercept").astype(float)
        if p.max() <= 0.01:
            break
        dropped[p.idxmax()] = p.max()
        terms.remove(p.idxmax())
    fit = fit_ml(data, "normal", "poverty + noise + zone + din", select="backward")
    assert list(fit.steps.index) == list(dropped) != []
    np.testing.assert_allclose(fit.steps["p"], list(dropped.values()))
    assert_table(fit.coefficients, smf.ols(f"level ~ {' + '.join(terms)}", data).fit())
    assert "backward elimination at p above 0.01" in str(fit)
    assert fit_ml(data, "normal", "poverty + noise", select="backward", p_to_remove=0.999).steps.empty
    assert list(fit.model.fit(seed=1, progress=False).coefficients.index) == list(fit.coefficients.index)


def test_forward_selection_adds_the_strongest_term_in_turn(data):
    renamed = data.rename(columns={"poverty": "in need"})
    fit = tw.Regression("count ~ noise + {`in need` / 10} + np.log(people)", renamed, "poisson").fit(
        "ml", select="forward", p_to_enter=1e-12
    )
    first = smf.glm("count ~ np.log(people)", data, family=sm.families.Poisson()).fit()
    assert list(fit.steps.index) == ["np.log(people)", "{`in need` / 10}"]
    assert fit.steps["chi2"].iloc[0] == pytest.approx(first.tvalues.iloc[1] ** 2, rel=1e-5)


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
@pytest.mark.parametrize("family", ["poisson", "quasi_poisson", "poisson_gamma"])
def test_selection_keeps_a_term_that_has_no_finite_maximum(data, family):
    parks = data.assign(park=data.index % 2, count=data["count"] * (1 - data.index % 2))
    backward, forward = (fit_ml(parks, family, "noise + park", select=way) for way in ("backward", "forward"))
    assert "park" in backward.coefficients.index
    assert forward.steps.index[0] == "park"
    if family != "poisson_gamma":
        larger, smaller = (
            smf.glm(f"count ~ {terms}", parks, family=sm.families.Poisson(), exposure=parks["people"]).fit()
            for terms in ("park", "1")
        )
        dispersion = larger.pearson_chi2 / larger.df_resid if family == "quasi_poisson" else 1
        assert forward.steps["chi2"].iloc[0] == pytest.approx(2 * (larger.llf - smaller.llf) / dispersion, rel=1e-5)


def test_selection_keeps_the_parts_of_an_interaction_and_the_same_rows(data):
    table = data.assign(
        level=data["level"] + 2 * data["noise"] * data["din"], income=data["income"].mask(data.index < 5)
    )
    fit = model(table, "normal", None, "noise * din + income", missing="drop").fit(
        "ml", select="backward", p_to_remove=1e-6
    )
    assert list(fit.coefficients.index) == ["Intercept", "noise", "din", "noise:din"]
    assert fit.statistics["observations"] == len(data) - 5


def test_likelihood_ratios(data):
    larger, smaller = (smf.ols(f"level ~ {terms}", data).fit() for terms in ("poverty + zone", "poverty"))
    test = fit_ml(data, "normal", "poverty + zone").likelihood_ratio(fit_ml(data[::-1], "normal", "poverty"))
    np.testing.assert_allclose(test[["statistic", "p", "df"]], larger.compare_lr_test(smaller))
    boundary = fit_ml(data, "poisson_gamma").likelihood_ratio(fit_ml(data, "poisson"))
    np.testing.assert_allclose(boundary["p"], stats.norm.sf(np.sqrt(boundary["statistic"])))  # Chernoff (1954)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda data: model(simulate()).fit("ml"), "cannot fit a Poisson-Gamma-CAR.*leave out spatial"),
        (lambda data: fit_ml(data, "poisson_lognormal"), "cannot fit a Poisson-Lognormal"),
        (lambda data: model(data, "quasi_poisson", None).fit(), "no posterior.*method='ml'"),
        (lambda data: model(data, "quasi_poisson", None).pymc, "no posterior"),
        (lambda data: model(data, "poisson", None).fit(select="backward"), "takes no select.*'ml'"),
        (lambda data: fit_ml(data, "poisson", select="both"), "Unknown select"),
        (lambda data: fit_ml(data, "poisson", p_to_remove=0.05), "needs select='backward'"),
        (lambda data: fit_ml(data, "poisson", select="forward", p_to_enter=5), "between 0 and 1"),
        (lambda data: fit_ml(data, "poisson", "0 + poverty", select="forward"), "needs an intercept"),
        (lambda data: fit_ml(data[:3], "poisson"), "as many terms as there are rows"),
        (lambda data: fit_ml(data, "poisson").likelihood_ratio(fit_ml(data, "poisson", "zone")), "special case"),
        (lambda data: fit_ml(data, "poisson").likelihood_ratio(fit_ml(data, "poisson_gamma", "1")), "special case"),
        (lambda data: fit_ml(data, "poisson").likelihood_ratio(fit_ml(data[1:], "poisson", "1")), "same rows"),
        (lambda data: fit_ml(data, "poisson").likelihood_ratio(fit_ml(data, "poisson")), "same model"),
        (lambda data: fit_ml(data, "quasi_poisson").likelihood_ratio(fit_ml(data, "poisson", "1")), "no likelihood"),
    ],
)
def test_bad_requests_are_named(data, make, message):
    with pytest.raises(tw.InputError, match=message):
        make(data)
