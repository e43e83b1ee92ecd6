"""The estimator against independent answers: statsmodels, the primal problem and finite differences."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from maps import EDGES, SIZE, adjacency, simulate
from scipy.optimize import minimize
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax
from scipy.stats import binom, chi2, entropy

import tractwise as tw

STRUCTURES = ["none", "noisy", "heteroskedastic", "contiguity", "local_distance", "global_distance"]
RULE = tw.weights.Distance(alpha=0.8, units="km")
OWN_PRIORS = {
    "signal_support": (0, 0.3, 1),
    "signal_prior": ("low", "middle", "high"),
    "error_support": (-0.5, 0, 0.25, 0.5),
    "error_prior": (0.2, 0.4, 0.1, 0.3),
    "trials": "chances",
}


def rare_events():
    rng, table = np.random.default_rng(3), simulate()
    table["x"], table["y"] = 1000 * (np.divmod(np.arange(SIZE), 5) + rng.uniform(0, 0.5, (2, SIZE)))
    table["count"] = rng.poisson(np.exp(0.05 * (table["poverty"] - 20)))
    table[["low", "middle", "high"]] = rng.dirichlet([9, 5, 3], SIZE)
    return table.assign(any=1 * (table["count"] > 0), chances=table["count"] + rng.integers(2, 9, SIZE))


def gce(data, errors="heteroskedastic", formula="count ~ poverty + np.log(income)", **options):
    return tw.GCE(formula, data, errors=errors, **{"weights": EDGES, "distance": RULE, "ids": "area"} | options)


@pytest.fixture
def data():
    return rare_events()


def design(data):
    return np.column_stack([np.ones(len(data)), data["poverty"], np.log(data["income"])])


def kilometres(data):
    return cdist(data[["x", "y"]], data[["x", "y"]]) / 1000


def link(data, errors):
    """Bhati's A, dense."""
    eye, C, decay = np.eye(SIZE), adjacency(), np.exp(-0.8 * kilometres(data))
    shared = {"contiguity": eye + C, "local_distance": eye + decay * C, "global_distance": decay}.get(errors, eye)
    return shared / shared.sum(1, keepdims=True) * {"none": 0, "noisy": 1 / SIZE}.get(errors, 1)


def primal(data, errors, trials, z, p0, v, q0):
    """Minimise the cross entropy under the moment constraints (eq. 2.25, 2.31 and 2.46), with no dual."""
    X, y = design(data), data["count"].to_numpy()
    X = np.linalg.qr(X)[0]
    scale = trials if errors == "noisy" else np.full(SIZE, trials.mean())
    Z, V = np.kron(np.diag(trials), z), np.kron(np.diag(scale), v)
    sums = [np.kron(np.eye(SIZE), np.ones(len(z))), np.kron(np.eye(SIZE), np.ones(len(v)))]
    sums[1] = sums[1] if errors == "noisy" else sums[1].sum(0)[None]
    adding = np.block([[sums[0], np.zeros((SIZE, V.shape[1]))], [np.zeros((len(sums[1]), Z.shape[1])), sums[1]]])
    matrix = np.vstack([X.T @ np.hstack([Z, link(data, errors) @ V]), adding])
    target = np.concatenate([X.T @ y, np.ones(len(adding))])
    prior = np.concatenate([p0.ravel(), q0.ravel()])
    times = np.concatenate([np.repeat(trials, len(z)), np.repeat(scale, len(v))])
    found = minimize(
        lambda u: (times @ (u * np.log(u / prior)) / 10, times * (np.log(u / prior) + 1) / 10),
        prior,
        jac=True,
        method="SLSQP",
        bounds=[(1e-13, 1)] * len(prior),
        constraints={"type": "eq", "fun": lambda u: matrix @ u - target, "jac": lambda _: matrix},
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    assert found.success
    p, q = np.split(found.x, [p0.size])
    return 10 * found.fun, Z @ p, V @ q, p.reshape(p0.shape), q.reshape(q0.shape)


def dual(data, errors, b):
    """Eq. 2.47 as it is printed, with the default supports."""
    X, y, T = design(data), data["count"].to_numpy(), 3 * data["count"].max()
    noise = np.cosh(link(data, errors).T @ X @ b)
    noise = np.log(noise).sum() if errors == "noisy" else np.log(noise.mean())
    return y @ X @ b - T * np.log((1 + np.exp(X @ b)) / 2).sum() - T * noise


def jacobian(function, point, steps):
    return np.array([(function(point + step) - function(point - step)) / (2 * step.sum()) for step in np.diag(steps)]).T


@pytest.mark.parametrize(("covariance", "theirs"), [("hessian", "nonrobust"), ("sandwich", "HC0")])
def test_no_errors_on_a_binary_outcome_is_the_logit(data, covariance, theirs):
    formula = "any ~ poverty + np.log(income)"
    fit = gce(data, "none", formula).fit(covariance, small_sample=False)
    logit = smf.logit(formula, data).fit(disp=0, cov_type=theirs)
    expected = np.column_stack([logit.params, logit.bse, logit.conf_int(), logit.tvalues, logit.pvalues])
    np.testing.assert_allclose(fit.coefficients, expected, rtol=1e-7)
    np.testing.assert_allclose(fit.fitted, logit.predict(), rtol=1e-7)
    assert fit.statistics["dual"] == pytest.approx(logit.llf + SIZE * np.log(2))
    assert fit.statistics[["entropy_ratio", "entropy_ratio_p"]].tolist() == pytest.approx([logit.llr, logit.llr_pvalue])
    for ours, at in {"mean": "mean", "average": "overall"}.items():
        effects = logit.get_margeff(at)
        np.testing.assert_allclose(
            fit.marginal_effects(ours)[["estimate", "se"]].T, [effects.margeff, effects.margeff_se]
        )


def test_no_errors_with_trials_and_a_prior_is_a_binomial_glm_with_an_offset(data):
    data["rest"] = 1 - data["high"]
    fit = gce(data, "none", trials="chances", signal_prior=["rest", "high"]).fit("hessian")
    outcome = np.column_stack([data["count"], data["chances"] - data["count"]])
    glm = sm.GLM(outcome, design(data), sm.families.Binomial(), np.log(data["high"] / data["rest"])).fit(tol=1e-13)
    np.testing.assert_allclose(fit.coefficients[["estimate", "se"]].T, [glm.params, glm.bse], rtol=1e-6)
    predicted, chances = glm.get_prediction(design(data), offset=glm.model.offset), data["chances"].to_numpy()
    bounds = [binom.ppf(level, chances, predicted.predicted) for level in (0.025, 0.975)]
    expected = [chances * predicted.predicted, *bounds, chances * predicted.se]
    np.testing.assert_allclose(fit.predict()[["mean", "lower", "upper", "se"]].T, expected, rtol=1e-6)


@pytest.mark.parametrize("own", [False, True], ids=["defaults", "own priors"])
@pytest.mark.parametrize("errors", STRUCTURES)
def test_every_structure_solves_the_primal_problem(data, errors, own):
    options, by_area = dict(OWN_PRIORS) if own else {}, np.full(SIZE, 1.0 if errors == "noisy" else 1 / SIZE)
    trials, z, v = np.full(SIZE, 3.0 * data["count"].max()), np.array([0, 1]), np.array([-1, 1])
    p0, w0 = np.full((SIZE, 2), 0.5), [0.5, 0.5]
    if own:
        trials, z, v = data["chances"].to_numpy(float), options["signal_support"], options["error_support"]
        p0, w0 = data[["low", "middle", "high"]].to_numpy(), options["error_prior"]
        if errors != "noisy":
            options["area_prior"], by_area = "people", data["people"] / data["people"].sum()
    q0 = np.outer(by_area, w0)
    least, signal, error, p, q = primal(data, errors, trials, z, p0, v, q0)
    fit = gce(data, errors, **options).fit()
    values, recovered, shares = fit.statistics, fit.recovered_errors, trials / trials.mean()
    assert values["dual"] == pytest.approx(least, rel=1e-8)
    np.testing.assert_allclose(fit.fitted, signal, atol=1e-4)
    np.testing.assert_allclose(recovered["combined"], link(data, errors) @ error, atol=1e-4)
    np.testing.assert_allclose(recovered["error"], error * {"none": 0, "noisy": 1 / SIZE}.get(errors, 1), atol=1e-4)
    np.testing.assert_allclose(recovered["weight"], q.sum(1) / q.sum(), atol=1e-5)
    noise = (lambda u: shares @ entropy(u, axis=1)) if errors == "noisy" else (lambda u: entropy(u.ravel()))
    entropies = np.array([shares @ entropy(p, axis=1), noise(q)])
    np.testing.assert_allclose(values[["signal_entropy", "noise_entropy"]], entropies, rtol=1e-4)
    normalised = values[["normalised_signal_entropy", "normalised_noise_entropy"]]
    np.testing.assert_allclose(normalised, entropies / [shares @ entropy(p0, axis=1), noise(q0)], rtol=1e-4)


@pytest.mark.parametrize("errors", STRUCTURES)
def test_the_covariance_is_the_inverse_hessian_of_the_printed_dual(data, errors):
    fit = gce(data, errors).fit("hessian")
    b, steps = fit.coefficients["estimate"].to_numpy(), 2e-4 / design(data).mean(0)
    hessian = jacobian(lambda at: jacobian(lambda near: dual(data, errors, near), at, steps), b, steps)
    np.testing.assert_allclose(np.linalg.inv(fit.covariance), -hessian, rtol=1e-5)


@pytest.mark.parametrize("errors", ["noisy", "local_distance"])
def test_the_pymc_graph_is_the_dual(data, errors):
    import pymc as pm

    model, b = gce(data, errors), np.array([-2, 0.03, -0.1])
    assert model.pymc.compile_logp(mode="FAST_COMPILE")({"beta": b}) == pytest.approx(dual(data, errors, b))
    assert model.fit().converged
    with model.pymc:
        pm.Potential("shrinkage", -(model.pymc["beta"] ** 2).sum())
    with pytest.raises(tw.InputError, match="added to the graph: shrinkage"):
        model.fit()


@pytest.mark.parametrize("at", ["mean", "average", "mean_probability"])
@pytest.mark.parametrize("own", [False, True], ids=["defaults", "own priors"])
def test_marginal_effects_match_finite_differences(data, at, own):
    fit = gce(data, "contiguity", "count ~ poverty + spatial_lag(poverty)", **OWN_PRIORS if own else {}).fit("sandwich")
    C, z = adjacency(), np.array(OWN_PRIORS["signal_support"] if own else (0, 1))
    X = np.column_stack([np.ones(SIZE), data["poverty"], C @ data["poverty"] / np.maximum(C.sum(1), 1)])
    T = data["chances"].to_numpy() if own else np.full(SIZE, 3 * data["count"].max())
    log_prior = np.log(data[["low", "middle", "high"]].to_numpy()) if own else np.zeros((SIZE, 2))

    def expected(b, change):
        if at == "mean":
            return T.mean() * softmax(log_prior.mean(0) + z * ((X.mean(0) + change) @ b)) @ z
        if at == "average":
            return np.mean(T * (softmax(log_prior + np.outer((X + change) @ b, z), axis=1) @ z))
        mean_p = T @ softmax(log_prior + np.outer(X @ b, z), axis=1) / T.sum()
        return T.mean() * softmax(np.log(mean_p) + z * (change @ b)) @ z

    def effects(b):
        slopes = jacobian(lambda change: expected(b, change), np.zeros(3), np.full(3, 1e-2))
        return np.array([slopes[1], slopes[2], slopes[1] + slopes[2]])

    b, table = fit.coefficients["estimate"].to_numpy(), fit.marginal_effects(at)
    J = jacobian(effects, b, np.full(3, 1e-5))
    assert table["effect"].to_dict() == {
        "poverty": "own",
        "spatial_lag(poverty)": "neighbours",
        "total(poverty)": "total",
    }
    np.testing.assert_allclose(table["estimate"], effects(b), rtol=1e-6)
    np.testing.assert_allclose(table["se"], np.sqrt(np.diag(J @ fit.covariance.to_numpy() @ J.T)), rtol=1e-5)


@pytest.mark.parametrize("metric", ["steps", "rule", "matrix"])
@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "uniform"])
@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_the_spatial_covariance_matches_dense_algebra(data, metric, kernel):
    model = gce(data, "contiguity", distance={"steps": None, "rule": RULE, "matrix": kilometres(data)}[metric])
    u = np.minimum(shortest_path(adjacency()) if metric == "steps" else kilometres(data), 99) / 3
    parzen = np.where(u <= 0.5, 1 - 6 * u**2 + 6 * u**3, 2 * (1 - u) ** 3)
    K = {"bartlett": 1 - u, "parzen": parzen, "uniform": 1}[kernel] * (u <= 1)
    plain, fit = model.fit("hessian"), model.fit("spatial", kernel=kernel, bandwidth=3, small_sample=False)
    scores = plain.residuals.to_numpy()[:, None] * design(data) @ plain.covariance.to_numpy()
    np.testing.assert_allclose(fit.covariance, scores.T @ K @ scores, rtol=1e-8)
    assert f"{kernel.capitalize()} kernel, bandwidth 3" in str(fit)


def test_a_spatial_covariance_that_is_not_positive_definite_warns(data):
    with pytest.warns(tw.ConvergenceWarning, match="not positive definite"):
        fit = gce(data).fit("spatial", kernel="uniform", bandwidth=100)
    assert "do not rely" in str(fit)


def test_a_climb_that_is_cut_short_warns(data, monkeypatch):
    monkeypatch.setattr("tractwise.inference.dual.newton.MOST_STEPS", 1)
    with pytest.warns(tw.ConvergenceWarning, match="still rising"):
        assert not gce(data).fit().converged


def test_the_entropy_ratio_compares_two_maxima(data):
    fit = gce(data, "contiguity").fit("hessian")
    for dropped, kept in {"poverty": [0, 2], "Intercept": [1, 2], None: [0]}.items():
        found = minimize(lambda b, k=kept: -dual(data, "contiguity", b @ np.eye(3)[k]), np.zeros(len(kept)), tol=1e-10)
        statistic, df = (
            2 * (dual(data, "contiguity", fit.coefficients["estimate"].to_numpy()) + found.fun),
            3 - len(kept),
        )
        np.testing.assert_allclose(fit.entropy_ratio_test(dropped), [statistic, df, chi2.sf(statistic, df)], rtol=1e-5)
    assert fit.entropy_ratio_test(fit.coefficients.index)["statistic"] == pytest.approx(2 * fit.statistics["dual"])


def test_the_measures_of_fit(data):
    fit, X, y = gce(data).fit(), design(data), data["count"].to_numpy()
    fitted = 3 * y.max() * expit(X @ fit.coefficients["estimate"].to_numpy())
    sse, roots = np.sum((y - fitted) ** 2), np.linalg.eigvalsh(X.T @ X / np.outer(*[np.sqrt((X**2).sum(0))] * 2))
    expected = [sse, 1 - sse / (SIZE * y.var()), np.sqrt(roots[-1] / roots[0])]
    np.testing.assert_allclose(fit.statistics[["sse", "pseudo_r2", "condition_number"]], expected)
    np.testing.assert_allclose(fit.predict()["rescaled"], fitted * y.sum() / fitted.sum())
    assert fitted.sum() - y.sum() == pytest.approx(3 * y.max(), rel=0.05)


def test_the_comparison_of_structures(data):
    table, H = gce(data).compare_errors(), {}
    assert list(table.index) == [name for name in STRUCTURES if name != "noisy"]
    for errors in table.index:
        eta = design(data) @ gce(data, errors).fit().coefficients["estimate"].to_numpy()
        q = softmax(np.outer(link(data, errors).T @ eta, [-1, 1]))
        H[errors] = entropy([expit(eta), expit(-eta)]).sum(), entropy(q.ravel())
    assert H["none"][1] == pytest.approx(np.log(2 * SIZE))
    for errors in table.index[1:]:
        null = H["none" if errors == "heteroskedastic" else "heteroskedastic"]
        loss, gain = H[errors][0] / null[0], null[1] / H[errors][1]
        assert table.loc[errors].iloc[:3].tolist() == pytest.approx([loss, gain, gain / loss])
    against_none = table["net_gain"].iloc[2:] * table.loc["heteroskedastic", "net_gain"]
    candidates = {"none": 1, "heteroskedastic": table.loc["heteroskedastic", "net_gain"], **against_none}
    assert table["overall_gain"].to_dict() == pytest.approx(candidates)
    assert list(table.index[table["selected"]]) == [max(candidates, key=candidates.get)]
    assert list(tw.GCE("count ~ poverty", data).compare_errors().index) == ["none", "heteroskedastic"]


@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0), (1e12, 0), (1, 1e7)])
def test_a_covariates_unit_and_origin_change_nothing(data, unit, origin):
    usual, moved = (
        gce(data, "contiguity").fit(),
        gce(data.assign(poverty=data.poverty * unit + origin), "contiguity").fit(),
    )
    np.testing.assert_allclose(moved.fitted, usual.fitted, rtol=1e-7)
    for before, after in (
        (usual.coefficients, moved.coefficients),
        (usual.marginal_effects(), moved.marginal_effects()),
    ):
        columns = ["estimate", "se"]
        np.testing.assert_allclose(after.loc["poverty", columns] * unit, before.loc["poverty", columns].tolist(), 1e-6)


@pytest.mark.filterwarnings("ignore:The fitted total", "ignore:There is separation")
@pytest.mark.parametrize("trials", [1, 30, 10**7])
@pytest.mark.parametrize("errors", ["noisy", "heteroskedastic", "contiguity"])
def test_hard_data_meet_the_moment_constraints(data, errors, trials):
    """One event, which a wild covariate separates from the rest."""
    data["poverty"] = np.exp(data["poverty"] / 3)
    data["count"] = 1 * (data["poverty"] == data["poverty"].max())
    fit, X = gce(data, errors, trials=trials).fit(), design(data)
    assert fit.converged
    left = (fit.residuals - fit.recovered_errors["combined"]).to_numpy()
    np.testing.assert_allclose(left @ (X / X.max(0)), 0, atol=1e-8 * trials)


def test_weights_and_distances_join_by_id(data):
    square = (
        pd.DataFrame(0.8 * kilometres(data), data["area"], data["area"]).sample(frac=1, random_state=0).iloc[:, ::-1]
    )
    for errors in ("local_distance", "global_distance"):
        shuffled = gce(data.sample(frac=1, random_state=1), errors, distance=square).fit()
        pd.testing.assert_frame_equal(shuffled.coefficients, gce(data, errors).fit().coefficients, rtol=1e-8)


def test_a_cutoff_is_the_same_by_every_route():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"x": rng.uniform(0, 3e4, 1200), "y": rng.uniform(0, 3e4, 1200), "count": rng.poisson(1, 1200)}
    )
    rule, d = tw.weights.Distance(1, 2, "km"), kilometres(table)
    fits = [
        tw.GCE("count ~ x", table, errors="global_distance", distance=rule).fit(),
        tw.GCE("count ~ x", table, errors="global_distance", distance=np.where(d <= 2, d, np.inf)).fit(),
        tw.GCE("count ~ x", table, errors="contiguity", weights=rule).fit(),
    ]
    for fit in fits[1:]:
        pd.testing.assert_frame_equal(fit.recovered_errors, fits[0].recovered_errors, rtol=1e-7)


@pytest.mark.parametrize("column", ["count", "poverty"])
def test_an_area_that_is_not_fitted_leaves_the_links(data, column):
    keep = data.index != 7
    blank = data.assign(**{column: data[column].where(keep)})
    fit = gce(blank, "local_distance", distance=kilometres(data), missing="drop").fit("spatial")
    options = {"weights": adjacency()[keep][:, keep], "distance": kilometres(data[keep])}
    pd.testing.assert_frame_equal(
        fit.coefficients, gce(data[keep], "local_distance", **options).fit("spatial").coefficients
    )
    assert ("007" in fit.predict().dropna().index) == (column == "count")
    assert "007" in str(fit)


def test_chicagos_fitted_total_exceeds_the_observed_by_the_trials(shared_data):
    tracts = tw.read_table(shared_data / "chicago_homicide" / "areas.csv", ids="area")
    fit = tw.GCE("count ~ poverty + income_per_capita + np.log(population)", tracts, ids="area").fit()
    assert fit.fitted.sum() == pytest.approx(499 + 18, abs=0.1)
