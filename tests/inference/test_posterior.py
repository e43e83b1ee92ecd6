"""The default sampler against answers that come from elsewhere."""

import numpy as np
import pymc as pm
import pytest
from agreement import assert_mean, assert_same_posterior
from maps import COMBINATIONS, SIZE, adjacency, model, precision, quiet_fit
from scipy import stats
from scipy.special import softmax

import tractwise as tw

# NUTS is the reference only where it mixes, so these keep it out of the funnels.
FIRM = {
    "rho": tw.Prior("Beta", alpha=4, beta=3),
    "tau": tw.Prior("Gamma", alpha=6, beta=2),
    "sigma": tw.Prior("LogNormal", mu=-1.1, sigma=0.3),
}


def firm_priors(family, spatial):
    names = ["rho", "tau"] * bool(spatial) + ["sigma"] * (family in ("normal", "poisson_lognormal"))
    return {name: FIRM[name] for name in names}


@pytest.mark.filterwarnings("ignore:.*NUTS diverged:tractwise.ConvergenceWarning")
@pytest.mark.parametrize(("family", "spatial"), COMBINATIONS)
@pytest.mark.slow
def test_the_default_sampler_agrees_with_nuts(areas, family, spatial):
    areas.loc[3, ["count", "cases", "level"]] = np.nan
    regression = model(areas, family, spatial, priors=firm_priors(family, spatial))
    ours, nuts = quiet_fit(regression, draws=10_000), quiet_fit(regression, method="nuts", draws=10_000)
    assert_same_posterior(ours.idata["posterior"], nuts.idata["posterior"])
    assert nuts.idata["sample_stats"]["diverging"].mean() < 0.002


@pytest.mark.slow
def test_heavy_tailed_coefficient_priors_agree_with_nuts(areas):
    beta = {"poverty": tw.Prior("Cauchy", alpha=0, beta=1e-3), "income": tw.Prior("Laplace", mu=0, b=2e-6)}
    regression = model(areas, "poisson", None, priors={"beta": beta})
    assert_same_posterior(
        *(quiet_fit(regression, method=method, draws=4000).idata["posterior"] for method in ("mcmc", "nuts"))
    )


@pytest.mark.slow
def test_a_bounded_coefficient_needs_nuts(areas):
    regression = model(areas, "poisson", None, priors={"beta": {"poverty": tw.Prior("Uniform", lower=-1, upper=0.01)}})
    with pytest.raises(tw.InputError, match="nuts"):
        quiet_fit(regression)
    poverty = quiet_fit(regression, method="nuts").idata["posterior"]["beta"].sel(term="poverty")
    assert 0.009 < poverty.max() < 0.01


@pytest.mark.parametrize("spatial", ["car", "sar"])
@pytest.mark.slow
def test_normal_posterior_matches_quadrature(areas, spatial):
    """With beta and phi integrated out, y is normal, which leaves a grid over rho, tau and sigma."""
    priors = {
        "tau": tw.Prior("Gamma", alpha=2, beta=0.3),
        "sigma": tw.Prior("HalfNormal", sigma=0.5),
        "beta": tw.Prior("Normal", sigma=10),
    }
    X, y = np.column_stack([np.ones(SIZE), areas["poverty"]]), areas["level"].to_numpy()
    nodes, weights = np.polynomial.legendre.leggauss(60)
    sigma, cells = 0.6 * (nodes + 1), []
    for root, root_weight in zip((nodes + 1) / 2, weights, strict=True):
        rho = 1 - root**2
        unit = np.linalg.inv(precision(adjacency(), spatial, rho, 1))
        for tau in np.exp(np.linspace(-2, 4.5, 50)):
            spectrum, axes = np.linalg.eigh(unit / tau + 100 * X @ X.T)
            variances, turned = spectrum + sigma[:, None] ** 2, axes.T @ y
            log_weight = -(np.log(variances) + turned**2 / variances).sum(1) / 2 + np.log(
                weights * root_weight * root * tau
            )
            log_weight += stats.gamma.logpdf(tau, 2, scale=1 / 0.3) + stats.halfnorm.logpdf(sigma, scale=0.5)
            solved = (turned / variances) @ axes.T
            slope, slope_variance = (
                100 * solved @ X[:, 1],
                100 - 1e4 * ((axes.T @ X[:, 1]) ** 2 / variances).sum(1),
            )
            constants = np.broadcast_to([rho, tau], (len(sigma), 2))
            cells.append(
                np.column_stack(
                    [log_weight, constants, sigma, slope, solved @ unit[7] / tau, slope**2 + slope_variance]
                )
            )
    log_weight, *values = np.concatenate(cells).T
    chance = softmax(log_weight)

    posterior = quiet_fit(model(areas, "normal", spatial, "poverty", priors=priors), draws=20_000).idata["posterior"]
    slope = posterior["beta"].sel(term="poverty")
    draws = [
        posterior["rho"],
        posterior["tau"],
        posterior["sigma"],
        slope,
        posterior["phi"].isel(area=7),
        slope**2,
    ]
    for k, (sampled, exact) in enumerate(zip(draws, values, strict=True)):
        assert_mean(sampled.to_numpy(), chance @ exact, f"quantity {k}")
        if k < 3:
            assert_mean(sampled.to_numpy() ** 2, chance @ exact**2, f"square of quantity {k}")


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.slow
def test_the_step_method_gives_the_same_posterior(areas, cores):
    regression = model(areas, "poisson_lognormal")
    with regression.pymc:
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        stepped = pm.sample(3000, step=tw.WhitenedStep(), chains=2, cores=cores, **options)
    assert_same_posterior(stepped["posterior"], quiet_fit(regression, draws=3000).idata["posterior"])


@pytest.mark.slow
def test_a_term_added_to_the_graph_is_never_ignored(areas):
    regression = model(areas, "poisson", None)
    with regression.pymc as graph:
        pm.Potential("pin", pm.logp(pm.Normal.dist(0.1, 1e-4), graph["beta"][1]))
        with pytest.raises(tw.InputError, match="pin.*NUTS"):
            tw.WhitenedStep()
    with pytest.raises(tw.InputError, match="pin.*NUTS"):
        quiet_fit(regression)
    fit = quiet_fit(regression, method="nuts")
    assert fit.coefficients.loc["poverty", "estimate"] == pytest.approx(0.1, abs=1e-3)
    assert "added terms (pin)" in str(fit)


def test_the_step_method_refuses_a_foreign_graph():
    with pm.Model():
        pm.Normal("x")
        with pytest.raises(tw.InputError, match="NUTS"):
            tw.WhitenedStep()
