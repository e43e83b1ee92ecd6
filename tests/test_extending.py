"""A new effect and a new family, each of one class and one table entry, against dense algebra and SciPy."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from maps import EDGES, SIZE, adjacency, quiet_fit, simulate
from scipy import linalg, optimize, special, stats

import tractwise as tw
from tests.models.regression.test_graph import assert_kernels_give_the_graphs_density, natural_logp
from tractwise.data.columns import refuse
from tractwise.inference.latent import Role
from tractwise.inference.ml import Maximum
from tractwise.models.effects import SPATIAL_PRIORS, AreaEffect
from tractwise.models.effects.base import standard_deviation
from tractwise.models.effects.spatial import UNIFORM, tabulate_blend
from tractwise.models.families import FAMILIES, Family, Unknown
from tractwise.models.families.integrals import poisson_normal

pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")


class CentredBlend(AreaEffect):
    """An effect with two parameters and a constraint: Leroux's prior in terms of an sd, among effects that sum to 0."""

    title = "Blend"
    law = "with precision (blend (D - C) + (1 - blend) I) / sd_area^2, summing to zero"

    def unknowns(self, scales):
        blend = Unknown("blend", Role.SHARE, "how much neighbours are alike", UNIFORM, UNIFORM, 0.5)
        return standard_deviation("area", "size of the area effects", scales), blend

    def matrices(self):
        return [sp.csgraph.laplacian(self.neighbours.matrix), sp.eye_array(self.size)]

    def weights(self, sd, blend):
        return [blend / sd**2, (1 - blend) / sd**2]

    def sums(self):
        return np.ones((1, self.size))

    def log_determinant(self, functions, sd, blend):
        whole = functions.look_up(tabulate_blend(*self.parts), 2 * blend - 1)
        return whole - functions.log(1 - blend) - 2 * (self.size - 1) * functions.log(sd)  # less the level's own part


class Gamma(Family):
    """Positive amounts, with a log link and a constant coefficient of variation."""

    title = "Gamma"
    equation = "{y} ~ Gamma(shape, mean exp(eta))"
    ratio = "Ratio of means"
    outcome_type = float

    @staticmethod
    def likelihood(outcome, eta, shape, score, curvature, total):
        value, norm = outcome.constant, shape * np.log(shape) - math.lgamma(shape)
        for i in range(len(eta)):
            score[i] = curvature[i] = 0.0
            if outcome.observed[i]:
                log_ratio = np.log(outcome.y[i]) - eta[i]
                curvature[i] = shape * np.exp(log_ratio)
                score[i] = curvature[i] - shape
                value += norm + shape * log_ratio - curvature[i]
        return value

    @staticmethod
    def maximise(y, size, X):
        def loss(beta):
            return np.sum(X @ beta + y * np.exp(-X @ beta)), X.T @ (1 - y * np.exp(-X @ beta))

        beta = optimize.minimize(loss, np.linalg.lstsq(X, np.log(y))[0], jac=True, tol=1e-10).x
        gap = np.mean(X @ beta - np.log(y) + y * np.exp(-X @ beta) - 1)
        shape = optimize.brentq(lambda shape: np.log(shape) - special.digamma(shape) - gap, 1e-6, 1e9)
        log_se = (len(y) * (shape**2 * special.polygamma(1, shape) - shape)) ** -0.5
        return Maximum(beta, np.linalg.inv(X.T @ X) / shape, np.zeros(len(beta), bool), shape, log_se)

    def check(self, design, size):
        refuse(design.y <= 0, design.ids, f"Column {design.outcome!r} is not positive", "Use family='normal'.")

    def unknowns(self, scale):
        default, vague = tw.Prior("LogNormal", mu=2, sigma=1), tw.Prior("Gamma", alpha=0.01, beta=0.01)
        return (Unknown("shape", Role.DISPERSION, "squared mean over variance", default, vague, 5.0, -1),)

    def rough_eta(self, y, size):
        return np.log(y / size)

    def constant(self, y, size):
        return -np.log(y)

    def observe(self, pm, name, mean, trials, extra, **data):
        return pm.Gamma(name, alpha=extra, beta=extra / mean, **data)

    def rate(self, eta, extra):
        return np.exp(eta)

    def variance(self, mean, size, extra):
        return mean**2 / extra

    def log_likelihood(self, y, size, eta, extra):
        scaled = np.log(extra * y) - eta
        return self.constant(y, size) - special.gammaln(extra) + extra * scaled - np.exp(scaled)

    def integrated(self, y, size, eta, variance, extra):
        averaged = poisson_normal(extra, np.log(extra * y) - eta, variance)
        return self.constant(y, size) - special.gammaln(extra) + averaged

    def deviance(self, y, size, eta, extra):
        return 2 * (self.log_likelihood(y, size, np.log(y), extra) - self.log_likelihood(y, size, eta, extra))

    def draw(self, rng, size, eta, extra):
        return rng.gamma(extra, np.exp(eta) / extra)


@pytest.fixture(autouse=True, scope="module")
def entries():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(SPATIAL_PRIORS, "blend", CentredBlend)
        patch.setitem(FAMILIES, "gamma", Gamma())
        yield


AREAS = simulate().assign(amount=lambda data: (data["count"] + 0.5) / data["people"] * 200)


def model(data=AREAS, **options):
    return tw.Regression(
        "amount ~ poverty", data, "gamma", **{"spatial": "blend", "weights": EDGES, "ids": "area"} | options
    )


def precision(C, sd, blend):
    return ((1 - blend) * np.eye(len(C)) + blend * (np.diag(C.sum(1)) - C)) / sd**2


ALLOWED = linalg.null_space(np.ones((1, SIZE)))


def outcome(eta, shape):
    return stats.gamma(shape, scale=np.exp(eta) / shape)


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(model(), chains=2)


@pytest.fixture(scope="module")
def draws(fit):
    return {name: np.concatenate(values.to_numpy()) for name, values in fit.idata["posterior"].items()}


def test_the_graph_is_the_dense_formula():
    rng = np.random.default_rng(0)
    C = np.triu(adjacency() * rng.uniform(0.5, 20, (SIZE, SIZE)))
    logp, beta = natural_logp(model(weights=C + C.T, priors="crimestat")), [-0.5, 0.02]
    phi = ALLOWED @ (free := rng.normal(0, 0.3, SIZE - 1))
    for blend in (0.001, 0.3, 0.7, 0.9999):
        expected = (
            outcome(beta[0] + beta[1] * AREAS["poverty"] + phi, 6.0).logpdf(AREAS["amount"]).sum()
            + stats.multivariate_normal(cov=np.linalg.inv(ALLOWED.T @ precision(C + C.T, 0.7, blend) @ ALLOWED)).logpdf(
                free
            )
            + stats.norm(0, 10).logpdf(beta).sum()
            + stats.gamma(0.01, scale=100).logpdf([0.7**-2, 6.0]).sum()
            + np.log(2 / 0.7**3)
        )
        at = {"beta": np.array(beta), "sd_area": 0.7, "blend": blend, "shape": 6.0, "phi": phi}
        assert logp(at) == pytest.approx(expected, abs=1e-6)


def test_the_kernels_give_the_graphs_density():
    assert_kernels_give_the_graphs_density(model(AREAS.assign(amount=AREAS["amount"].mask(AREAS.index == 3))))


def test_the_report_and_the_plots_know_both(fit):
    assert fit.converged
    assert list(fit.parameters.index) == ["sd_area", "blend", "shape"]
    assert abs(fit.idata["posterior"]["phi"].sum("area")).max() < 1e-8
    for said in ("Gamma-Blend regression", CentredBlend.law, "amount ~ Gamma(shape", "Ratio of means"):
        assert said in str(fit)
    assert "Gamma-Blend" in fit.model.plot_prior().get_suptitle()
    plt.close("all")


def test_the_slice_scheme_has_the_same_posterior():
    fits = (quiet_fit(model(spatial="car"), method=method, chains=2) for method in ("mcmc", "slice"))
    ours, theirs = (pd.concat([own.coefficients, own.parameters]) for own in fits)
    assert (abs(ours["estimate"] - theirs["estimate"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])).all()


def test_leaving_one_out_agrees_with_a_refit(fit):
    area, y = 12, AREAS["amount"][12]
    refit = quiet_fit(model(AREAS.assign(amount=AREAS["amount"].mask(AREAS.index == area))), chains=2)
    beta, phi, shape = (np.concatenate(refit.idata["posterior"][name].to_numpy()) for name in ("beta", "phi", "shape"))
    densities = outcome(beta @ [1, AREAS["poverty"][area]] + phi[:, area], shape).pdf(y)
    error = densities.std() / densities.mean() / np.sqrt(len(densities) / 2)
    assert fit.loo().elpd_i[area].item() == pytest.approx(np.log(densities.mean()), abs=4 * np.sqrt(2) * error)


def test_a_new_area_is_drawn_given_its_neighbours(fit, draws):
    near = list(np.argsort(draws["phi"].mean(0)[:25])[-3:])  # whose effects pull it well away from zero
    C = np.pad(adjacency(), (0, 1))
    C[-1, near] = C[near, -1] = 1
    rows = np.array([precision(C, *own)[-1] for own in zip(draws["sd_area"], draws["blend"], strict=True)])
    effect = -np.sum(rows[:, :-1] * draws["phi"], axis=1) / rows[:, -1]
    means = np.exp(draws["beta"] @ [1, AREAS["poverty"][0]] + effect + 0.5 / rows[:, -1])
    error = np.sqrt(np.sum(means**2 * np.expm1(1 / rows[:, -1]))) / len(means)
    links = pd.DataFrame({"id_a": "new", "id_b": AREAS["area"][near]})
    predicted = fit.predict(AREAS[:1].assign(area="new"), weights=pd.concat([EDGES, links]))
    assert predicted["mean"].item() == pytest.approx(means.mean(), abs=4 * error)


def test_a_saved_fit_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = tw.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.predict(AREAS[:5]), fit.predict(AREAS[:5]))


def test_the_familys_maximum_is_statsmodels():
    ours, X = model(spatial=None, weights=None).fit("ml"), sm.add_constant(AREAS["poverty"])
    theirs = sm.GLM(AREAS["amount"], X, sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-12)
    np.testing.assert_allclose(ours.coefficients["estimate"], theirs.params, rtol=1e-5)
    np.testing.assert_allclose(tw.predict(ours.coefficients, AREAS, "gamma")["mean"], theirs.predict(), rtol=1e-5)
    shape = ours.parameters.loc["shape", "estimate"]
    assert ours.statistics["log_likelihood"] == pytest.approx(theirs.model.loglike(theirs.params, 1 / shape))
    assert "Gamma regression" in str(ours)


def test_what_they_cannot_take_is_refused(fit):
    with pytest.raises(tw.InputError, match="'amount' is not positive"):
        model(AREAS.assign(amount=0.0))
    with pytest.raises(tw.InputError, match="Blend needs symmetric weights"):
        model(weights=np.triu(adjacency()))
    with pytest.raises(tw.InputError, match="spatial='blend'"):
        fit.model.fit("slice")
    placed = AREAS.assign(x=1e3 * AREAS.index, y=0.0)
    with pytest.raises(tw.InputError, match="Blend cannot take dense weights"):
        model(placed, weights=tw.weights.Distance())
    sparse = quiet_fit(model(placed[1:], weights=tw.weights.Distance(cutoff=1)), draws=50, chains=1, max_iterations=50)
    with pytest.raises(tw.InputError, match="Blend cannot take dense weights"):
        sparse.predict(placed[:1], weights=tw.weights.Distance())
