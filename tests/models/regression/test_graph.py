"""The PyMC graph is the model's definition. The kernels must give its log density, and it SciPy's."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from framed import Framed
from maps import COMBINATIONS, SIZE, adjacency, model, precision
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import tractwise as tw
from tractwise.inference import likelihoods
from tractwise.inference.layout import Layout

P = tw.Prior


def natural_logp(regression):
    return remove_value_transforms(regression.pymc).compile_logp(mode="FAST_COMPILE")


def assert_kernels_give_the_graphs_density(regression, points=3, framed=None, spread=1.0, **options):
    framed, logp = framed or Framed(Layout(regression._spec.latent, **options)), natural_logp(regression)
    layout, target, rng = framed.layout, framed.target, np.random.default_rng(0)
    for _ in range(points):
        theta = framed.search.theta + spread * rng.normal(size=len(target.parameter_priors))
        frame, z = framed.frame(theta), rng.normal(size=framed.size)
        point = framed.point(frame, z)
        density, values = point.log_density, layout.variables(np.append(point.latent, theta))
        # The kernels' density is of (theta, z), so it holds a Jacobian.
        latent = [name for name in values if np.ndim(values[name])]
        origin = layout.variables(np.append(0 * point.latent, theta))
        moved = [layout.variables(np.append(row, theta)) for row in framed.slopes(frame, z)]
        slopes = np.array([np.concatenate([there[name] - origin[name] for name in latent]) for there in moved])
        directions, stretches, _ = np.linalg.svd(slopes)
        free = target.size + target.errors - sum(effect.constraints.shape[0] for effect in regression._spec.effects)
        idle = stats.norm.logpdf(z @ directions[:, free:]).sum()  # what the constraints forbid is standard normal
        ends = (layout.scalars(np.r_[np.zeros(target.size + target.errors), theta + step]) for step in (1e-5, -1e-5))
        by_theta = [abs(a - b) / 2e-5 for a, b in zip(*(list(end.values())[1:] for end in ends), strict=True)]
        assert density == pytest.approx(logp(values) + np.log([*stretches[:free], *by_theta]).sum() + idle, abs=1e-6)


@pytest.mark.parametrize(("family", "spatial"), COMBINATIONS)
def test_kernels_give_the_graphs_density(areas, family, spatial):
    areas.loc[3, ["count", "cases", "level"]] = np.nan
    areas.loc[8, ["count", "cases", "people", "tested"]] = 0
    assert_kernels_give_the_graphs_density(model(areas, family, spatial))


@pytest.mark.parametrize("family", ["normal", "poisson_gamma", "poisson_lognormal"])
def test_kernels_give_the_graphs_density_under_crimestat_priors(areas, family):
    assert_kernels_give_the_graphs_density(model(areas, family, terms="poverty", priors="crimestat"))


@pytest.mark.parametrize(
    ("rho", "tau", "psi", "slope"),
    [
        (
            P("Beta", alpha=3, beta=2),
            P("Gamma", alpha=2, beta=0.5),
            P("Exponential", lam=0.1),
            P("Laplace", mu=0.1, b=0.3),
        ),
        (
            P("Uniform", lower=-1, upper=1),
            P("HalfCauchy", beta=2),
            P("HalfStudentT", nu=3, sigma=9),
            P("Cauchy", alpha=-1, beta=2),
        ),
        (
            P("TruncatedNormal", mu=0.5, sigma=0.3, lower=-0.5, upper=0.99),
            P("InverseGamma", alpha=2, beta=3),
            P("TruncatedNormal", mu=-1, sigma=8, lower=1),
            P("StudentT", nu=4, mu=0.2, sigma=0.1),
        ),
    ],
)
def test_kernels_give_the_graphs_density_under_a_users_priors(areas, rho, tau, psi, slope):
    priors = {"rho": rho, "tau": tau, "psi": psi, "beta": {"poverty": slope}}
    assert_kernels_give_the_graphs_density(model(areas, priors=priors))


def test_kernels_give_the_graphs_density_with_one_way_weights_and_no_intercept(areas):
    C = adjacency() * np.random.default_rng(0).uniform(0.5, 2, (SIZE, SIZE))
    C[0, 1] = C[7, 12] = 0
    assert_kernels_give_the_graphs_density(model(areas, spatial="sar", terms="0 + zone + poverty", weights=C))


def test_the_graph_is_crimestats_model(areas):
    beta, rho, tau, psi = np.array([-5.5, 0.02]), 0.7, 1.9, 6.0
    phi = np.random.default_rng(0).normal(0, 0.3, SIZE)
    mean = areas["people"] * np.exp(beta[0] + beta[1] * areas["poverty"] + phi)
    expected = (
        stats.nbinom(psi, psi / (psi + mean)).logpmf(areas["count"]).sum()
        + stats.multivariate_normal(cov=np.linalg.inv(precision(adjacency(), "car", rho, tau))).logpdf(phi)
        + stats.norm(0, 10).logpdf(beta).sum()
        + stats.gamma(0.01, scale=100).logpdf([tau, psi]).sum()
    )
    logp = natural_logp(model(areas, terms="poverty", priors="crimestat"))
    assert logp({"beta": beta, "rho": rho, "tau": tau, "psi": psi, "phi": phi}) == pytest.approx(expected, abs=1e-6)


def test_crimestats_sigma_has_a_gamma_precision(areas):
    sigma = model(areas, "normal", None, priors="crimestat").pymc["sigma"]
    assert pm.logp(sigma, np.float64(0.7)).eval() == pytest.approx(stats.gengamma(0.01, -2, scale=0.1).logpdf(0.7))


def test_the_coefficients_transform_inverts_and_has_the_right_jacobian(areas):
    priors = {"poverty": P("HalfNormal", sigma=1), "income": P("Uniform", lower=-1, upper=2)}
    graph = model(areas, spatial=None, priors={"beta": priors}).pymc
    transform, free = graph.rvs_to_transforms[graph["beta"]], pytensor.tensor.vector()
    beta = transform.backward(free)
    outputs = [transform.forward(beta), transform.log_jac_det(free), pytensor.gradient.jacobian(beta, free)]
    again, log_jacobian, jacobian = pytensor.function([free], outputs, mode="FAST_COMPILE")([0.3, -1.0, 0.8])
    np.testing.assert_allclose(again, [0.3, -1.0, 0.8], atol=1e-8)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1])


@pytest.mark.filterwarnings("error::UserWarning")
def test_prior_predictive_draws_follow_the_priors(areas):
    regression = model(areas, priors={"beta": {"income": P("Laplace", mu=1e-6, b=1e-6)}})
    prior = pm.sample_prior_predictive(2000, model=regression.pymc, random_seed=1)
    beta = prior["prior"]["beta"].to_numpy()[0]
    level = beta @ [1, areas["poverty"].mean(), areas["income"].mean()]
    assert stats.kstest(level, stats.norm(np.log(areas["count"].sum() / areas["people"].sum()), 5).cdf).pvalue > 1e-3
    assert stats.kstest(beta[:, 1], stats.norm(0, 2.5 / areas["poverty"].std(ddof=0)).cdf).pvalue > 1e-3
    assert stats.kstest(beta[:, 2], stats.laplace(1e-6, 1e-6).cdf).pvalue > 1e-3
    assert prior["prior_predictive"]["y"].shape == (1, 2000, SIZE)


@pytest.mark.parametrize("log_psi", [50.0, 300.0, 709.5])
def test_a_negative_binomial_of_enormous_psi_is_a_poisson(log_psi):
    y, eta = np.array([0.0, 1, 4]), np.array([0.0, -1, 1.5])
    outcome = likelihoods.Outcome.of(y, np.ones(3), np.ones(3, bool), 0.0)
    value = likelihoods.negative_binomial(outcome, eta, np.exp(log_psi), score := np.empty(3), np.empty(3), True)
    assert value == pytest.approx(y @ eta - np.exp(eta).sum())
    np.testing.assert_allclose(score, y - np.exp(eta))
