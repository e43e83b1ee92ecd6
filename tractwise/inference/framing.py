"""What a frame factorises. Here it is the whole precision; `cosine` has a cheaper one for space and time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Integers
from tractwise.inference.rotation import Rotation
from tractwise.linalg.pattern import Pattern
from tractwise.linalg.precision import Parts, prepare


class Framing(NamedTuple):
    order: Integers  # of the effects in x
    pattern: Pattern
    precision: Parts
    constraints: sp.csr_array  # in the factor's order
    rotation: Rotation


def whole(parts: Sequence[sp.csr_array], slots: Integers, terms: int, constraints: sp.csr_array) -> Framing:
    """`parts` are over the effects and so many coefficients, and `slots` holds the entries that each row takes."""
    rows = np.broadcast_to(np.arange(slots.shape[1]), slots.shape)
    taken = sp.csr_array((np.ones(slots.size), (rows.ravel(), slots.ravel())), (slots.shape[1], constraints.shape[1]))
    order, pattern, precision = prepare(parts, terms, taken.T @ taken)
    return Framing(order, pattern, precision, constraints[:, order], Rotation())
