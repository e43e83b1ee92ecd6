"""Fits with the newer effects, against NUTS, dense algebra and published figures."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from maps import EDGES, SIZE, adjacency, intrinsic_covariance, model, quiet_fit, simulate
from scipy import stats
from scipy.linalg import block_diag

import tractwise as tw
from benchmarks import published
from benchmarks.calibration.effects import smooth
from tractwise.inference.whitened import chains, sampler

AREAS = simulate()
TERMS = "s(income) + varying(poverty) + (1 | zone)"


def stacked(fit, name):
    return np.concatenate(fit.idata["posterior"][name].to_numpy())


def test_a_normal_outcome_with_known_sds_has_the_exact_posterior():
    """Which tests every effect's covariance, the smooth's included, and the sampler's constraints."""
    sds = {"sd_area": 0.5, "spatial_share": 0.6, "sd_s(income)": 0.3, "sd_varying(poverty)": 0.02, "sd_zone": 0.4}
    priors = {name: tw.Prior("Uniform", lower=own, upper=own * 1.0001) for name, own in (sds | {"sigma": 0.3}).items()}
    fit = quiet_fit(model(AREAS, "normal", "bym2", TERMS, priors=priors | {"beta": tw.Prior("Normal", sigma=10)}))
    R, (curve, basis), poverty = intrinsic_covariance(adjacency()), smooth(AREAS["income"].to_numpy()), AREAS["poverty"]
    effects = {
        "phi": (0.5**2 * (0.6 * R + 0.4 * np.eye(SIZE)), np.eye(SIZE)),
        "u_s(income)": (0.3**2 * curve, basis),
        "u_varying(poverty)": (0.02**2 * R, np.diag(poverty - poverty.mean())),
        "u_zone": (0.4**2 * np.eye(3), pd.get_dummies(AREAS["zone"]).to_numpy(float)),
    }
    X = AREAS.assign(Intercept=1.0)[fit.coefficients.index].to_numpy()
    prior, A = block_diag(*(own[0] for own in effects.values())), np.hstack([own[1] for own in effects.values()])
    noise = np.linalg.inv(A @ prior @ A.T + 0.3**2 * np.eye(SIZE))
    noise -= noise @ X @ np.linalg.solve(X.T @ noise @ X + np.eye(3) / 100, X.T @ noise)
    mean, variance = prior @ A.T @ noise @ AREAS["level"], np.diag(prior - prior @ A.T @ noise @ A @ prior)
    draws = np.hstack([stacked(fit, name) for name in effects])
    assert np.abs((draws.mean(0) - mean) / np.sqrt(variance / len(draws))).max() < 4.5
    assert np.abs((draws.var(0) / variance - 1) / np.sqrt(2 / len(draws))).max() < 4.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_nuts_and_the_step_method_have_the_same_posterior():
    regression = model(AREAS, "poisson", "bym2", TERMS)
    ours, theirs = (quiet_fit(regression, method=method, chains=2) for method in ("mcmc", "nuts"))
    ours, theirs = (pd.concat([own.coefficients, own.parameters]) for own in (ours, theirs))
    assert (abs(ours["estimate"] - theirs["estimate"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])).all()
    with regression.pymc:
        options = {"chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
        stepped = pm.sample(400, tune=5, step=tw.WhitenedStep(), **options)["posterior"]
    for name in ("sd_area", "spatial_share", "sd_zone"):
        assert stepped[name].mean().item() == pytest.approx(ours["estimate"][name], abs=4 * ours["se"][name] / 10)


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
@pytest.mark.parametrize("spatial", ["icar", "bym2"])
def test_a_new_area_is_drawn_about_its_neighbours(spatial):
    fit = quiet_fit(model(AREAS, "normal", spatial, "1"), chains=2, max_iterations=1000)
    structured, sd = stacked(fit, "phi_structured" if spatial == "bym2" else "phi"), stacked(fit, "sd_area")
    share = stacked(fit, "spatial_share") if spatial == "bym2" else 1
    near, links = np.argsort(structured.mean(0)[:25])[-3:], adjacency()[:25, :25]
    scale = np.exp(np.log(np.diag(np.linalg.pinv(np.diag(links.sum(1)) - links, 1e-10, True))).mean())
    means = stacked(fit, "beta")[:, 0] + structured[:, near].mean(1)
    variances = sd**2 * (share / (3 * scale) + 1 - share)
    edges = pd.concat([EDGES, pd.DataFrame({"id_a": "new", "id_b": AREAS["area"][near]})])
    predicted = fit.predict(AREAS[:1].assign(area="new"), weights=edges).iloc[0]
    assert predicted["mean"] == pytest.approx(means.mean(), abs=4 * np.sqrt(variances.mean() / len(means)))
    outcomes = stats.norm(means, np.sqrt(variances + stacked(fit, "sigma") ** 2))
    for end, chance in (("lower", 0.025), ("upper", 0.975)):
        assert outcomes.cdf(predicted[end]).mean() == pytest.approx(chance, abs=4 * np.sqrt(0.025 / len(means)))


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_large_draws_are_thinned_and_kept_in_single_precision(monkeypatch):
    regression = model(AREAS, "poisson", "bym2", "poverty")
    whole = quiet_fit(regression, chains=2, max_iterations=1000)
    monkeypatch.setattr(sampler, "_MOST_VALUES", SIZE)
    monkeypatch.setattr(chains, "_MOST_DOUBLES", SIZE)
    fit = quiet_fit(regression, chains=2, max_iterations=1000)
    assert (stacked(fit, "phi").shape, stacked(fit, "phi").dtype) == ((1000, SIZE), np.float32)
    gaps = fit.parameters["estimate"] - whole.parameters["estimate"]
    assert (abs(gaps) < 4 * np.hypot(fit.parameters["mcse"], whole.parameters["mcse"])).all()


@pytest.mark.parametrize("method", ["slice", "block", "ml"])
@pytest.mark.parametrize(
    ("spatial", "terms", "name"),
    [("bym2", "poverty", "bym2"), (None, "s(income)", r"s\(income\)"), (None, "(1 | zone)", "zone")],
)
def test_a_method_refuses_a_term_that_it_cannot_fit_by_name(method, spatial, terms, name):
    with pytest.raises(tw.InputError, match=f"(?i){name}"):
        model(AREAS, "poisson", spatial, terms).fit(method)


def test_the_scale_of_new_yorks_tracts_is_the_published_one(shared_data):
    options = {"ids": "area", "weights": shared_data / "nyc_traffic_2001" / "edges.csv", "spatial": "icar"}
    effect = tw.Regression("count ~ 1", published.read("nyc_traffic_2001"), **options)._spec.spatial
    np.testing.assert_allclose(effect.scaling.factors, 0.713677, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("study", published.STUDIES)
def test_published_fits_are_reproduced(shared_data, study):
    fit, figures = study()
    assert fit.converged
    assert not {figure.name: figure.gap for figure in figures if abs(figure.gap) > 0.25}
