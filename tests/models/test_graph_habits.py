"""`model.pymc` holds its data as `pm.Data`, and reads like the paper."""

import pickle
import re

import numpy as np
import panels
import pymc as pm
import pytest
import space_time
from maps import SIZE, model, quiet_fit, simulate
from pymc.model.transform.conditioning import remove_value_transforms
from rich.console import Console

import tractwise as tw

pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
PLAIN = {"progressbar": False, "random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
SAMPLING = PLAIN | {"compute_convergence_checks": False, "chains": 1, "cores": 1}


def lines(graph):
    return {line.strip() for line in graph.str_repr().splitlines()}


def test_the_printouts_and_the_drawing_read_like_the_paper(areas):
    graph, table = model(areas).pymc, Console(record=True, width=200)
    assert lines(graph) >= {"phi ~ CAR(rho, tau)", "y ~ NegativeBinomial(mu, psi)", "X = Data(<shared>)"}
    assert r"\operatorname{CAR}(\text{rho},~\text{tau})" in graph.str_repr(formatting="latex")
    table.print(graph.table())
    assert re.search(r"phi ~ +CAR\(rho, tau\) +area\[28\]", table.export_text())
    drawing = pm.model_to_mermaid(graph)
    assert set(re.findall(r"(\w+) --> mu\b", drawing)) == {"X", "beta", "phi", "exposure"}
    assert all(label in drawing for label in ("phi ~ CAR", "y ~ NegativeBinomial", "beta ~ Normal", "mu --> y"))


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (
            lambda: model(simulate(), "binomial", "bym2", "s(income) + varying(poverty) + (1 | zone)"),
            "phi_structured ~ ICAR(sd_area, spatial_share); phi ~ BYM2(sd_area, spatial_share, phi_structured); "
            "u_s(income) ~ PSpline(sd_s(income)); u_varying(poverty) ~ ICAR(sd_varying(poverty)); "
            "u_zone ~ IID(sd_zone); y ~ Binomial(f(trials), p)",
        ),
        (
            lambda: space_time.model(space_time.simulate(), "ar1", "IV", "leroux"),
            "phi ~ Leroux(rho, tau); u_time ~ AR1(sd_time, rho_time); y ~ Poisson(mu); "
            "u_interaction ~ InteractionTypeIV(sd_interaction)",
        ),
        (
            lambda: space_time.model(space_time.simulate(), "rw1", "ar1", "sar", "normal", priors="crimestat"),
            "u_interaction ~ EvolvingSAR(rho, tau, rho_interaction); u_time ~ RW1(sd_time); y ~ Normal(mu, sigma); "
            "sigma ~ GammaPrecision(0.01, 0.01)",
        ),
        (
            lambda: model(simulate().assign(count=np.arange(SIZE)), zero_inflated=True),
            "y ~ ZeroInflatedNegativeBinomial(mu, psi, zero_share)",
        ),
        (lambda: model(simulate(), "normal", "lag"), "y ~ SpatialLag(mu, rho, sigma)"),
        (
            lambda: panels.model(panels.simulate(), "count ~ poverty", family="poisson_gamma"),
            "lambda ~ SpaceTimeAR(kappa, rho, sigma_e, f(X), beta, tau, lambda_start); y ~ NegativeBinomial(mu, psi); "
            "lambda_start ~ StationaryStart(kappa, rho, sigma_e, f(X), beta, tau)",
        ),
    ],
)
def test_every_law_has_its_name(build, expected):
    graph = build().pymc
    assert lines(graph) >= set(expected.split("; "))
    assert not re.search("Custom|Gaussian|Unknown", pm.model_to_mermaid(graph) + graph.str_repr())


def test_new_covariates_and_exposure_change_the_predictions_as_predict_does(areas):
    regression = model(areas, "poisson", "car", "s(poverty) + varying(income)")
    fit, graph = quiet_fit(regression, draws=25, max_iterations=25), regression.pymc
    new = areas.assign(poverty=areas["poverty"][::-1].to_numpy() + 3, income=areas["income"] * 1.1, people=5000)
    columns = new.assign(Intercept=1.0)[list(graph.coords["term"])]
    pm.set_data({"X": columns, "exposure": new["people"]}, model=graph)
    drawn = pm.sample_posterior_predictive(fit.idata, graph, var_names=["mu", "y"], **PLAIN)["posterior_predictive"]
    with pytest.warns(UserWarning, match="straight line"):
        expected = fit.predict(new)["mean"]
    np.testing.assert_allclose(drawn["mu"].mean(("chain", "draw")), expected, rtol=1e-5)
    assert drawn["y"].mean().item() == pytest.approx(expected.mean(), rel=0.03)


def test_a_model_without_effects_takes_other_rows(areas):
    regression = model(areas, "binomial", None, "poverty")
    fit, X = quiet_fit(regression, draws=25, max_iterations=25), np.array([[1, 10], [1, 30]])
    with regression.pymc:
        pm.set_data({"X": X, "trials": [1e4, 2e4]}, coords={"area": ["new", "newer"]})
        drawn = pm.sample_posterior_predictive(fit.idata, predictions=True, **PLAIN)["predictions"]["y"]
    chances = 1 / (1 + np.exp(-fit.idata["posterior"]["beta"].to_numpy() @ X.T))
    np.testing.assert_allclose(drawn.mean(("chain", "draw")), chances.mean((0, 1)) * [1e4, 2e4], rtol=0.01)


def test_a_step_follows_the_data_even_if_they_change_after_it_is_made(areas):
    with model(areas, "poisson", None, "1").pymc:
        step = tw.WhitenedStep()
        pm.set_data({"outcome": 50 * areas["count"], "exposure": 2 * areas["people"]})
        posterior = pm.sample(100, tune=5, step=step, **SAMPLING)["posterior"]
    assert list(posterior) == ["beta"]  # and so no mu
    assert posterior["beta"].mean() == pytest.approx(
        np.log(25 * areas["count"].sum() / areas["people"].sum()), abs=0.01
    )


@pytest.mark.parametrize("method", ["mcmc", "nuts", "ml", "slice"])
def test_a_fit_refuses_changed_data(areas, method):
    regression = model(areas, spatial=None)
    pm.set_data({"exposure": 2 * areas["people"]}, model=regression.pymc)
    with pytest.raises(tw.InputError, match="set_data has changed exposure"):
        quiet_fit(pickle.loads(pickle.dumps(regression)), method=method)
    pm.set_data({"exposure": areas["people"]}, model=regression.pymc)
    assert quiet_fit(regression, method="ml").converged


@pytest.mark.parametrize(
    ("data", "coords", "message"),
    [
        (lambda areas: {"outcome": areas["count"] + 0.5}, None, "whole numbers"),
        (lambda areas: {"exposure": -areas["people"]}, None, "negative"),
        (lambda areas: {"exposure": areas["people"].shift()}, None, "blank"),
        (lambda areas: {"exposure": areas["zone"]}, None, "numbers alone"),
        (lambda areas: {"X": areas["poverty"]}, None, "dimensions .area, term."),
        (lambda areas: {"X": areas[["poverty"]]}, None, "3 labels"),
        (lambda areas: {"X": areas.assign(Intercept=1)[["Intercept", "income", "poverty"]]}, None, "another order"),
        (lambda areas: {"exposure": areas.set_index("area")["people"][::-1]}, None, "another order"),
        (lambda areas: {"exposure": [1, 2]}, {"area": ["a", "b"]}, "fit.predict"),
        (lambda areas: {"exposure": areas["people"]}, {"area": range(SIZE)}, "fit.predict"),
    ],
)
def test_data_that_would_mislead_are_refused(areas, data, coords, message):
    with pytest.raises(tw.InputError, match=message):
        pm.set_data(data(areas), model=model(areas).pymc, coords=coords)


def test_our_new_names_give_way_to_the_users(areas):
    regression = model(areas, spatial=None)
    for graph in (regression.pymc.copy(), regression.pymc):
        with graph:
            graph.add_coord("outcome", ["a", "b"])
            mu = pm.Deterministic("mu", pm.Data("X", np.ones(3)) @ graph["beta"])
            pm.set_data({"X": np.zeros(3)})
        assert graph["mu"] is graph.mu is mu
        assert "y ~ NegativeBinomial(tw_mu, psi)" in lines(graph)
        assert {"mu"} == {"mu", "tw_mu"} & {own.name for own in graph.unobserved_value_vars}
    assert quiet_fit(regression, method="ml").converged


@pytest.mark.parametrize("initial", ["stationary", "conditional", "unconditional"])
def test_a_panels_density_follows_its_data(initial):
    data = panels.simulate()
    graph = remove_value_transforms(panels.model(data, "count ~ poverty", initial=initial).pymc)
    logp, point = graph.compile_logp(mode="FAST_COMPILE"), graph.initial_point()
    point["beta_standard"] = point["beta_standard"] + 0.5
    before, X = logp(point), graph["X"].get_value()
    level, slope = pm.draw(pm.do(graph, point)["beta"], mode="FAST_COMPILE")
    pm.set_data({"X": X + np.array([0, 1])}, model=graph)
    assert logp(point) != pytest.approx(before)
    pm.set_data({"X": X + np.array([-slope / level, 1])}, model=graph)  # which leaves X beta as it was
    assert logp(point) == pytest.approx(before)


@pytest.mark.filterwarnings("error:The following trace variables")
def test_a_panel_predicts_from_new_data_and_refuses_to_fit_them():
    panel = panels.model(panels.simulate(), "count ~ poverty")
    idata, graph = panel.fit("mcmc", draws=20, tune=20, chains=1, seed=1, progress=False).idata, panel.pymc

    def means(**options):
        drawn = pm.sample_posterior_predictive(idata, graph, var_names=["mu"], **PLAIN, **options)
        return drawn["posterior_predictive"]["mu"].to_numpy()

    before = means()
    pm.set_data({"exposure": 3 * graph["exposure"].get_value()}, model=graph)
    np.testing.assert_allclose(means(), 3 * before)
    pm.set_data({"X": graph["X"].get_value() + np.array([0, 1])}, model=graph)
    rho, beta = (idata["posterior"][name].to_numpy() for name in ("rho", "beta"))
    change = np.log(means(freeze_vars=["lambda_start"]) / (3 * before))[:, :, 0, 0]
    np.testing.assert_allclose(change, beta[..., 1] / (1 - rho), atol=1e-6)
    for method in ("eis", "nuts"):
        with pytest.raises(tw.InputError, match="changed X, exposure"):
            panel.fit(method, progress=False)
