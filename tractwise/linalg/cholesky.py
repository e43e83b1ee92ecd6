"""Supernodal sparse Cholesky factorisation and triangular solves, in place on a known pattern.

The factor holds the reciprocal of its diagonal. Indices are cast to unsigned in inner loops, which
spares Numba's check for negative ones.
"""

from typing import Any

import numpy as np
from numba import uint64

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import inlined, kernel, kernel_of_sums
from tractwise.linalg.pattern import Pattern
from tractwise.linalg.vector_instructions import COLUMNS, ROWS, subtract_tile

_LEAVES_AT_ONCE = 256


@kernel
def storage(pattern: Pattern) -> Floats:
    """Zeroed room for a matrix and then its factor."""
    return np.zeros(pattern.value_start[-1] + ROWS + pattern.spare)


@kernel
def factorise(pattern: Pattern, values: Floats) -> float:
    """Replace a matrix by its factor L, and return log|L|: not finite unless it was positive definite."""
    first, row_start, _, value_start, update_start, updates, places, parent, _ = pattern
    log_root = _factorise_leaves(pattern, values)
    for panel in range(len(parent), len(first) - 1):
        base, height = value_start[panel], row_start[panel + 1] - row_start[panel]
        for k in range(update_start[panel], update_start[panel + 1]):
            start, tall, wide = updates[k, 0], updates[k, 1], updates[k, 2]
            begin, end, shift = updates[k, 3], updates[k, 4], updates[k, 5]
            for left in range(begin, end, COLUMNS):
                for top in range(left, tall, ROWS):
                    subtract_tile(values, places, (start, tall, wide), (base, height, shift), (top, tall), (left, end))
        log_root += _factorise_panel(values, places, base, first[panel + 1] - first[panel], height)
    return log_root


@kernel
def _factorise_leaves(pattern: Pattern, values: Floats) -> float:
    parent, height, log_root, product = pattern.parent, uint64(pattern.row_start[1]), 0.0, 1.0
    border, two = max(pattern.row_start[1] - 2, 0), uint64(2)
    corner = uint64(pattern.value_start[-1] - border * border)
    for leaf in range(uint64(len(parent))):
        own = leaf * height
        inverse = values[own] = 1 / np.sqrt(values[own])
        log_root, product = _multiplied(log_root, product, inverse)
        link = values[own + uint64(1)] = values[own + uint64(1)] * inverse
        values[parent[leaf, 1]] -= link * link
        for j in range(uint64(border)):
            entry = values[own + two + j] = values[own + two + j] * inverse
            values[parent[leaf, 2] + j] -= link * entry
    for start in range(0, len(parent), _LEAVES_AT_ONCE):  # their borders are a panel whose columns lie `height` apart
        source = start * pattern.row_start[1] + 2, pattern.row_start[1], min(len(parent) - start, _LEAVES_AT_ONCE)
        for left in range(0, border, COLUMNS):
            for top in range(left, border, ROWS):
                subtract_tile(
                    values, pattern.places, source, (np.int64(corner), border, 0), (top, border), (left, border)
                )
    return log_root - np.log(product)


@inlined
def _multiplied(log_root: float, product: float, inverse: float) -> tuple[float, float]:
    """Keeps log_root - log(product) as the running total, with a logarithm only when the product nears its limits."""
    product *= inverse
    return (log_root, product) if 1e-100 < product < 1e100 else (log_root - np.log(product), 1.0)


@kernel
def _factorise_panel(values: Floats, places: Integers, base: int, width: int, height: int) -> float:
    log_root, product = 0.0, 1.0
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
        inverse = 1 / np.sqrt(values[uint64(column + j)])
        for i in range(j + 1, height):
            values[uint64(column + i)] *= inverse
        values[uint64(column + j)] = inverse
        log_root, product = _multiplied(log_root, product, inverse)
    return log_root - np.log(product)


@kernel
def forward(pattern: Pattern, values: Floats, x: Floats) -> None:
    """Replace x by L^-1 x."""
    parent, height = pattern.parent, uint64(pattern.row_start[1])
    border, two = uint64(max(pattern.row_start[1] - 2, 0)), uint64(2)
    tail = uint64(pattern.first[-1]) - border
    for leaf in range(uint64(len(parent))):
        own = leaf * height
        a = x[leaf] = x[leaf] * values[own]
        x[parent[leaf, 0]] -= a * values[own + uint64(1)]
        for j in range(border):
            x[tail + j] -= a * values[own + two + j]
    forward_along(pattern, values, x, range(len(parent), len(pattern.first) - 1))


@kernel
def forward_along(pattern: Pattern, values: Floats, x: Floats, panels: Any) -> None:
    """The same, where the result is zero outside these panels."""
    first, row_start, rows, value_start = pattern[:4]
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
    first, row_start, rows, value_start = pattern[:4]
    for panel in range(len(first) - 2, len(pattern.parent) - 1, -1):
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
    _backward_leaves(pattern, values, x)


@kernel
def _backward_leaves(pattern: Pattern, values: Floats, x: Floats) -> None:
    parent, height = pattern.parent, uint64(pattern.row_start[1])
    border, two = uint64(max(pattern.row_start[1] - 2, 0)), uint64(2)
    tail = uint64(pattern.first[-1]) - border
    for leaf in range(uint64(len(parent))):
        own = leaf * height
        a = x[leaf] - values[own + uint64(1)] * x[parent[leaf, 0]]
        for j in range(border):
            a -= values[own + two + j] * x[tail + j]
        x[leaf] = a * values[own]


@kernel_of_sums
def transpose_times(pattern: Pattern, values: Floats, x: Floats) -> None:
    """Replace x by L' x, which undoes `backward`."""
    first, row_start, rows, value_start = pattern[:4]
    for panel in range(len(first) - 1):
        top, height = row_start[panel], row_start[panel + 1] - row_start[panel]
        for j in range(first[panel + 1] - first[panel]):
            column = value_start[panel] + j * height
            total = x[uint64(first[panel] + j)] / values[uint64(column + j)]
            for i in range(j + 1, height):
                total += values[uint64(column + i)] * x[rows[uint64(top + i)]]
            x[uint64(first[panel] + j)] = total
