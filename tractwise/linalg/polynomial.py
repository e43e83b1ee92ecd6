"""Sparse symmetric matrices that are polynomials in one number, as spatial precisions are in rho."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import kernel, kernel_of_sums
from tractwise.linalg.pattern import Pattern, analyse, positions


class Polynomial(NamedTuple):
    """The lower triangle of A0 + rho A1 + rho^2 A2, and where a factor's storage holds each entry."""

    row: Integers
    column: Integers
    position: Integers
    coefficients: Floats  # power by entry


def prepare(matrices: Sequence[sp.sparray], border: int = 0) -> tuple[Integers, Pattern, Polynomial]:
    """A fill-reducing order, and the factor's pattern and the polynomial in that order."""
    structure = sp.csr_array(sum(abs(matrix) for matrix in matrices))
    order, pattern = analyse(structure, border)
    row, column = (index.astype(np.int64) for index in sp.tril(structure[order][:, order]).tocoo().coords)
    coefficients = np.zeros((3, len(row)))
    for power, matrix in enumerate(matrices if len(row) else []):
        coefficients[power] = sp.csr_array(matrix)[order[row], order[column]]
    stored = positions(pattern, row, column)
    by_position = np.argsort(stored)
    row, column, stored = (index[by_position].astype(np.uint32) for index in (row, column, stored))
    return order, pattern, Polynomial(row, column, stored, np.ascontiguousarray(coefficients[:, by_position]))


@kernel
def fill(polynomial: Polynomial, rho: float, scale: float, values: Floats) -> None:
    """Write scale times the matrix at rho into a factor's storage."""
    _, _, position, a = polynomial
    values[:] = 0.0
    for k in range(len(position)):
        values[position[k]] = scale * (a[0, k] + rho * (a[1, k] + rho * a[2, k]))


@kernel_of_sums
def quadratic_form(polynomial: Polynomial, rho: float, x: Floats) -> float:
    row, column, _, a = polynomial
    total = 0.0
    for k in range(len(row)):
        copies = 1.0 if row[k] == column[k] else 2.0
        total += copies * (a[0, k] + rho * (a[1, k] + rho * a[2, k])) * x[row[k]] * x[column[k]]
    return total
