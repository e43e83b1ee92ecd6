"""What a frame factorises. Here it is the whole precision; `cosine` has a cheaper one for space and time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Integers
from tractwise.inference.rotation import NO_ROTATION, Rotation
from tractwise.linalg.pattern import Pattern, positions
from tractwise.linalg.precision import Parts, as_parts, prepare


class Framing(NamedTuple):
    order: Integers  # of the effects in x
    pattern: Pattern
    precision: Parts
    constraints: sp.csr_array  # in the factor's order
    rotation: Rotation

    def with_pattern(self, order: Integers, pattern: Pattern) -> "Framing":
        """With the factor's sparse columns in this order, in a pattern that holds all the matrix's entries."""
        held, own, rotation = np.append(order, np.arange(len(order), pattern.first[-1])), self.precision, self.rotation
        row, column = (np.argsort(held)[index] for index in (own.row, own.column))
        part = np.repeat(np.arange(len(own.start) - 1), np.diff(own.start))
        precision = as_parts(len(own.start) - 1, part, positions(pattern, row, column), own.value, row, column)
        sums = self.constraints[:, held[: self.constraints.shape[1]]]
        if len(rotation.spans):
            return Framing(self.order, pattern, precision, sums, replace(rotation, source=rotation.source[held]))
        return Framing(self.order[order], pattern, precision, sums, rotation)


def whole(parts: Sequence[sp.csr_array], slots: Integers, terms: int, constraints: sp.csr_array) -> Framing:
    """`parts` are over the effects and so many coefficients, and `slots` holds the entries that each row takes."""
    rows = np.broadcast_to(np.arange(slots.shape[1]), slots.shape)
    taken = sp.csr_array((np.ones(slots.size), (rows.ravel(), slots.ravel())), (slots.shape[1], constraints.shape[1]))
    order, pattern, precision = prepare(parts, terms, taken.T @ taken)
    return Framing(order, pattern, precision, constraints[:, order], NO_ROTATION)
