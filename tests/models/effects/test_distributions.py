import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from libpysal.graph import Graph
from maps import EDGES, IDS, SIZE, adjacency, intrinsic_covariance, precision
from scipy import stats

import tractwise as tw


def weighted(spatial):
    C = adjacency() * np.random.default_rng(0).uniform(0.5, 3, (SIZE, SIZE))
    return C + C.T if spatial == "car" else C


def distribution(spatial):
    return getattr(tw, spatial.upper())


@pytest.mark.parametrize("spatial", ["car", "sar"])
def test_density_and_its_gradient_equal_scipys(spatial):
    C, rng = weighted(spatial), np.random.default_rng(1)
    mu, values, rho = rng.normal(size=SIZE), rng.normal(size=(3, SIZE)), pt.dscalar()
    logp = pm.logp(distribution(spatial).dist(sp.csr_array(C), rho, 1.7, mu), values)
    evaluate = pytensor.function([rho], [logp, pt.grad(logp.sum(), rho)])

    def exact(rho):
        return stats.multivariate_normal(mu, stats.Covariance.from_precision(precision(C, spatial, rho, 1.7))).logpdf(
            values
        )

    for at in (-0.8, 0.0, 0.37, 0.999):
        density, slope = evaluate(at)
        np.testing.assert_allclose(density, exact(at), atol=1e-6)
        assert slope == pytest.approx((exact(at + 1e-6) - exact(at - 1e-6)).sum() / 2e-6, rel=1e-5)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("spatial", ["car", "sar"])
def test_draws_have_the_dense_covariance(spatial):
    C, count, rhos = weighted(spatial), 40_000, np.array([0.9, -0.5])
    variable = distribution(spatial).dist(sp.csr_array(C), rhos[:, None], 2.5, mu=3.0, size=(2, count))
    for rho, draws in zip(rhos, pm.draw(variable, random_seed=1), strict=True):
        covariance = np.linalg.inv(precision(C, spatial, rho, 2.5))
        variances = np.diag(covariance)
        errors = np.sqrt((covariance**2 + np.outer(variances, variances)) / count)
        assert np.abs((np.cov(draws.T) - covariance) / errors).max() < 4.5
        assert np.abs((draws.mean(0) - 3) / np.sqrt(variances / count)).max() < 4.5


def test_two_maps_in_one_model_stay_apart():
    one, other = adjacency(), 5 * adjacency()
    with pm.Model(coords={"area": IDS[::-1]}) as graph:
        tw.CAR("a", weights=EDGES, ids=IDS[::-1], rho=0.5, tau=1, dims="area")
        tw.CAR("b", other, 0.5, 1)
    value = np.linspace(-1, 2, SIZE)
    normals = [stats.multivariate_normal(cov=np.linalg.inv(precision(C, "car", 0.5, 1))) for C in (one, other)]
    expected = normals[0].logpdf(value[::-1]) + normals[1].logpdf(value)
    assert graph.compile_logp(mode="FAST_COMPILE")({"a": value, "b": value}) == pytest.approx(expected)


def test_rho_outside_its_range_is_impossible():
    with pm.Model() as graph:
        tw.CAR("phi", adjacency(), pm.Flat("rho"), 1.0)
    assert graph.compile_logp()({"rho": 1.2, "phi": np.zeros(SIZE)}) == -np.inf


def test_bad_weights_are_refused():
    with pytest.raises(tw.InputError, match="asymmetric"):
        tw.CAR.dist(weighted("sar"), 0.5, 1)
    with pytest.raises(tw.InputError, match="ids="):
        tw.SAR.dist(EDGES, 0.5, 1)


def covariances():
    """Each new distribution's parameters, and its covariance by dense algebra."""
    C, same = weighted("car"), np.eye(SIZE)
    return {
        "Leroux": ((0.6, 2.0), np.linalg.inv(2 * (0.6 * (np.diag(C.sum(1)) - C) + 0.4 * same))),
        "ICAR": ((0.7,), 0.49 * intrinsic_covariance(C)),
        "BYM2": ((0.7, 0.8), 0.49 * (0.8 * intrinsic_covariance(C) + 0.2 * same)),
    }


@pytest.mark.parametrize("name", covariances())
def test_the_newer_priors_have_scipys_density_and_draws(name):
    (values, covariance), count = covariances()[name], 20_000
    variable = getattr(tw, name).dist(sp.csr_array(weighted("car")), *values, mu=3.0)
    draws = pm.draw(
        getattr(tw, name).dist(weighted("car"), *values, mu=3.0, size=count), random_seed=1, mode="FAST_COMPILE"
    )
    errors = np.sqrt((covariance**2 + np.outer(np.diag(covariance), np.diag(covariance))) / count)
    assert np.abs((np.cov(draws.T) - covariance) / errors).max() < 4.5
    exact = stats.multivariate_normal(np.full(SIZE, 3.0), covariance, allow_singular=True)
    points = 3 + np.random.default_rng(0).normal(size=(3, SIZE)) @ covariance
    np.testing.assert_allclose(pm.logp(variable, points).eval(mode="FAST_COMPILE"), exact.logpdf(points), atol=1e-5)


def test_bym2s_gradient_is_that_of_the_dense_density():
    R, at = intrinsic_covariance(adjacency()), np.r_[0.7, 0.6, np.random.default_rng(0).normal(size=SIZE)]
    given = pt.vector(shape=(SIZE + 2,))
    slopes = pt.grad(pm.logp(tw.BYM2.dist(adjacency(), given[0], given[1]), given[2:]), given)

    def exact(at):
        return stats.multivariate_normal(cov=at[0] ** 2 * (at[1] * R + (1 - at[1]) * np.eye(SIZE))).logpdf(at[2:])

    expected = [(exact(at + step) - exact(at - step)) / 2e-6 for step in 1e-6 * np.eye(len(at))]
    np.testing.assert_allclose(slopes.eval({given: at}, mode="FAST_COMPILE"), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_pymcs_default_sampler_takes_every_distribution():
    """nutpie rewrites a graph before it takes the gradient."""
    with pm.Model():
        sd, share, C = pm.HalfNormal("sd"), pm.Uniform("share"), adjacency()
        effects = [tw.BYM2("bym2", C, sd, share), tw.ICAR("icar", C, sd)]
        effects += [kind(kind.__name__, C, share, sd**-2) for kind in (tw.CAR, tw.SAR, tw.Leroux)]
        pm.Normal("y", sum(effects), 1, observed=np.sin(np.arange(SIZE)))
        idata = pm.sample(20, tune=20, chains=1, nuts_sampler="nutpie", progressbar=False, random_seed=1)
    assert (idata["posterior"]["bym2"].std("draw") > 0).all()


@pytest.mark.parametrize("kind", ["graph", "edges", "names", "row numbers"])
def test_the_labels_of_dims_put_the_areas_in_order(kind):
    order, values = np.random.default_rng(0).permutation(SIZE), np.sin(np.arange(SIZE))
    labels = {"names": [f"Town {k}" for k in order], "row numbers": order}.get(kind, np.array(IDS)[order])
    graph = Graph.from_sparse(sp.csr_array(adjacency()), ids=None if kind == "row numbers" else list(IDS))
    with pm.Model(coords={"area": labels}):
        phi = tw.CAR("phi", weights=EDGES if kind == "edges" else graph, rho=0.9, tau=2, dims="area")
    C = adjacency()[np.ix_(order, order)] if kind in ("graph", "edges") else adjacency()
    exact = stats.multivariate_normal(cov=np.linalg.inv(precision(C, "car", 0.9, 2))).logpdf(values)
    assert pm.logp(phi, values).eval(mode="FAST_COMPILE") == pytest.approx(exact)
