"""Fits with the newer effects, against NUTS, dense algebra and published figures."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import space_time
from framed import Framed
from maps import EDGES, SIZE, adjacency, intrinsic_covariance, model, quiet_fit, simulate
from scipy import stats
from scipy.linalg import block_diag

import tractwise as tw
from benchmarks import published
from benchmarks.calibration.effects import smooth
from tractwise.diagnostics.convergence import unmixed
from tractwise.inference.layout import Layout
from tractwise.inference.whitened import chains, choice, sampler
from tractwise.inference.whitened.choice import opening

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
def test_large_draws_are_thinned_and_kept_in_single_precision(monkeypatch, tmp_path):
    regression = model(AREAS, "poisson", "bym2", "poverty")
    whole = quiet_fit(regression, chains=2, max_iterations=1000)
    monkeypatch.setattr(sampler, "_MOST_VALUES", SIZE)
    monkeypatch.setattr(chains, "_MOST_DOUBLES", SIZE)
    fit = quiet_fit(regression, chains=2, max_iterations=1000)
    assert (stacked(fit, "phi").shape, stacked(fit, "phi").dtype) == ((1000, SIZE), np.float32)
    every = fit.idata["posterior_unthinned"]["sd_area"].to_numpy()
    np.testing.assert_allclose(every[:, 1::2], fit.idata["posterior"]["sd_area"], rtol=1e-6)
    assert fit.parameters["estimate"]["sd_area"] == pytest.approx(every.mean())
    fit.save(tmp_path / "fit.nc")
    assert "effects have 1,000 draws. The coefficients" in " ".join(str(tw.load(tmp_path / "fit.nc")).split())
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


def kicks_and_slopes(regression):
    framed = Framed(Layout(regression._spec.latent))
    return framed.kicks_and_slopes(framed.search.theta + 0.1)


@pytest.mark.parametrize("interaction", ["I", "IV", "ar1"])
def test_the_kick_is_the_gradient(interaction):
    regression = space_time.model(
        space_time.simulate(), "ar1", interaction, family="poisson_lognormal", terms="s(rain)"
    )
    np.testing.assert_allclose(*kicks_and_slopes(regression), rtol=1e-4, atol=1e-3)


def test_an_epidemic_changes_to_the_whole_factor_and_steady_counts_do_not():
    rows = space_time.simulate(periods=24)
    wave = np.exp(8 - (np.arange(len(rows)) // 9 - 2.5 * (np.arange(len(rows)) % 9)) ** 2 / 4)
    for counts, by_modes in ((rows["count"] * 0 + 30, True), (np.random.default_rng(0).poisson(wave), False)):
        latent = space_time.model(rows.assign(count=counts))._spec.latent
        assert opening(Layout(latent)).layout.by_modes == by_modes


@pytest.mark.slow
def test_cells_that_have_not_mixed_are_not_called_converged(monkeypatch):
    monkeypatch.setattr(choice, "_MOST_BANDED", 0)
    rows = space_time.simulate(periods=30)
    counts = np.random.default_rng(0).poisson(np.where(rows.index == 9 * 15, 30_000, 2))
    with pytest.warns(tw.ConvergenceWarning, match="of the effects' values"):
        fit = quiet_fit(space_time.model(rows.assign(count=counts), interaction="II"), max_iterations=1000)
    cells = fit.idata["posterior"]["u_interaction"].to_numpy()
    assert min(az.ess(cells[..., k]) for k in range(0, 270, 9)) < 100


def test_only_quantities_that_wander_are_counted_as_unmixed():
    draws = np.random.default_rng(0).normal(size=(4, 250, 5000))
    draws[..., :7] = draws[..., :7].cumsum(1)
    assert unmixed(draws) == 7


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_varying_slope_with_blanks_is_free_of_the_columns_origin():
    blanked = AREAS["poverty"].mask(AREAS.index % 8 == 0)
    options = {"terms": "varying(poverty)", "weights": EDGES, "missing": "indicator"}
    for shift in (0, 100):
        spec = model(AREAS.assign(poverty=blanked + shift), "poisson", None, **options)._spec
        loadings = spec.effects[0].loadings(spec.design).diagonal()
        np.testing.assert_allclose(loadings, (blanked - blanked.mean()).fillna(0), atol=1e-9)


def test_a_smooths_knots_follow_the_rows_with_an_outcome_and_a_skewed_column_is_noted():
    far = AREAS.assign(income=AREAS["income"].mask(AREAS.index == 0, 1e7))
    assert "can hardly bend" in " ".join(repr(model(far, "poisson", None, "s(income)")).split())
    blank = model(far.assign(count=far["count"].mask(far.index == 0)), "poisson", None, "s(income)")
    assert "hardly" not in repr(blank)
    assert blank._spec.effects[0].shown_at[-1] == AREAS["income"][1:].max()


def two_strata():
    rows = AREAS[["area"]].merge(pd.DataFrame({"age": ["young", "old"]}), how="cross")
    return rows, rows["age"] == "old", np.random.default_rng(0)


def test_a_risk_does_not_depend_on_who_lives_in_the_area():
    rows, old, rng = two_strata()
    risky = rows.index >= SIZE
    people = 1e6 * np.where(old == (risky ^ (rows.index < 2)), 0.9, 0.1)  # the old live in risky areas, and the first
    rows = rows.assign(people=people, count=rng.poisson(people * np.where(risky, 0.02, 0.01)))
    risks = quiet_fit(model(rows, "poisson", "bym2", "age", strata="age")).area_risks["estimate"]
    np.testing.assert_allclose(risks, np.where(risky[::2], 0.02, 0.01), rtol=0.04)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_blank_strata_make_no_hot_spots_on_a_flat_map():
    rows, old, rng = two_strata()
    counts = pd.Series(rng.poisson(np.where(old, 400, 40))).mask(old & (rows.index < 16))
    fit = quiet_fit(model(rows.assign(people=2e4, count=counts), "poisson", "bym2", "age", strata="age"))
    assert fit.hot_spots().empty
