"""Every effect with every family: the kernels give the graph's log density, and the graph that of dense algebra."""

import numpy as np
import pandas as pd
import pytest
from maps import EDGES, OUTCOMES, SIZE, adjacency, intrinsic_covariance, model, simulate, stratified
from scipy import stats

import tractwise as tw
from tests.models.regression.test_graph import assert_kernels_give_the_graphs_density, natural_logp

AREAS = simulate()
AREAS.loc[3, ["count", "cases", "level"]] = np.nan
TERMS = "s(income) + varying(poverty) + (1 | zone)"
COUNTS = [family for family in OUTCOMES if family != "normal"]


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize(
    ("spatial", "terms"), [("bym2", "poverty"), ("icar", TERMS), ("leroux", "poverty"), (None, TERMS)]
)
def test_kernels_give_the_graphs_density(family, spatial, terms):
    assert_kernels_give_the_graphs_density(model(AREAS, family, spatial, terms, weights=EDGES), points=2)


@pytest.mark.parametrize("spatial", ["bym2", "car", "sar"])
def test_with_strata_and_an_area_without_rows(spatial):
    rows = stratified(simulate()).query("area != '007'")
    options = {"strata": ["age", "sex"], "areas": AREAS[["area"]]}
    assert_kernels_give_the_graphs_density(model(rows, "poisson_lognormal", spatial, "sex + (1 | zone/age)", **options))


def test_with_so_many_strata_that_their_columns_are_held_in_a_table():
    rows = stratified(simulate(), ages=20)
    regression = model(rows, "poisson_gamma", "bym2", "age + np.log(people) + sex + s(income)", strata=["age", "sex"])
    assert len(rows) > 1000
    assert_kernels_give_the_graphs_density(regression)


@pytest.mark.slow
@pytest.mark.parametrize("spatial", ["car", "sar"])
def test_with_dense_weights_beside_constrained_effects(spatial):
    placed = AREAS.assign(x=np.arange(SIZE) % 6, y=np.arange(SIZE) // 6)
    weights = tw.weights.Distance(coordinates="mi")
    assert_kernels_give_the_graphs_density(model(placed, "poisson", spatial, "s(income) + (1 | zone)", weights=weights))


@pytest.mark.filterwarnings("ignore:.*said to be suppressed")
@pytest.mark.parametrize("family", COUNTS)
@pytest.mark.parametrize(("suppressed", "inflated"), [((1, 4), False), (None, True), ((0, 4), True)])
def test_with_suppressed_counts_and_inflated_zeros(family, suppressed, inflated):
    data = simulate()
    data.loc[[2, 9, 26], ["count", "cases"]] = np.nan
    data.loc[[4, 5, 27], ["count", "cases"]] = 0 if not suppressed or suppressed[0] else np.nan
    regression = model(data, family, "bym2", "poverty", suppressed=suppressed, zero_inflated=inflated)
    assert_kernels_give_the_graphs_density(regression, points=2)


def shared_terms(phi):
    beta = np.array([-5.5, 0.02])
    counts = stats.poisson(AREAS["people"] * np.exp(beta[0] + beta[1] * AREAS["poverty"] + phi)).logpmf(AREAS["count"])
    return beta, np.nansum(counts) + stats.norm(0, 10).logpdf(beta).sum()


PRIORS = {"beta": tw.Prior("Normal", sigma=10)}
SD = stats.expon(scale=1 / 4.605170186)


def test_the_graph_is_rieblers_model():
    rng, covariance = np.random.default_rng(0), 0.6**2 * 0.7 * intrinsic_covariance(adjacency())
    structured = rng.multivariate_normal(np.zeros(SIZE), covariance, method="eigh")
    phi = structured + rng.normal(0, 0.3, SIZE)
    beta, expected = shared_terms(phi)
    expected += stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(structured) + SD.logpdf(0.6)
    expected += stats.norm(structured, 0.6 * 0.3**0.5).logpdf(phi).sum()
    logp = natural_logp(model(AREAS, "poisson", "bym2", "poverty", priors=PRIORS))
    at = {"beta": beta, "sd_area": 0.6, "spatial_share": 0.7, "phi": phi, "phi_structured": structured}
    assert logp(at) == pytest.approx(expected, abs=1e-6)
    assert logp(at | {"phi_structured": structured + 0.01}) == -np.inf


def test_the_graph_has_a_groups_intercepts_and_a_varying_slope():
    rng, covariance = np.random.default_rng(0), 0.01**2 * intrinsic_covariance(adjacency())
    slopes, levels = rng.multivariate_normal(np.zeros(SIZE), covariance, method="eigh"), rng.normal(0, 0.3, 3)
    poverty = AREAS["poverty"]
    beta, expected = shared_terms(
        levels[pd.factorize(AREAS["zone"], sort=True)[0]] + slopes * (poverty - poverty.mean())
    )
    expected += stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(slopes)
    expected += SD.logpdf(0.01 * poverty.std(ddof=0)) + np.log(poverty.std(ddof=0))
    expected += stats.norm(0, 0.4).logpdf(levels).sum() + SD.logpdf(0.4)
    logp = natural_logp(model(AREAS, "poisson", None, "varying(poverty) + (1 | zone)", priors=PRIORS, weights=EDGES))
    at = {"beta": beta, "sd_zone": 0.4, "sd_varying(poverty)": 0.01, "u_zone": levels, "u_varying(poverty)": slopes}
    assert logp(at) == pytest.approx(expected, abs=1e-6)
