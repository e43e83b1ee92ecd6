"""The effects in time: their laws against dense algebra, the kernels against the graph, and draws against NUTS."""

import os

import numpy as np
import pytest
from agreement import assert_same_posterior
from maps import OUTCOMES, intrinsic_covariance, precision, quiet_fit, stratified
from scipy import stats
from scipy.linalg import null_space, toeplitz
from space_time import AREAS, IDS, LINKS, PERIODS, model, simulate, walk_covariance

import tractwise as tw
from tests.models.regression.test_graph import assert_kernels_give_the_graphs_density, natural_logp

ROWS = simulate()
ROWS.loc[11, ["count", "cases", "level"]] = np.nan
ICAR, WALK = intrinsic_covariance(LINKS), walk_covariance(PERIODS)
CARRIED = np.tril(toeplitz(0.6 ** np.arange(PERIODS)))
CARRIED = CARRIED @ CARRIED.T

SD = stats.expon(scale=1 / 4.605170186)


def second_order_walk(sd):
    """Whatever its wiggles, its change from the first period to the last is Normal(0, 5)."""
    line, change = np.linspace(-0.5, 0.5, PERIODS), np.eye(PERIODS)[-1] - np.eye(PERIODS)[0]
    unchanged = np.eye(PERIODS) - np.outer(line, change)
    return sd**2 * unchanged @ walk_covariance(PERIODS, 2) @ unchanged.T + 25 * np.outer(line, line)


def evolving_bym2(sd, share):
    structured, independent = share * np.kron(CARRIED, ICAR), (1 - share) * np.kron(CARRIED, np.eye(AREAS))
    return sd**2 * np.block([[structured + independent, structured], [structured, structured]])


LEROUX = np.linalg.inv(3 * (0.7 * (np.diag(LINKS.sum(1)) - LINKS) + 0.3 * np.eye(AREAS)))
LAWS = {
    ("iid", None, None): ({"sd_time": 0.4}, 0.16 * np.eye(PERIODS)),
    ("rw1", None, None): ({"sd_time": 0.4}, 0.16 * WALK),
    ("rw2", None, None): ({"sd_time": 0.4}, second_order_walk(0.4)),
    ("ar1", None, None): ({"sd_time": 0.4, "rho_time": 0.6}, 0.16 * toeplitz(0.6 ** np.arange(PERIODS))),
    (None, "I", None): ({"sd_interaction": 0.4}, 0.16 * np.eye(PERIODS * AREAS)),
    (None, "II", None): ({"sd_interaction": 0.4}, 0.16 * np.kron(WALK, np.eye(AREAS))),
    (None, "III", None): ({"sd_interaction": 0.4}, 0.16 * np.kron(np.eye(PERIODS), ICAR)),
    (None, "IV", None): ({"sd_interaction": 0.4}, 0.16 * np.kron(WALK, ICAR)),
    (None, "ar1", "icar"): ({"sd_area": 0.4, "rho_interaction": 0.6}, 0.16 * np.kron(CARRIED, ICAR)),
    (None, "ar1", "bym2"): ({"sd_area": 0.4, "spatial_share": 0.7, "rho_interaction": 0.6}, evolving_bym2(0.4, 0.7)),
    (None, "ar1", "leroux"): ({"rho": 0.7, "tau": 3.0, "rho_interaction": 0.6}, np.kron(CARRIED, LEROUX)),
    (None, "ar1", "sar"): (
        {"rho": 0.7, "tau": 3.0, "rho_interaction": 0.6},
        np.kron(CARRIED, np.linalg.inv(precision(LINKS, "sar", 0.7, 3))),
    ),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*sums to zero over")


@pytest.mark.parametrize("names", LAWS, ids=str)
def test_the_graph_has_the_law_of_dense_algebra(names):
    values, covariance = LAWS[names]
    priors = {"beta": tw.Prior("Normal", sigma=10)}
    priors |= {"tau": tw.Prior("Exponential", lam=4.605170186)} if "tau" in values else {}
    regression = model(ROWS.sample(frac=1, random_state=0), *names, priors=priors, areas=ROWS[["area"]][:AREAS])
    (effect,), areas = regression._spec.effects, regression._spec.inputs.areas
    u = np.random.default_rng(0).multivariate_normal(np.zeros(len(covariance)), covariance, method="eigh")
    pieces = np.split(u, len(effect.variables))
    added = np.repeat(u, AREAS) if names[0] else pieces[0]
    counts = stats.poisson(ROWS["people"] * np.exp(-4.5 + 0.02 * ROWS["poverty"] + added)).logpmf(ROWS["count"])
    expected = np.nansum(counts) + stats.norm(0, 10).logpdf([-4.5, 0.02]).sum()
    expected += stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(u)
    expected += sum(SD.logpdf(value) for name, value in values.items() if name.startswith(("sd", "tau")))
    if names[1]:
        pieces = [piece.reshape(PERIODS, AREAS)[:, [IDS.index(area) for area in areas]].ravel() for piece in pieces]
    at = {"beta": np.array([-4.5, 0.02])} | values | dict(zip(effect.variables, pieces, strict=True))
    assert natural_logp(regression)(at) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("names", LAWS, ids=str)
def test_prior_draws_have_that_law_and_the_grid_says_the_constraints(names):
    (values, covariance), (effect,) = LAWS[names], model(ROWS, *names)._spec.effects
    draws = effect.coloured(np.eye(effect.size), *(np.full(effect.size, value) for value in values.values()))
    np.testing.assert_allclose(draws.T @ draws, covariance, atol=1e-6)

    rows, (periods, width, centred, sums) = effect.constraints.toarray(), effect.grid
    np.testing.assert_allclose(rows @ rows.T, np.eye(len(rows)), atol=1e-12)
    assert len(rows) == effect.size - np.linalg.matrix_rank(covariance, 1e-9)
    cells = (
        np.eye(effect.size).reshape(effect.size, -1, periods, width).swapaxes(1, 2).reshape(effect.size, periods, -1)
    )
    said = np.hstack([cells.sum(1) * centred, (cells @ sums.toarray().T).reshape(effect.size, -1)])
    assert np.linalg.matrix_rank(said) == len(rows)
    np.testing.assert_allclose(rows @ null_space(said.T), 0, atol=1e-12)


MODELS = [("iid", "I", "icar"), ("rw2", "II", "bym2"), ("ar1", "III", "leroux"), ("rw1", "IV", "bym2")]
MODELS += [("rw1", "ar1", "bym2"), (None, "ar1", "car")]


@pytest.mark.parametrize("names", MODELS, ids=str)
def test_kernels_give_the_graphs_density(names):
    regression = model(ROWS.sample(frac=1, random_state=0), *names)
    for whole in (False, True):
        assert_kernels_give_the_graphs_density(regression, 2, whole=whole)


@pytest.mark.parametrize("family", [family for family in OUTCOMES if family != "poisson"])
def test_with_every_family_and_the_formulas_effects(family):
    regression = model(ROWS, "rw2", family=family, terms="s(rain) + varying(poverty) + (1 | zone)")
    assert_kernels_give_the_graphs_density(regression, 1)


@pytest.mark.filterwarnings("ignore:.*said to be suppressed")
def test_with_strata_suppressed_counts_inflated_zeros_and_an_area_without_rows():
    rows = stratified(simulate(), ages=1).query("area != '04'")
    rows["count"] = rows["count"].mask(rows["count"].between(1, 4))
    rows.loc[[3, 20], "count"] = 0
    options = {"strata": "sex", "areas": ROWS[["area"]][:AREAS], "suppressed": (1, 4), "zero_inflated": True}
    regression = model(rows, terms="sex", **options)
    assert regression._spec.design.ids.names == ["area", "month", "sex"]
    assert_kernels_give_the_graphs_density(regression, 1)


@pytest.mark.slow
@pytest.mark.parametrize("names", MODELS[:5] if "TRACTWISE_EVERY_NUTS" in os.environ else MODELS[3:4], ids=str)
def test_the_default_sampler_agrees_with_nuts(names):
    """Each graph takes half a minute to compile, so only type IV is run unless that variable is set."""
    regression = model(ROWS, *names)
    own, nuts = (quiet_fit(regression, method=method, draws=1500, chains=2) for method in ("mcmc", "nuts"))
    assert_same_posterior(own.idata["posterior"], nuts.idata["posterior"])
