"""Distance weights in a regression. The dense sampler approximates for speed only."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from agreement import assert_same_posterior
from maps import SIZE, model, precision, quiet_fit, simulate
from scipy import stats

import tractwise as tw
from tests.inference.test_posterior import FIRM
from tests.models.regression.test_graph import assert_kernels_give_the_graphs_density
from tests.storage.test_saving import assert_loads_equal

RULE = tw.weights.Distance(alpha=-1.5, units="km")
PRIORS = {name: FIRM[name] for name in ("rho", "tau")}


@pytest.fixture
def places():
    rng = np.random.default_rng(0)
    table = simulate().assign(x=rng.uniform(0, 4000, SIZE), y=rng.uniform(0, 4000, SIZE))
    table.loc[1, ["x", "y"]] = table.loc[0, ["x", "y"]]
    return table.sample(frac=1, random_state=0)


def kilometres(table):
    distances = np.hypot(*(np.subtract.outer(table[axis].to_numpy(), table[axis].to_numpy()) for axis in "xy")) / 1000
    return np.where(distances > 0, distances, 0.005 * 1.609344) * (1 - np.eye(len(table)))


def weights(table):
    return np.exp(-1.5 * kilometres(table)) - np.eye(len(table))


@pytest.mark.parametrize(("family", "spatial"), [("poisson_gamma", "car"), ("poisson_lognormal", "sar")])
def test_the_target_is_exact(places, family, spatial):
    regression = model(places, family, spatial, weights=RULE)
    assert len(regression._spec.spatial.dense.leading) < SIZE / 2
    assert_kernels_give_the_graphs_density(regression)
    graph, phi, given = regression.pymc, np.random.default_rng(0).normal(size=SIZE), {"rho": 0.9, "tau": 2.0}
    exact = precision(weights(places), spatial, **given)
    logp = pm.logp(graph["phi"], phi).eval({graph[name]: value for name, value in given.items()}, mode="FAST_COMPILE")
    assert logp == pytest.approx(stats.multivariate_normal(cov=np.linalg.inv(exact)).logpdf(phi), abs=1e-6)
    draws = pm.draw(pm.do(graph, given)["phi"], 400, random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(np.sum(draws @ exact * draws, axis=1), stats.chi2(SIZE).cdf).pvalue > 1e-3


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
@pytest.mark.parametrize("spatial", ["car", "sar"])
@pytest.mark.slow
def test_both_samplers_agree_with_the_sparse_sampler_on_the_same_weights(places, spatial):
    dense, sparse = (
        model(places, "poisson", spatial, weights=given, priors=PRIORS) for given in (RULE, weights(places))
    )
    expected, fit = quiet_fit(sparse, draws=2000).idata["posterior"], quiet_fit(dense, draws=2000)
    assert_same_posterior(fit.idata["posterior"], expected)
    assert fit.idata["sample_stats"]["acceptance_rate"].mean() > 0.8
    assert_same_posterior(quiet_fit(dense, method="slice", chains=2, iterations=100_000).idata["posterior"], expected)


def test_a_fit_is_saved_with_its_rule_and_reports_its_condition(places, tmp_path):
    fit = quiet_fit(model(places, terms="spatial_lag(poverty)", weights=RULE))
    loaded, C = assert_loads_equal(fit, tmp_path / "fit.nc"), weights(places)
    np.testing.assert_allclose(fit._spec.design.X[:, 1], C @ places["poverty"] / C.sum(1))
    np.testing.assert_allclose(loaded.condition_numbers, [np.linalg.cond(kilometres(places)), np.linalg.cond(C)], 1e-6)
    for fact in ("exp(-1.5 d), with d in km", "2 records share a place", "Condition numbers"):
        assert fact in str(loaded.report())


@pytest.mark.parametrize("alpha", [0, 1.5])
def test_a_cutoff_gives_sparse_weights(places, alpha):
    neighbours = model(places, weights=tw.weights.Distance(alpha, 0.6, "km"))._spec.inputs.neighbours
    expected = np.exp(-alpha * kilometres(places)) * (kilometres(places) <= 0.6) - np.eye(SIZE)
    np.testing.assert_allclose(neighbours.held.toarray(), expected)
    assert f"{(expected.sum(1) == 0).sum()} island" in str(neighbours)


def test_a_remote_record_is_refused(places):
    places.loc[5, "x"] = 90_000
    with pytest.raises(tw.InputError, match="next to nothing in 1 row: 005.*cutoff"):
        model(places, weights=RULE)


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_too_many_records_for_dense_weights_can_be_sampled_in_blocks():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"count": rng.poisson(3, 40_000), "x": rng.uniform(0, 2e4, 40_000), "y": rng.uniform(0, 2e4, 40_000)}
    )
    regression = tw.Regression("count ~ 1", table, "poisson", spatial="car", weights=RULE)
    with pytest.raises(tw.InputError, match="12.8 GB.*method='block'"):
        quiet_fit(regression)
    fit = quiet_fit(regression, method="block", blocks=2, block_size=40, block_shape="compact", draws=20, tune=30)
    assert np.ptp(table.loc[fit.block_members[1], ["x", "y"]].to_numpy(), axis=0).max() < 1500
