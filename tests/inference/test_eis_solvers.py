"""The panel's solves against dense algebra, on weights that are not symmetric."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from panels import TRUTH, spillover, state_prior

from tractwise.inference.eis.blocks import factorise, moments
from tractwise.inference.eis.counts import BETA, Counts
from tractwise.inference.eis.dynamics import dynamics_at, slopes_at
from tractwise.inference.eis.likelihood import Evaluation, common_numbers
from tractwise.inference.eis.parallel import ParallelEvaluation
from tractwise.inference.eis.process import Process
from tractwise.inference.eis.solvers import Direct, Iterative
from tractwise.linalg.inverse import Inverse
from tractwise.linalg.rows import Sparse, add_filtered

AREAS = 7
INITIAL = ["stationary", "conditional", "unconditional"]
WIDTHS = [1, 3, 16, 39]  # every mix of the vector widths


def one_way(rng):
    """The first area has no neighbours but itself."""
    C = rng.random((AREAS, AREAS)) * (rng.random((AREAS, AREAS)) < 0.4) * (1 - np.eye(AREAS))
    return spillover(C * (np.arange(AREAS) > 0)[:, None])


def panel(periods, initial, shocks):
    """The counts, the parameters, the sites' curvature, and P as a dense function of the parameters."""
    rng = np.random.default_rng(0)
    W, start = one_way(rng), np.zeros(AREAS) if initial == "conditional" else initial
    X, before = np.ones((periods, AREAS, 1)), None if initial == "unconditional" else start
    cells = np.ones((periods + (initial == "stationary"), AREAS))
    counts = Counts.of(cells, cells, X, sp.csr_array(W), start, np.arange(AREAS), shocks)
    at = np.r_[TRUTH["kappa"], TRUTH["rho"], np.log([0.3, 0.4, 0.2, 0.25]), np.ones(counts.X.shape[2])]
    curvature = rng.poisson(2, cells.shape).astype(float)

    def precision(at):
        named = dict(zip([*TRUTH, "sigma_xi", "sigma_period"], [*at[:2], *np.exp(at[2:BETA])], strict=True))
        named |= {"mu_xi": 0, "sigma_period": shocks * named["sigma_period"]}
        _, covariance, with_tau = state_prior(W, cells, named, before)
        joint = np.block([[covariance, with_tau], [with_tau.T, named["sigma_tau"] ** 2 * np.eye(AREAS)]])
        return np.linalg.inv(joint) + np.diag(np.r_[curvature.ravel(), np.zeros(AREAS)])

    return counts, at, curvature, precision


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_sparse_filter_matches_the_dense_one(width, order):
    rng = np.random.default_rng(1)
    W, x, before = one_way(rng), *rng.normal(size=(2, AREAS, width))
    out = before.copy()
    add_filtered(out, 1.5, Sparse.of(sp.csr_array(W)), 0.3, x.copy(order))
    np.testing.assert_allclose(out, before + 1.5 * (x - 0.3 * W @ x))


@pytest.mark.parametrize("width", WIDTHS)
def test_a_sparse_inverse_exchanges_rows_and_can_be_transposed(width):
    rng = np.random.default_rng(2)
    matrix, b = (one_way(rng) + 2 * np.eye(AREAS))[rng.permutation(AREAS)], rng.normal(size=(AREAS, width))
    inverse = Inverse.of(sp.csr_array(matrix))
    np.testing.assert_allclose(inverse @ b, np.linalg.solve(matrix, b))
    np.testing.assert_allclose(inverse.T @ b, np.linalg.solve(matrix.T, b))
    assert inverse.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("solver", [Direct, Iterative])
@pytest.mark.parametrize("initial", INITIAL)
@pytest.mark.parametrize("shocks", [False, True])
@pytest.mark.parametrize("periods", [1, 5])
def test_both_solvers_solve_with_the_posterior_precision(solver, initial, shocks, periods):
    counts, at, curvature, precision = panel(periods, initial, shocks)
    b, guess = np.random.default_rng(3).normal(size=(2, len(counts.y) + 1, AREAS, 5))
    expected = np.linalg.solve(precision(at), b.reshape(-1, 5)).reshape(b.shape)
    for start in (None, guess):
        found = solver(Process(counts, at, True), curvature).solve(b, start, 1e-18)
        np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("initial", INITIAL)
@pytest.mark.parametrize("shocks", [False, True])
@pytest.mark.parametrize("periods", [1, 5])
def test_the_blocks_give_the_variances_and_the_determinants_slopes(initial, shocks, periods):
    counts, at, curvature, precision = panel(periods, initial, shocks)
    dynamics = dynamics_at(counts, at)
    variances, traces = moments(dynamics, slopes_at(counts, at), factorise(dynamics, curvature))
    np.testing.assert_allclose(variances.ravel(), np.diag(np.linalg.inv(precision(at)))[:-AREAS])
    for trace, step in zip(traces, 1e-5 * np.eye(len(at))[:BETA], strict=True):
        up, down = (np.linalg.slogdet(precision(at + side * step))[1] / 2 for side in (1, -1))
        assert trace == pytest.approx((up - down) / 2e-5, abs=1e-5)


@pytest.mark.parametrize("initial", ["stationary", "conditional"])
@pytest.mark.parametrize("shocks", [False, True])
def test_the_sparse_operators_give_the_dense_prior(initial, shocks):
    counts, at, curvature, precision = panel(3, initial, shocks)
    process, size = Process(counts, at, False), counts.y.size + AREAS
    eye = np.eye(size).reshape(-1, AREAS, size)
    prior = precision(at) - np.diag(np.r_[curvature.ravel(), np.zeros(AREAS)])
    np.testing.assert_allclose(process.adjoint(process.whiten(eye)).reshape(size, size), prior, atol=1e-8)
    np.testing.assert_allclose(process.diagonal.ravel(), np.diag(prior)[:-AREAS])
    np.testing.assert_allclose(process.colour(process.whiten(eye)), eye, atol=1e-10)
    np.testing.assert_allclose(process.drift, dynamics_at(counts, at).drift, atol=1e-10)


@pytest.mark.parametrize("draws", [20, 150])  # less than a batch, and two with a short third
def test_batches_in_threads_give_the_estimate_of_one_loop(draws):
    counts, at, *_ = panel(4, "conditional", False)
    given = counts, common_numbers(counts, draws, 0), False, at, (0 * counts.y, 0 * counts.y)
    with ThreadPoolExecutor(2) as pool:
        found = ParallelEvaluation(*given, map=pool.map).estimate
    for own, expected in zip(found, Evaluation(*given).estimate, strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-9, atol=1e-12)
