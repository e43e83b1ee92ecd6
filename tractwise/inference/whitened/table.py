"""A frame's factor and shift as a polynomial in theta, which spares a sampler nearly all its factorisations.

Any triangular matrix gives the exact posterior. Where theta's posterior is narrow, as on a large map, a polynomial
through a few true factors is as good as they are. Beyond its reach the frame is worked out in full.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from tractwise.arrays import Floats
from tractwise.linalg.compiled import kernel
from tractwise.linalg.records import Record

_REACH = 3.6  # sds of theta
_ALONG, _ACROSS = 2.2, 1.6  # sds, at which the true factors are taken
_TOGETHER = 3  # terms in one pass


@dataclass(frozen=True, eq=False)
class Table(Record):
    mean: Floats  # of theta
    whitening: Floats
    constant: Floats
    terms: np.ndarray  # in single precision: the linear ones, and then any products


NO_TABLE = Table(np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0), np.float32))


def design(size: int, degree: int) -> Floats:
    """The points that fix a polynomial, in sds. The first is the centre, and those of degree 1 start those of 2."""
    axes = np.eye(size)
    across = [_ACROSS * (one + other) for one, other in itertools.combinations(axes, 2) if degree > 1]
    return np.array([0 * axes[0], *(_ALONG * axes), *(-_ALONG * axes), *across, *(-own for own in across)])


def fitted(mean: Floats, root: Floats, degree: int, central: Floats, changes: np.ndarray) -> Table:
    """`changes` are from the `central` values, at the points of the design."""
    points = design(len(mean), degree)
    products = [points[:, i] * points[:, j] for i in range(len(mean)) for j in range(i + 1) if degree > 1]
    solution = np.linalg.pinv(np.column_stack([np.ones(len(points)), points, *products])).astype(np.float32)
    terms = np.pad(solution[1:], [(0, (1 - len(solution)) % _TOGETHER), (0, 0)]) @ changes
    return Table(mean.copy(), np.ascontiguousarray(np.linalg.inv(root)), central + solution[0] @ changes, terms)


@kernel
def weights_at(table: Table, theta: Floats) -> Floats:
    """Of the terms; none if theta is beyond the table's reach."""
    size, squares = len(table.mean), 0.0
    weights, term = np.zeros(len(table.terms) + size * size), size
    for i in range(size):
        for j in range(size):
            weights[i] += table.whitening[i, j] * (theta[j] - table.mean[j])
        squares += weights[i] ** 2
        for j in range(i + 1):
            weights[term] = weights[i] * weights[j]
            term += 1
    return weights[: len(table.terms) if squares < _REACH**2 else 0]


@kernel
def look_up(table: Table, weights: Floats, start: int | np.int64, out: Floats) -> None:
    """The values from `start` on."""
    constant = table.constant[start:]
    for k in range(0, len(weights), _TOGETHER):
        a, b, c = np.float32(weights[k]), np.float32(weights[k + 1]), np.float32(weights[k + 2])
        first, second, third = table.terms[k, start:], table.terms[k + 1, start:], table.terms[k + 2, start:]
        if k:
            for i in range(len(out)):
                out[i] += a * first[i] + b * second[i] + c * third[i]
        else:
            for i in range(len(out)):
                out[i] = constant[i] + (a * first[i] + b * second[i] + c * third[i])
