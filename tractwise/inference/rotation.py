"""The change from effects by period to their cosine modes in time, in which a frame's factor may be held.

With no `spans` nothing is rotated: the factor's order is x's own, and its precision is that of the exact quadratic.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import inlined, kernel


class Rotation(NamedTuple):
    basis: Floats = np.zeros((0, 0))  # mode by period
    spans: Integers = np.zeros((0, 2), np.int64)  # the start and the width of each stretch of x that is by period
    source: Integers = np.zeros(0, np.uint32)  # for each of the factor's columns, its place in x once that is rotated
    area: Integers = np.zeros(0, np.uint32)  # of each row
    # The rows of the prior's exact precision, by period. Its values are the last of the factor's storage.
    start: Integers = np.zeros(1, np.uint32)
    column: Integers = np.zeros(0, np.uint32)


@kernel
def to_periods(rotation: Rotation, by_mode: Floats, size: int) -> Floats:
    """x, from a vector in the factor's order."""
    if len(rotation.spans) == 0:
        return by_mode
    rotated = np.zeros(size)
    for i in range(len(rotation.source)):
        rotated[rotation.source[i]] = by_mode[i]
    return _turned(rotation, np.ascontiguousarray(rotation.basis.T), rotated)


@kernel
def to_modes(rotation: Rotation, x: Floats, length: int) -> Floats:
    """The transpose of `to_periods`, with zeros up to `length`."""
    if len(rotation.spans) == 0:
        return x
    rotated, by_mode = _turned(rotation, rotation.basis, x), np.zeros(length)
    for i in range(len(rotation.source)):
        by_mode[i] = rotated[rotation.source[i]]
    return by_mode


@kernel
def _turned(rotation: Rotation, basis: Floats, x: Floats) -> Floats:
    out = x.copy()
    for k in range(len(rotation.spans)):
        start, shape = rotation.spans[k, 0], (len(basis), rotation.spans[k, 1])
        stop = start + shape[0] * shape[1]
        np.dot(basis, x[start:stop].reshape(shape), out[start:stop].reshape(shape))
    return out


@kernel
def prior_times(rotation: Rotation, factor: Floats, x: Floats) -> Floats:
    """The prior's precision times x."""
    out, values = np.empty(len(rotation.start) - 1), factor[len(factor) - len(rotation.column) :]
    for i in range(len(out)):
        out[i] = _row_times(values, rotation.column, uint64(rotation.start[i]), uint64(rotation.start[i + 1]), x)
    return out


@inlined
def _row_times(values: Floats, column: Integers, first: int, last: int, x: Floats) -> float:
    # Two sums by hand: a row is too short for the compiler's gathers to pay.
    even, odd, k = 0.0, 0.0, first
    while k + uint64(1) < last:
        even += values[k] * x[column[k]]
        odd += values[k + uint64(1)] * x[column[k + uint64(1)]]
        k += uint64(2)
    return even + odd + (values[k] * x[column[k]] if k < last else 0.0)
