"""BLAS and LAPACK for kernels, on C-ordered matrices. Numba's own wrappers cannot work in place."""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from tractwise.arrays import Floats
from tractwise.linalg.compiled import kernel
from tractwise.linalg.vectors import dot

_N, _T, _U = b"NTU"


def _routine(library: str, name: str, arguments: int) -> Any:
    # Bound by name and not by address, so that its callers can be cached.
    add_symbol(f"tractwise_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"tractwise_{name}", types.void(*[types.voidptr] * arguments))


_dgemm, _dgemv = _routine("blas", "dgemm", 13), _routine("blas", "dgemv", 11)
_dpotrf, _dtrtri = _routine("lapack", "dpotrf", 5), _routine("lapack", "dtrtri", 6)
_dlauum = _routine("lapack", "dlauum", 5)


@kernel
def add_ab(out: Floats, scale: float, a: Floats, b: Floats) -> None:
    """out += scale a b."""
    _add_product(out, scale, a, b, np.uint8(_N), np.uint8(_N))


@kernel
def add_atb(out: Floats, scale: float, a: Floats, b: Floats) -> None:
    """out += scale a' b."""
    _add_product(out, scale, a, b, np.uint8(_T), np.uint8(_N))


@kernel
def add_abt(out: Floats, scale: float, a: Floats, b: Floats) -> None:
    """out += scale a b'."""
    _add_product(out, scale, a, b, np.uint8(_N), np.uint8(_T))


@kernel
def product(a: Floats, b: Floats) -> Floats:
    out = np.zeros((a.shape[0], b.shape[1]))
    add_ab(out, 1.0, a, b)
    return out


@kernel
def _add_product(out: Floats, scale: float, a: Floats, b: Floats, form_a: np.uint8, form_b: np.uint8) -> None:
    forms: Any = np.empty(2, np.uint8)
    sizes: Any = np.empty(5, np.int32)
    scales: Any = np.empty(2)
    forms[0], forms[1], scales[0], scales[1] = form_b, form_a, scale, 1.0  # Fortran sees the transposes
    sizes[0], sizes[1], sizes[2] = out.shape[1], out.shape[0], a.shape[0] if form_a == _T else a.shape[1]
    sizes[3], sizes[4] = b.shape[1], a.shape[1]
    m, n, k, ldb, lda = sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes, sizes[3:].ctypes, sizes[4:].ctypes
    one = scales[1:].ctypes
    if out.shape[1] > 1:
        _dgemm(forms.ctypes, forms[1:].ctypes, m, n, k, scales.ctypes, b.ctypes, ldb, a.ctypes, lda, one, out.ctypes, m)
    else:  # dgemm would first copy the whole of a, which takes longer than the product
        forms[0], sizes[1] = _N if form_a == _T else _T, a.shape[0]
        _dgemv(forms.ctypes, lda, n, scales.ctypes, a.ctypes, lda, b.ctypes, m, one, out.ctypes, m)


@kernel
def invert_root(matrix: Floats) -> float:
    """Replace L L' by the lower triangular L^-1. Returns log|L L'|, which is NaN if it is not positive definite."""
    forms, sizes = _lapack_arguments(matrix)
    _dpotrf(forms.ctypes, sizes.ctypes, matrix.ctypes, sizes.ctypes, sizes[1:].ctypes)
    log_determinant = np.nan if sizes[1] else 0.0
    for i in range(len(matrix)):
        log_determinant += 2 * np.log(matrix[i, i])
        for j in range(i + 1, len(matrix)):
            matrix[i, j] = 0.0
    _dtrtri(forms.ctypes, forms[1:].ctypes, sizes.ctypes, matrix.ctypes, sizes.ctypes, sizes[1:].ctypes)
    return log_determinant


@kernel
def invert(matrix: Floats) -> float:
    """Replace a positive definite matrix by its inverse, and return its log determinant."""
    log_determinant = invert_root(matrix)
    forms, sizes = _lapack_arguments(matrix)
    _dlauum(forms.ctypes, sizes.ctypes, matrix.ctypes, sizes.ctypes, sizes[1:].ctypes)
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]
    return log_determinant


@kernel
def _lapack_arguments(matrix: Floats) -> tuple[Any, Any]:
    forms, sizes = np.empty(2, np.uint8), np.empty(2, np.int32)
    forms[0], forms[1], sizes[0], sizes[1] = _U, _N, len(matrix), 0
    return forms, sizes


@kernel
def add(out: Floats, scale: float, matrix: Floats) -> None:
    """out += scale matrix."""
    flat, terms = out.reshape(-1), matrix.ravel()  # a loop over a narrow row would not vectorise
    for k in range(len(flat)):
        flat[k] += scale * terms[k]


@kernel
def scaled(scale: float, matrix: Floats) -> Floats:
    out = np.zeros(matrix.shape)
    add(out, scale, matrix)
    return out


@kernel
def add_identity(out: Floats, scale: float) -> None:
    for i in range(len(out)):
        out[i, i] += scale


@kernel
def identity(size: int) -> Floats:
    out = np.zeros((size, size))
    add_identity(out, 1.0)
    return out


@kernel
def transposed(matrix: Floats) -> Floats:
    out = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = matrix[j, i]
    return out


@kernel
def inner(a: Floats, b: Floats) -> float:
    """The sum of the entries' products."""
    total = 0.0
    for i in range(len(a)):
        total += dot(a[i], b[i])
    return total
