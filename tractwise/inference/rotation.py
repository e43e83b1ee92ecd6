"""The change from effects by period to their cosine modes in time, in which a frame's factor may be held.

With no `spans` nothing is rotated: the factor's order is x's own, and its precision is that of the exact quadratic.
"""

from dataclasses import dataclass

import numpy as np

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import kernel
from tractwise.linalg.records import Record


@dataclass(frozen=True, eq=False)
class Rotation(Record):
    basis: Floats  # mode by period
    inverse: Floats  # its transpose
    spans: Integers  # the start and the width of each stretch of x that is by period
    source: Integers  # for each of the factor's columns, its place in x once that is rotated
    area: Integers  # of each row


_EMPTY, _NOWHERE = np.zeros((0, 0)), np.zeros(0, np.uint32)
NO_ROTATION = Rotation(_EMPTY, _EMPTY, np.zeros((0, 2), np.int64), _NOWHERE, _NOWHERE)


@kernel
def to_periods(rotation: Rotation, by_mode: Floats, size: int) -> Floats:
    """x, from a vector in the factor's order."""
    if len(rotation.spans) == 0:
        return by_mode
    rotated = np.zeros(size)
    for i in range(len(rotation.source)):
        rotated[rotation.source[i]] = by_mode[i]
    return _turned(rotation, rotation.inverse, rotated)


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
