"""Supernodal sparse Cholesky factorisation and triangular solves, in place on a known pattern.

The factor holds the reciprocal of its diagonal. Indices are cast to unsigned in inner loops, which
spares Numba's check for negative ones.
"""

import numpy as np
from numba import uint64

from tractwise.arrays import Floats
from tractwise.linalg.compiled import kernel, kernel_of_sums
from tractwise.linalg.pattern import Pattern
from tractwise.linalg.tile import COLUMNS, ROWS, tile_product


@kernel
def storage(pattern: Pattern) -> Floats:
    """Zeroed room for a matrix and then its factor."""
    return np.zeros(pattern.value_start[-1] + ROWS)


@kernel
def factorise(pattern: Pattern, values: Floats) -> float:
    """Replace a matrix by its factor L, and return log|L|: not finite unless it was positive definite."""
    first, row_start, rows, value_start, update_start, updates = pattern
    place, target = np.empty(first[-1], np.int64), np.empty(first[-1], np.int64)
    tile = np.empty(ROWS * COLUMNS)
    log_root = 0.0
    for panel in range(len(first) - 1):
        base, top = value_start[panel], row_start[panel]
        width, height = first[panel + 1] - first[panel], row_start[panel + 1] - top
        for i in range(height):
            place[rows[uint64(top + i)]] = i
        for update in range(update_start[panel], update_start[panel + 1]):
            source, begin, end = updates[update, 0], updates[update, 1], updates[update, 2]
            start, source_top = value_start[source], row_start[source]
            depth, stride = first[source + 1] - first[source], row_start[source + 1] - source_top
            for i in range(begin, stride):
                target[uint64(i)] = place[rows[uint64(source_top + i)]]
            for left in range(begin, end, COLUMNS):
                for upper in range(left, stride, ROWS):
                    tile_product(values, start + upper, start + left, stride, depth, tile)
                    for j in range(min(COLUMNS, end - left)):
                        column = base + target[uint64(left + j)] * height
                        for i in range(min(ROWS, stride - upper)):
                            values[uint64(column + target[uint64(upper + i)])] -= tile[uint64(j * ROWS + i)]
        log_root += _factorise_panel(values, base, width, height, tile)
    return log_root


@kernel
def _factorise_panel(values: Floats, base: int, width: int, height: int, tile: Floats) -> float:
    log_root = 0.0
    for j in range(width):
        column, done = base + j * height, j - j % COLUMNS
        if j == done and j > 0:
            for upper in range(j, height, ROWS):
                tile_product(values, base + upper, base + j, height, j, tile)
                for k in range(min(COLUMNS, width - j)):
                    for i in range(min(ROWS, height - upper)):
                        values[uint64(column + k * height + upper + i)] -= tile[uint64(k * ROWS + i)]
        for k in range(done, j):
            earlier = base + k * height
            scale = values[uint64(earlier + j)]
            for i in range(j, height):
                values[uint64(column + i)] -= scale * values[uint64(earlier + i)]
        inverse = 1 / np.sqrt(values[uint64(column + j)])
        for i in range(j + 1, height):
            values[uint64(column + i)] *= inverse
        values[uint64(column + j)] = inverse
        log_root -= np.log(inverse)
    return log_root


@kernel
def forward(pattern: Pattern, values: Floats, x: Floats) -> None:
    """Replace x by L^-1 x."""
    first, row_start, rows, value_start = pattern[:4]
    for panel in range(len(first) - 1):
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
    first, row_start, rows, value_start = pattern[:4]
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


@kernel
def transpose_times(pattern: Pattern, values: Floats, x: Floats) -> None:
    """Replace x by L' x, which undoes `backward`."""
    first, row_start, rows, value_start = pattern[:4]
    for panel in range(len(first) - 1):
        top, height = row_start[panel], row_start[panel + 1] - row_start[panel]
        for j in range(first[panel + 1] - first[panel]):
            column = value_start[panel] + j * height
            x[first[panel] + j] /= values[column + j]
            for i in range(j + 1, height):
                x[first[panel] + j] += values[column + i] * x[rows[top + i]]
