"""A new spatial prior and a new family, each of one class and one table entry, against dense algebra and SciPy."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from maps import EDGES, SIZE, adjacency, quiet_fit, simulate
from scipy import optimize, special, stats

import tractwise as tw
from tests.models.regression.test_graph import assert_kernels_give_the_graphs_density, natural_logp
from tractwise.data.columns import refuse
from tractwise.inference.latent import Role
from tractwise.inference.ml import Maximum
from tractwise.models.effects.spatial import SPATIAL_PRIORS, SpatialPrior
from tractwise.models.families import FAMILIES, Family, Unknown
from tractwise.models.families.integrals import poisson_normal
from tractwise.weights.symmetry import check_symmetric

pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")


class Leroux(SpatialPrior):
    """Leroux, Lei and Breslow's prior. Its share of structure runs from 0 to 1 as rho runs from -1 to 1."""

    title = "Leroux"
    precision = "tau ((1 - s) I + s (D - C)),  s = (1 + rho) / 2"

    def matrices(self, neighbours):
        plain, structure = sp.eye_array(len(neighbours)), sp.csgraph.laplacian(neighbours.matrix)
        return [(structure + plain) / 2, (structure - plain) / 2]

    def check(self, neighbours, ids):
        super().check(neighbours, ids)
        check_symmetric(neighbours, ids, self.title)

    def unknowns(self, neighbours, scale):
        (rho, tau), even = super().unknowns(neighbours, scale), tw.Prior("Uniform", lower=-1, upper=1)
        return rho._replace(default=even, crimestat=even), tau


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

    def observe(self, pm, eta, size, extra, **data):
        pm.Gamma("y", alpha=extra, beta=extra * pm.math.exp(-eta), **data)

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
        patch.setitem(SPATIAL_PRIORS, "leroux", Leroux())
        patch.setitem(FAMILIES, "gamma", Gamma())
        yield


AREAS = simulate().assign(amount=lambda data: (data["count"] + 0.5) / data["people"] * 200)


def model(data=AREAS, **options):
    return tw.Regression(
        "amount ~ poverty", data, "gamma", **{"spatial": "leroux", "weights": EDGES, "ids": "area"} | options
    )


def precision(C, rho, tau):
    share = (1 + rho) / 2
    return tau * ((1 - share) * np.eye(len(C)) + share * (np.diag(C.sum(1)) - C))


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
    logp, beta, phi = natural_logp(model(weights=C + C.T, priors="crimestat")), [-0.5, 0.02], rng.normal(0, 0.3, SIZE)
    for rho in (-0.9999, -0.4, 0.0, 0.7, 0.9999):
        expected = (
            outcome(beta[0] + beta[1] * AREAS["poverty"] + phi, 6.0).logpdf(AREAS["amount"]).sum()
            + stats.multivariate_normal(cov=np.linalg.inv(precision(C + C.T, rho, 1.9))).logpdf(phi)
            + stats.norm(0, 10).logpdf(beta).sum()
            + stats.gamma(0.01, scale=100).logpdf([1.9, 6.0]).sum()
            + stats.uniform(-1, 2).logpdf(rho)
        )
        at = {"beta": np.array(beta), "rho": rho, "tau": 1.9, "shape": 6.0, "phi": phi}
        assert logp(at) == pytest.approx(expected, abs=1e-6)


def test_the_kernels_give_the_graphs_density():
    assert_kernels_give_the_graphs_density(model(AREAS.assign(amount=AREAS["amount"].mask(AREAS.index == 3))))


def test_the_report_and_the_plots_know_both(fit):
    assert fit.converged
    assert list(fit.parameters.index) == ["rho", "tau", "shape"]
    for said in ("Gamma-Leroux regression", Leroux.precision, "amount ~ Gamma(shape", "Ratio of means"):
        assert said in str(fit)
    assert "Gamma-Leroux" in fit.model.plot_prior().get_suptitle()
    plt.close("all")


def test_the_slice_scheme_has_the_same_posterior(fit):
    other = quiet_fit(fit.model, method="slice", chains=2)
    ours, theirs = (pd.concat([own.coefficients, own.parameters]) for own in (fit, other))
    assert (abs(ours["estimate"] - theirs["estimate"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])).all()


@pytest.mark.parametrize("area", [0, 12, SIZE - 1])
def test_leaving_one_out_integrates_its_effect(fit, draws, area):
    beta, phi, rho, tau, shape = (draws[name][0] for name in ("beta", "phi", "rho", "tau", "shape"))
    row, y = precision(adjacency(), rho, tau)[area], AREAS["amount"][area]
    effect = stats.norm(phi[area] - row @ phi / row[area], row[area] ** -0.5)
    eta, (lower, upper) = beta @ [1, AREAS["poverty"][area]], effect.interval(1 - 1e-14)
    expected = effect.expect(lambda own: outcome(eta + own, shape).pdf(y), lb=lower, ub=upper)
    assert fit.idata["log_likelihood"]["y"][0, 0, area].item() == pytest.approx(np.log(expected), abs=1e-6)


def test_a_new_area_is_drawn_given_its_neighbours(fit, draws):
    near = list(np.argsort(draws["phi"].mean(0)[:25])[-3:])  # whose effects pull it well away from zero
    C = np.pad(adjacency(), (0, 1))
    C[-1, near] = C[near, -1] = 1
    rows = np.array([precision(C, rho, tau)[-1] for rho, tau in zip(draws["rho"], draws["tau"], strict=True)])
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
    with pytest.raises(tw.InputError, match="Leroux needs symmetric weights"):
        model(weights=np.triu(adjacency()))
    placed = AREAS.assign(x=1e3 * AREAS.index, y=0.0)
    with pytest.raises(tw.InputError, match="Leroux cannot take dense weights"):
        model(placed, weights=tw.weights.Distance())
    sparse = quiet_fit(model(placed[1:], weights=tw.weights.Distance(cutoff=1)), draws=50, chains=1, max_iterations=50)
    with pytest.raises(tw.InputError, match="Leroux cannot take dense weights"):
        sparse.predict(placed[:1], weights=tw.weights.Distance())
