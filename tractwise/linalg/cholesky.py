"""Supernodal sparse Cholesky factorisation and triangular solves, in place on a known pattern.

The factor holds the reciprocal of its diagonal. Indices are cast to unsigned in inner loops, which
spares Numba's check for negative ones.
"""

import numpy as np
from numba import uint64

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import kernel, kernel_of_sums, kernel_or_python
from tractwise.linalg.pattern import Pattern
from tractwise.linalg.singles import backward_singles, factorise_singles, forward_singles, multiplied, transpose_singles
from tractwise.linalg.vector_instructions import COLUMNS, ROWS, subtract_tile


@kernel_or_python
def storage(pattern: Pattern) -> Floats:
    """Zeroed room for a matrix and then its factor."""
    return np.zeros(pattern.value_start[-1] + ROWS)


@kernel
def factorise(pattern: Pattern, values: Floats) -> float:
    """Replace a matrix by its factor L, and return log|L|: not finite unless it was positive definite.

    What an incomplete pattern leaves out can turn a pivot's sign, so such a factor takes its size.
    """
    first, row_start, updates, places = pattern.first, pattern.row_start, pattern.updates, pattern.places
    log_root = factorise_singles(pattern, values)
    for panel in range(len(first) - 1):
        base, height = pattern.value_start[panel], row_start[panel + 1] - row_start[panel]
        for k in range(pattern.update_start[panel], pattern.update_start[panel + 1]):
            start, tall, wide = updates[k, 0], updates[k, 1], updates[k, 2]
            begin, end, shift = updates[k, 3], updates[k, 4], updates[k, 5]
            for left in range(begin, end, COLUMNS):
                for top in range(left, tall, ROWS):
                    subtract_tile(values, places, (start, tall, wide), (base, height, shift), (top, tall), (left, end))
        log_root += _factorise_panel(pattern, values, base, first[panel + 1] - first[panel], height)
    return log_root


@kernel
def _factorise_panel(pattern: Pattern, values: Floats, base: int, width: int, height: int) -> float:
    places, log_root, product = pattern.places, 0.0, 1.0
    for j in range(width):
        column, done = base + j * height, j - j % COLUMNS
        if j == done and j > 0:
            for top in range(j, height, ROWS):
                subtract_tile(values, places, (base, height, j), (base, height, 0), (top, height), (j, width))
        for k in range(done, j):
            earlier = base + k * height
            scale = values[uint64(earlier + j)]
            for i in range(j, height):
                values[uint64(column + i)] -= scale * values[uint64(earlier + i)]
        pivot = values[uint64(column + j)]
        inverse = 1 / np.sqrt(abs(pivot) if pattern.incomplete else pivot)
        for i in range(j + 1, height):
            values[uint64(column + i)] *= inverse
        values[uint64(column + j)] = inverse
        log_root, product = multiplied(log_root, product, inverse)
    return log_root - np.log(product)


@kernel_or_python
def forward(pattern: Pattern, values: Floats, x: Floats) -> None:
    """Replace x by L^-1 x."""
    forward_along(pattern, values, x, pattern.singles.every, pattern.every)


@kernel
def forward_along(pattern: Pattern, values: Floats, x: Floats, singles: Integers, panels: Integers) -> None:
    """The same, where the result is zero outside these singles and panels."""
    first, row_start, rows, value_start = pattern.first, pattern.row_start, pattern.rows, pattern.value_start
    forward_singles(pattern, values, x, singles)
    for panel in panels:
        top, left = row_start[panel], first[panel]
        width, height = first[panel + 1] - left, row_start[panel + 1] - top
        for j in range(0, width - 1, 2):  # two columns at a time halves the scattered writes
            one = value_start[panel] + j * height
            two = one + height
            a = x[uint64(left + j)] * values[uint64(one + j)]
            b = (x[uint64(left + j + 1)] - a * values[uint64(one + j + 1)]) * values[uint64(two + j + 1)]
            x[uint64(left + j)], x[uint64(left + j + 1)] = a, b
            for i in range(j + 2, height):
                x[rows[uint64(top + i)]] -= a * values[uint64(one + i)] + b * values[uint64(two + i)]
        if width % 2:
            one = value_start[panel] + (width - 1) * height
            a = x[uint64(left + width - 1)] * values[uint64(one + width - 1)]
            x[uint64(left + width - 1)] = a
            for i in range(width, height):
                x[rows[uint64(top + i)]] -= a * values[uint64(one + i)]


@kernel_of_sums
def backward(pattern: Pattern, values: Floats, x: Floats) -> None:
    """Replace x by L^-T x."""
    first, row_start, rows, value_start = pattern.first, pattern.row_start, pattern.rows, pattern.value_start
    for panel in range(len(first) - 2, -1, -1):
        top, left = row_start[panel], first[panel]
        width, height = first[panel + 1] - left, row_start[panel + 1] - top
        if width % 2:
            one = value_start[panel] + (width - 1) * height
            a = x[uint64(left + width - 1)]
            for i in range(width, height):
                a -= values[uint64(one + i)] * x[rows[uint64(top + i)]]
            x[uint64(left + width - 1)] = a * values[uint64(one + width - 1)]
        for j in range(width - 2 - width % 2, -1, -2):
            one = value_start[panel] + j * height
            two = one + height
            a, b = x[uint64(left + j)], x[uint64(left + j + 1)]
            for i in range(j + 2, height):
                known = x[rows[uint64(top + i)]]
                a -= values[uint64(one + i)] * known
                b -= values[uint64(two + i)] * known
            b *= values[uint64(two + j + 1)]
            x[uint64(left + j + 1)] = b
            x[uint64(left + j)] = (a - b * values[uint64(one + j + 1)]) * values[uint64(one + j)]
    backward_singles(pattern, values, x)


@kernel_of_sums
def transpose_times(pattern: Pattern, values: Floats, x: Floats) -> None:
    """Replace x by L' x, which undoes `backward`."""
    first, row_start, rows, value_start = pattern.first, pattern.row_start, pattern.rows, pattern.value_start
    transpose_singles(pattern, values, x)
    for panel in range(len(first) - 1):
        top, height = row_start[panel], row_start[panel + 1] - row_start[panel]
        for j in range(first[panel + 1] - first[panel]):
            column = value_start[panel] + j * height
            total = x[uint64(first[panel] + j)] / values[uint64(column + j)]
            for i in range(j + 1, height):
                total += values[uint64(column + i)] * x[rows[uint64(top + i)]]
            x[uint64(first[panel] + j)] = total
