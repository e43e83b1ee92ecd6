import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from panels import TRUTH, lattice, model, quadrature, simulate, standardised, state_prior, wide
from scipy import stats

import tractwise as tw

START = {"mu_xi": 0.7, "sigma_xi": 0.3}
STARTS = [(initial, shocks) for initial in ("stationary", "conditional", "unconditional") for shocks in (False, True)]
ONE_WAY = np.array([[0, 1, 2.0], [1, 0, 0], [0, 3, 0]])


def more(initial, shocks):
    return (START if initial == "unconditional" else {}) | ({"sigma_period": 0.2} if shocks else {})


def tiny(initial, shocks=False):
    """Three areas, with six latent cells. One count is missing."""
    periods = 2 if initial == "unconditional" else 3
    data = pd.DataFrame(
        {
            "area": np.tile([0, 1, 2], 3),
            "period": np.repeat([1, 2, 3], 3),
            "count": [0, 4, 2, 7, np.nan, 1, 0, 5, 3],
            "x": [0.3, -1, 0.5, 1.2, 0, -0.4, 0.8, 0.1, -1.5],
            "size": [1, 2, 1.5, 1, 2.5, 1, 0.5, 2, 1],
        }
    )[: 3 * periods]
    options = {"weights": sp.csr_array(ONE_WAY), "exposure": "size", "initial": initial, "period_effects": shocks}
    at = {"kappa": 0.45, "rho": 0.35, "sigma_tau": 0.3, "sigma_e": 0.4, "beta": [0.2, 0.3]}
    y, size, x = (wide(data, name) for name in ("count", "size", "x"))
    before = np.log(np.maximum(y[0], 0.5) / size[0]) if initial == "conditional" else None
    at |= more(initial, shocks)
    if initial == "stationary":  # the first period's own covariates do not count
        data.loc[6:, "count"] = np.nan  # so that six cells still hold all the counts
        prior = state_prior(standardised(ONE_WAY), 0.2 + 0.3 * np.array([x[1:].mean(0), *x[1:]]), at, initial)
        return model(data, "count ~ x", **options), at, y[:2].ravel(), size[:2].ravel(), prior
    prior = state_prior(standardised(ONE_WAY), 0.2 + 0.3 * x[-2:], at, before)
    return model(data, "count ~ x", **options), at, y[-2:].ravel(), size[-2:].ravel(), prior


@pytest.mark.parametrize(("initial", "shocks"), STARTS)
@pytest.mark.parametrize("regressions", ["closed_form", "simulated"])
@pytest.mark.slow
def test_the_likelihood_matches_brute_force_integration(initial, shocks, regressions):
    panel, at, y, size, (mean, covariance, _) = tiny(initial, shocks)
    expected = quadrature(y, size, mean[:6], covariance[:6, :6])[0]
    assert panel.log_likelihood(at, 40_000, regressions=regressions) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(("initial", "shocks"), STARTS)
@pytest.mark.slow
def test_the_graph_gives_the_states_their_dense_normal_density(initial, shocks):
    panel, at, _, _, (mean, covariance, with_tau) = tiny(initial, shocks)
    graph, rng = panel.pymc, np.random.default_rng(0)
    state, tau = rng.normal(size=(len(mean) // 3, 3)), rng.normal(0, 0.3, 3)
    slope = with_tau / at["sigma_tau"] ** 2
    expected = stats.multivariate_normal(mean + slope @ tau, covariance - slope @ with_tau.T)
    values = {graph[name]: pt.as_tensor(np.float64(value)) for name, value in (at | {"tau": tau}).items()}

    def variable(name, before=None):
        op, known = graph[name].owner.op, values | {graph.named_vars.get("lambda_start"): before}
        inputs = [known.get(own, own) for own in op.dist_params(graph[name].owner)]
        return op(*inputs, rng=pt.random.shared_rng(seed=len(name)), return_next_rng=True)[1]

    if initial == "stationary":
        first = variable("lambda_start")
        log_density = pm.logp(first, state[0]) + pm.logp(variable("lambda", state[0]), state[1:])
        given = pt.concatenate([first[None], variable("lambda", first)])
    else:
        given = variable("lambda")
        log_density = pm.logp(given, state)
    assert log_density.eval(mode="FAST_COMPILE") == pytest.approx(expected.logpdf(state.ravel()), abs=1e-5)
    draws = pm.draw(given, 3000, random_seed=1, mode="FAST_COMPILE").reshape(-1, len(mean))
    whitened = np.linalg.solve(np.linalg.cholesky(expected.cov), (draws - expected.mean).T)
    np.testing.assert_allclose(whitened @ whitened.T / len(draws), np.eye(len(mean)), atol=0.1)


def test_simulated_and_closed_form_regressions_agree():
    panel, at = model(simulate()), TRUTH | {"beta": [0.1, 0.2, 0, 0.1]}
    closed, simulated = (panel.log_likelihood(at, 4000, regressions=kind) for kind in ("closed_form", "simulated"))
    assert closed == pytest.approx(simulated, abs=0.1)
    assert closed != simulated


@pytest.mark.parametrize(("initial", "shocks"), STARTS)
def test_the_iterative_solver_approximates_the_likelihood_and_says_so(initial, shocks):
    panel = model(simulate(), initial=initial, period_effects=shocks)
    at = TRUTH | {"beta": [0.1, 0.2, 0, 0.1]} | more(initial, shocks)
    with pytest.warns(UserWarning, match="approximation"):
        values = [panel.log_likelihood(at, seed=seed, solver="iterative") for seed in range(4)]
    assert np.mean(values) == pytest.approx(panel.log_likelihood(at), abs=1)


def test_degenerate_weights_warn():
    data = simulate(periods=120, intercept=-1.2, sigma_e=1.5, kappa=0.3)
    with pytest.warns(tw.ConvergenceWarning, match="draws count"):
        model(data, "count ~ 1").log_likelihood(TRUTH | {"sigma_e": 3, "beta": [-0.8]}, draws=100)


def op_function(panel, at, mode, **options):
    variables = {name: pt.dvector(name) if name == "beta" else pt.dscalar(name) for name in at}
    value = tw.EISLikelihood(panel, draws=40, seed=3, **options)(**variables)
    return pytensor.function(list(variables.values()), [value, *pt.grad(value, list(variables.values()))], mode=mode)


@pytest.mark.parametrize(("initial", "shocks"), STARTS)
def test_the_ops_gradient_matches_finite_differences(initial, shocks):
    data = simulate(lattice(2), periods=6, intercept=-0.3)
    data.loc[7, "count"] = np.nan
    panel = model(data, "count ~ poverty", weights=lattice(2), initial=initial, period_effects=shocks)
    at = TRUTH | {"sigma_e": 0.6, "beta": np.array([0.1, 0.2])} | more(initial, shocks)
    function = op_function(panel, at, "FAST_COMPILE")
    value, *gradient = function(**at)
    assert value == pytest.approx(panel.log_likelihood(at, 40, 3), abs=1e-6)
    for (name, here), slope in zip(at.items(), gradient, strict=True):
        for step in 1e-4 * (np.eye(2) if name == "beta" else np.ones(1)):
            up, down = (function(**at | {name: here + side * step})[0] for side in (1, -1))
            assert np.sum(slope * step) / 1e-4 == pytest.approx((up - down) / 2e-4, abs=1e-4), name


@pytest.mark.filterwarnings("error:.*object mode")
@pytest.mark.slow
def test_the_op_runs_compiled_in_a_model_of_ones_own():
    panel, at = model(simulate(), "count ~ poverty"), TRUTH | {"beta": np.array([0.5, 0.1])}
    compiled, plain = op_function(panel, at, None), op_function(panel, at, "FAST_COMPILE")
    np.testing.assert_allclose(np.hstack(compiled(**at)), np.hstack(plain(**at)), rtol=1e-6, atol=1e-5)
    assert compiled(**at | {"rho": 1.2})[0] == compiled(**at | {"sigma_e": -1.0})[0] == -np.inf
    with pm.Model():
        kappa, rho = pm.Flat("kappa", initval=0.3), pm.Uniform("rho", -0.9, 0.9)
        sigmas = [pm.HalfFlat(name, initval=0.3) for name in ("sigma_tau", "sigma_e")]
        pm.Potential("counts", tw.EISLikelihood(panel, 100, seed=1)(kappa, rho, *sigmas, pm.Flat("beta", shape=2)))
        mode = pm.find_MAP(progressbar=False, jitter=False, return_inferencedata=False)
    for name, row in panel.fit(draws=100, seed=1, progress=False).parameters.iterrows():
        assert mode[name] == pytest.approx(row["estimate"], abs=0.06 * row["se"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta": [1]}, "beta needs 2 values"),
        ({"rho": 1}, "between -1 and 1"),
        ({"sigma_e": -1}, "sigma_e must be at least"),
        ({"kapa": 1}, "Did you mean 'kappa'"),
        ({"kappa": 0.7}, "stationary"),
    ],
)
def test_bad_parameters_are_refused(change, message):
    panel, at, *_ = tiny("unconditional")
    with pytest.raises(tw.InputError, match=message):
        panel.log_likelihood(at | change)
