"""The columns of a factor that are taken one at a time, in long flat loops. `Singles` says where their values are."""

import numpy as np
from numba import uint64

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import inlined, kernel
from tractwise.linalg.pattern import Pattern
from tractwise.linalg.vector_instructions import (
    COLUMNS,
    ROWS,
    STRIP,
    add_strips,
    dot_strips,
    scale_strips,
    subtract_tile,
)

_AT_ONCE = 256  # columns, whose borders stay in the first-level cache


@inlined
def multiplied(log_root: float, product: float, inverse: float) -> tuple[float, float]:
    """Keeps log_root - log(product) as the running total, with a logarithm only when the product nears its limits."""
    product *= inverse
    return (log_root, product) if 1e-100 < product < 1e100 else (log_root - np.log(product), 1.0)


@kernel
def factorise_singles(pattern: Pattern, values: Floats) -> float:
    """Also takes their part from the later columns. Returns the log of the product of their diagonal."""
    own, log_root, product = pattern.singles, 0.0, 1.0
    start, rows, borders, levels, triples, strips = (
        own.start,
        own.rows,
        own.borders,
        own.levels,
        own.triples,
        own.strips,
    )
    count, border = uint64(len(start) - 1), pattern.border
    for level in range(len(levels) - 1):
        for j in range(uint64(levels[level, 0]), uint64(levels[level + 1, 0])):
            inverse = values[j] = 1 / np.sqrt(abs(values[j]) if pattern.incomplete else values[j])
            log_root, product = multiplied(log_root, product, inverse)
            for k in range(uint64(start[j]), uint64(start[j + uint64(1)])):
                entry = values[count + k] = values[count + k] * inverse
                add_strips(values, borders[rows[k]], -entry * inverse, values, borders[j], strips)
            scale_strips(values, borders[j], inverse, strips)
        for k in range(uint64(levels[level, 1]), uint64(levels[level + 1, 1])):
            values[triples[k, 0]] -= values[triples[k, 1]] * values[triples[k, 2]]
    corner = pattern.value_start[-1] - border * border
    for first in range(0, len(start) - 1, _AT_ONCE):  # their borders lie like the columns of a panel
        source = np.int64(borders[first]), strips * STRIP, min(len(start) - 1 - first, _AT_ONCE)
        for left in range(0, border, COLUMNS):
            for top in range(left, border, ROWS):
                subtract_tile(values, pattern.places, source, (corner, border, 0), (top, border), (left, border))
    return log_root - np.log(product)


@kernel
def forward_singles(pattern: Pattern, values: Floats, x: Floats, columns: Integers) -> None:
    own = pattern.singles
    start, rows, borders, strips = own.start, own.rows, own.borders, own.strips
    count, taken = uint64(len(start) - 1), np.zeros(strips * STRIP)
    for j in columns:
        a = x[j] = x[j] * values[j]
        for k in range(uint64(start[j]), uint64(start[uint64(j) + uint64(1)])):
            x[rows[k]] -= a * values[count + k]
        add_strips(taken, 0, a, values, borders[j], strips)
    for t in range(pattern.border):
        x[len(borders) + t] -= taken[t]


@kernel
def backward_singles(pattern: Pattern, values: Floats, x: Floats) -> None:
    own = pattern.singles
    start, rows, borders, strips = own.start, own.rows, own.borders, own.strips
    count, tail = uint64(len(start) - 1), _tail(pattern, x)
    for after in range(len(start) - 1, 0, -1):
        j = uint64(after - 1)
        a = x[j] - dot_strips(tail, 0, values, borders[j], strips)
        for k in range(uint64(start[j]), uint64(start[uint64(after)])):
            a -= values[count + k] * x[rows[k]]
        x[j] = a * values[j]


@kernel
def transpose_singles(pattern: Pattern, values: Floats, x: Floats) -> None:
    own, tail = pattern.singles, _tail(pattern, x)
    for j in own.every:
        total = x[j] / values[j] + dot_strips(tail, 0, values, own.borders[j], own.strips)
        for k in range(own.start[j], own.start[j + 1]):
            total += values[len(own.every) + k] * x[own.rows[k]]
        x[j] = total


@kernel
def _tail(pattern: Pattern, x: Floats) -> Floats:
    """x's part in the border, padded to whole strips."""
    tail = np.zeros(pattern.singles.strips * STRIP)
    for t in range(pattern.border):
        tail[t] = x[len(pattern.singles.borders) + t]
    return tail
