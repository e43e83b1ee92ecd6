"""Suppressed counts and structural zeros, in the engine, the graph and the summaries, against scipy.stats."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import tractwise as tw
from tractwise.data.design import Design, Suppressed
from tractwise.inference.latent import Role
from tractwise.inference.ranges import add_ranges
from tractwise.models.families import family_of
from tractwise.models.families.rows import engine_outcome, own_rates, row_log_likelihood

Y = np.array([0, 0, 12, 30, np.nan, np.nan, np.nan, np.nan, np.nan])
SIZE = np.array([3.0, 40, 50, 60, 4, 30, 2000, 20, 10])
HIDDEN = np.array([0, 0, 0, 0, 1, 1, 1, 1, 0], bool)  # the last row is blank
ETA = np.array([-1.0, -2.5, -1.2, -0.4, 0.3, -2.0, -5.0, -6.0, 0.0])
PLAIN = ["poisson", "poisson_gamma", "binomial"]
SHARE = 0.3


def design_of(low=1, high=9, size=SIZE):
    return Design(pd.RangeIndex(9), "y", Y, size, np.ones((9, 1)), ("Intercept",), {}, Suppressed(HIDDEN, low, high))


def law(name, size, eta, psi):
    if name == "binomial":
        return stats.binom(size, expit(eta))
    mean = size * np.exp(eta)
    return stats.poisson(mean) if name == "poisson" or psi > 1e12 else stats.nbinom(psi, psi / (psi + mean))


def expected(name, design, eta, share, psi=2.5):
    """The log likelihood of the first eight rows."""
    found = []
    for i in range(8):
        counts = np.arange(design.suppressed.low, design.suppressed.high + 1) if HIDDEN[i] else Y[i : i + 1]
        counted = np.log1p(-share) + logsumexp(law(name, design.size[i], eta[i], psi).logpmf(counts))
        found.append(np.logaddexp(np.log(share), counted) if share and counts[0] == 0 else counted)
    return np.array(found)


def engine(name, design, eta, share, psi=2.5):
    family = family_of(name, None, share > 0)
    outcome, ranges = engine_outcome(family, design)
    eta, score, curvature = eta + family.offset(design.size), np.empty(9), np.empty(9)
    value = family.likelihood(outcome, eta, psi, score, curvature, True)
    return value + add_ranges(ranges, eta, psi, share, score, curvature, True), score, curvature


@pytest.mark.parametrize("share", [0.0, SHARE])
@pytest.mark.parametrize("ends", [(1, 9), (0, 4), (3, 3), (2, 1000)])
@pytest.mark.parametrize(
    ("name", "psi"), [(name, 2.5) for name in PLAIN] + [("poisson_gamma", p) for p in (0.2, 1e200)]
)
def test_the_engine_has_the_value_and_both_derivatives(name, psi, ends, share):
    design, step = design_of(*ends), 1e-3
    for eta in (ETA, ETA + 5, ETA - 6):
        left, middle, right = (expected(name, design, eta + side * step, share, psi) for side in (-1, 0, 1))
        value, score, curvature = engine(name, design, eta, share, psi)
        assert value == pytest.approx(middle.sum(), rel=1e-10)
        np.testing.assert_allclose(score, [*(right - left) / (2 * step), 0], rtol=1e-4, atol=1e-6)
        np.testing.assert_allclose(curvature, [*(2 * middle - left - right) / step**2, 0], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize("far", [-800.0, -300.0, 300.0, 690.0])
def test_the_engine_stays_finite_far_in_the_tails(name, far):
    for design, share in [(design_of(1, 1000), 0.0), (design_of(0, 9), SHARE)]:
        assert all(np.isfinite(part).all() for part in engine(name, design, np.full(9, far), share))


def test_ranges_follow_their_rows_into_another_order():
    ranges, order = engine_outcome(family_of("binomial", None, True), design_of())[1], np.roll(np.arange(9)[::-1], 2)
    score, moved = np.zeros(9), np.zeros(9)
    value = add_ranges(ranges, ETA, 1.0, SHARE, score, np.zeros(9), True)
    assert add_ranges(ranges.reordered(order), ETA[order], 1.0, SHARE, moved, np.zeros(9), True) == pytest.approx(value)
    np.testing.assert_array_equal(moved, score[order])


@pytest.mark.parametrize("share", [0.0, SHARE])
@pytest.mark.parametrize("low", [0, 1])
@pytest.mark.parametrize(
    ("name", "variant", "given", "own"),
    [
        ("poisson", None, "poisson", []),
        ("poisson_gamma", None, "poisson_gamma", [2.5]),
        ("binomial", None, "binomial", []),
        ("poisson_lognormal", None, "poisson", [0.3]),
        ("binomial", "independent_error", "binomial", [0.3]),
    ],
)
def test_rows_are_scored_with_eta_integrated_out(name, variant, given, own, low, share):
    family, design = family_of(name, variant, share > 0), design_of(low)
    extra, noise = np.array([[*own, *[share] * (share > 0)] or [1.0]] * 2), 0.09 * (own == [0.3])
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    counts = np.arange(low, 10)[:, None]
    for variance in (None, 0.02):
        etas = ETA[:, None] + np.sqrt(noise + (variance or 0)) * nodes
        masses = [law(given, SIZE[i], etas[i], 2.5).pmf(counts if HIDDEN[i] else [[Y[i]]]).sum(0) for i in range(8)]
        with_zero = np.where(HIDDEN, low == 0, Y == 0)[:8]
        wanted = np.log((1 - share) * (masses @ weights) / weights.sum() + share * with_zero)
        found = row_log_likelihood(family, design, np.arange(8), np.tile(ETA[:8], (2, 1)), extra, variance)
        np.testing.assert_allclose(found, [wanted] * 2, atol=1e-4)


@pytest.mark.parametrize("share", [0.0, SHARE])
def test_a_rows_own_rate_is_its_posterior_given_the_range(share):
    family, rng, draws = family_of("poisson_gamma", None, share > 0), np.random.default_rng(0), 40_000
    extra = np.tile([2.5, share][: 1 + (share > 0)], (draws, 1))
    found = own_rates(family, design_of(0, 4), np.arange(9), rng, np.tile(ETA, (draws, 1)), extra)
    rates = np.exp(ETA) * stats.gamma(2.5, scale=0.4).ppf((np.arange(20_000)[:, None] + 0.5) / 20_000)
    chances = np.where(HIDDEN, stats.poisson.cdf(4, SIZE * rates), stats.poisson.pmf(Y, SIZE * rates))
    chances[:, -1] = 1
    may_be_zero = ~(Y > 0)
    wanted = (1 - share) * (rates * chances).mean(0) / ((1 - share) * chances.mean(0) + share * may_be_zero)
    assert (np.abs(found.mean(0) - wanted) < 4.5 * found.std(0) / np.sqrt(draws)).all()


@pytest.mark.parametrize("name", ["poisson", "poisson_gamma", "poisson_lognormal", "binomial"])
def test_inflated_draws_have_the_stated_mean_and_variance(name):
    family, size = family_of(name, None, True), np.array([20.0])
    extra = np.array({"poisson_gamma": [2.5, SHARE], "poisson_lognormal": [0.3, SHARE]}.get(name, [SHARE]))
    draws = family.draw(np.random.default_rng(0), size, np.full((200_000, 1), -1.0), extra)
    mean = size * family.rate(np.array([-1.0]), extra)
    assert draws.mean() == pytest.approx(mean[0], rel=0.01)
    assert draws.var() == pytest.approx(family.variance(mean, size, extra)[0], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "low", "share"), [("poisson", 0, SHARE), ("poisson_gamma", 1, SHARE), ("binomial", 1, 0)]
)
def test_the_graph_has_the_engines_density_and_gradient_and_can_simulate(name, low, share):
    import pymc as pm

    from tractwise.models.common.data_graph import DataGraph
    from tractwise.models.families.graph import observe_rows

    family, design = family_of(name, None, share > 0), design_of(low)
    with DataGraph({"row": range(9), "seen": range(4)}) as graph:
        eta = pm.Flat("eta", shape=9)
        theta = {Role.DISPERSION: pm.Data("psi", 2.5)} | ({Role.ZEROS: pm.Data("share", share)} if share else {})
        observe_rows(graph, family, design, eta, theta, ("row", "seen"))
    both = graph.compile_fn([graph.logp(), graph.dlogp()], mode="NUMBA")
    for shift, psi in [(0, 2.5), (-30, 2.5), (12, 2.5), (0, 1e14)] + [(-600, 2.5), (600, 2.5)] * (share > 0):
        graph["psi"].set_value(psi)
        (value, gradient), wanted = both({"eta": ETA + shift}), engine(name, design, ETA + shift, share, psi)
        assert value == pytest.approx(wanted[0], rel=1e-9)
        np.testing.assert_allclose(gradient, wanted[1], rtol=1e-7, atol=1e-9)
    graph["psi"].set_value(2.5)
    drawn = pm.draw(pm.do(graph, {"eta": ETA})["y_suppressed"], 2000, random_seed=1)
    mean = (1 - share) * law(name, SIZE, ETA, 2.5).mean()[HIDDEN]
    assert (np.abs(drawn.mean(0) - mean) < 4.5 * drawn.std(0) / np.sqrt(2000)).all()


@pytest.mark.parametrize(
    ("name", "variant"), [("normal", None), ("quasi_poisson", None), ("poisson_gamma", "continuous")]
)
def test_a_family_without_whole_counts_is_refused(name, variant):
    with pytest.raises(tw.InputError, match=f"zero_inflated=True needs.*{variant or name}"):
        family_of(name, variant, True)
