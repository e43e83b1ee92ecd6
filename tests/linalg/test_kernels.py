import copy
import pickle
import re

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import cython_blas, cython_lapack

from tractwise.linalg import cholesky, determinant, elementary, precision
from tractwise.linalg.incomplete import thinned
from tractwise.linalg.pattern import positions


def random_weights(size, density, seed=0):
    upper = sp.triu(sp.random_array((size, size), density=density, rng=np.random.default_rng(seed)), 1)
    return sp.csr_array(upper + upper.T)


@pytest.mark.parametrize(
    ("size", "density", "border"), [(1, 0, 0), (7, 0, 3), (60, 0.05, 0), (300, 0.02, 5), (230, 1, 11)]
)
def test_factor_and_solves_equal_dense_algebra(size, density, border):
    rng, C = np.random.default_rng(1), random_weights(size, density)
    D = sp.diags_array(C.sum(1) + 1)
    order, pattern, terms = precision.prepare([D, -C], border)
    dense = np.zeros((size + border, size + border))
    dense[:size, :size] = 2 * (D - 0.7 * C).toarray()[order][:, order]
    dense[size:] = np.tril(rng.normal(0, 0.05, dense.shape) + 9 * np.eye(len(dense)))[size:]
    dense[:, size:] += np.tril(dense, -1)[size:].T

    values = cholesky.storage(pattern)
    precision.fill(terms, np.array([2.0, 1.4]), values)
    row, column = (index[np.tril_indices(len(dense))[0] >= size] for index in np.tril_indices(len(dense)))
    values[positions(pattern, row, column)] = dense[row, column]
    L, b = np.linalg.cholesky(dense), rng.normal(size=len(dense))
    assert cholesky.factorise(pattern, values) == pytest.approx(np.log(np.diag(L)).sum(), rel=1e-12)
    expected = {
        cholesky.forward: np.linalg.solve(L, b),
        cholesky.backward: np.linalg.solve(L.T, b),
        cholesky.transpose_times: L.T @ b,
    }
    for operation, answer in expected.items():
        operation(pattern, values, x := b.copy())
        np.testing.assert_allclose(x, answer, atol=1e-11)
    rows = precision.by_rows([sp.csr_array(own)[order][:, order] for own in (D, -C)], size)
    precision.fill(rows.parts, np.array([2.0, 1.4]), entries := np.empty(len(rows.column)))
    precision.subtract_product(rows, entries, b, product := np.zeros(size))
    np.testing.assert_allclose(-product, dense[:size, :size] @ b[:size], atol=1e-11)


@pytest.mark.parametrize("complete", [True, False])
def test_an_incomplete_factor_keeps_the_matrixs_entries_and_its_row_sums(complete):
    size, C = 80, random_weights(80, 0.06)
    dense = np.pad((sp.diags_array(C.sum(1) + 0.1) - C).toarray(), (0, 5)) + 30 * np.diag(np.arange(85) >= size)
    dense[size:, :size] = np.random.default_rng(0).normal(0, 0.05, (5, size))
    dense[:size, size:] = dense[size:, :size].T
    column, row = np.nonzero(np.tril(np.linalg.cholesky(dense) if complete else dense, -1)[:size, :size].T)
    order, pattern = thinned(row, column, np.zeros(size, np.int64), 5)
    dense = dense[np.ix_(*[np.r_[order, size:85]] * 2)]
    values, entries = cholesky.storage(pattern), np.nonzero(np.tril(dense))
    values[positions(pattern, *entries)] = dense[entries]
    log_root, L = cholesky.factorise(pattern, values), np.eye(85)
    for own in L:
        cholesky.transpose_times(pattern, values, own)
    error, beside = L @ L.T - dense, (dense != 0) & ~np.eye(85, dtype=bool)
    assert log_root == pytest.approx(np.linalg.slogdet(L)[1])
    assert max(abs(error[beside]).max(), abs(error.sum(1)).max()) < 1e-11
    assert (abs(error).max() < 1e-11) == complete
    for operation, matrix in ((cholesky.forward, L), (cholesky.backward, L.T)):
        operation(pattern, values, x := np.arange(85.0))
        np.testing.assert_allclose(matrix @ x, np.arange(85), atol=1e-9)


def test_a_copy_of_a_record_reads_its_own_arrays():
    _, _, parts = precision.prepare([sp.eye_array(3)])
    precision.fill(parts, np.ones(1), first := np.empty(9))
    copies = pickle.loads(pickle.dumps(parts)), copy.deepcopy(parts)
    parts.value[:] = 7
    for own in copies:
        precision.fill(own, np.ones(1), again := np.empty(9))
        assert again.sum() == first.sum() == 3


def test_a_matrix_that_is_not_positive_definite_has_no_finite_determinant():
    C = random_weights(20, 0.3)
    _, pattern, terms = precision.prepare([sp.diags_array(C.sum(1)), -C])
    precision.fill(terms, np.array([1.0, 1.5]), values := cholesky.storage(pattern))
    assert not np.isfinite(cholesky.factorise(pattern, values))


@pytest.mark.parametrize(("symmetric", "error_per_area"), [(True, 1e-8), (False, 1e-6)])
def test_interpolated_determinant_equals_the_dense_one(symmetric, error_per_area):
    C = random_weights(200, 0.015)
    if not symmetric:
        C = sp.csr_array(sp.triu(C) + sp.tril(random_weights(200, 0.015, seed=5)))
    degree = np.where(C.sum(1) > 0, C.sum(1), 1)
    table, W = determinant.tabulate(C, degree), C.toarray() / degree[:, None]
    for rho in [*np.tanh(np.linspace(-10.7, 10.7, 173)), 0.0]:
        exact = np.linalg.slogdet(np.eye(200) - rho * W)[1]
        assert determinant.interpolate(table, rho) == pytest.approx(
            exact, abs=200 * error_per_area, rel=1e-6 * (abs(rho) > 1 - 1e-7)
        )


def test_exp_and_log1p_equal_the_c_library_to_a_few_last_places():
    rng = np.random.default_rng(2)
    powers = np.concatenate([rng.uniform(-707, 708, 3000), rng.normal(size=3000), [0.0, 1e-300]])
    np.testing.assert_allclose([elementary.exp(x) for x in powers], np.exp(powers), rtol=5e-16)
    beyond = [elementary.exp(x) for x in (-np.inf, -750.0, 710.0, np.inf, np.nan)]
    np.testing.assert_array_equal(beyond, [0, 0, np.inf, np.inf, np.nan])
    fractions = np.concatenate([rng.random(3000), 10 ** rng.uniform(-300, 0, 3000), [0.0, 1.0]])
    np.testing.assert_allclose([elementary.log1p_of_fraction(x) for x in fractions], np.log1p(fractions), rtol=1e-15)


def test_a_polynomials_determinant_survives_double_roots():
    line = sp.diags_array([np.ones(4)] * 2, offsets=[-1, 1])
    C = sp.csr_array(sp.kronsum(line, line))  # a rook's grid, so that W has the eigenvalues -1 and 1
    D = sp.diags_array(C.sum(1))
    table = determinant.tabulate_polynomial([D, -2 * C, C @ D.power(-1) @ C])
    for rho in np.tanh(np.linspace(-11, 11, 45)):
        exact = 2 * np.linalg.slogdet((D - rho * C).toarray())[1] - np.log(D.diagonal()).sum()
        assert determinant.interpolate(table, rho) == pytest.approx(exact, abs=1e-6 if abs(rho) < 0.999 else 1e-2)


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("dgemm", "cciiiddididdi"),
        ("dgemv", "ciiddididdi"),
        ("dpotrf", "cidii"),
        ("dtrtri", "ccidii"),
        ("dlauum", "cidii"),
    ],
)
def test_scipys_blas_takes_the_32_bit_indices_that_the_kernels_pass(name, kinds):
    signature = repr((cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name])
    arguments = re.sub(r"__pyx_t_\w+_d\b", "double", re.search(r"\((.*)\)", signature)[1]).split(", ")
    assert arguments == [{"c": "char *", "i": "int *", "d": "double *"}[kind] for kind in kinds]
