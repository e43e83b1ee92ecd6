"""The frame's correction for dense weights.

The sparse factor L then holds only the diagonal part of the area effects' precision. The leading modes B take
B' S B away from it, which gives L (I - G' S G) L' with G = B L^-T. Let G G' = P P' and I - P' S P = K K'. Then
T = I + G' P^-T (K^-T - I) P^-1 G has T T' = (I - G' S G)^-1, and x = L^-T T z.

For sparse weights `dense` is None, and Numba compiles all of this away.
"""

from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.target import RHO, TAU, Target
from tractwise.linalg.cholesky import backward, factorise, forward, storage, transpose_times
from tractwise.linalg.compiled import kernel
from tractwise.linalg.dense import product
from tractwise.linalg.vectors import dot

FORWARD, TRANSPOSE, INVERSE = range(3)


class Turn(NamedTuple):
    reach: Floats  # G
    gram_root: Floats  # P, as a factor
    root: Floats  # K, as a factor


@kernel
def find_turn(dense: Any, target: Target, natural: Floats, factor: Floats) -> tuple[Turn, float]:
    """T, and log|T|."""
    if dense is None:
        return Turn(np.empty((0, 0)), factor[:0], factor[:0]), 0.0
    rank, pattern, rho = len(dense.leading), target.mode_pattern, natural[RHO]
    reach, gram_root, root = _reach(dense.modes, target, factor), storage(pattern), storage(pattern)
    np.dot(reach, reach.T, gram_root[: rank * rank].reshape(rank, rank))
    factorise(pattern, gram_root)
    strengths, plain, weighted = np.empty(rank), np.zeros((rank, rank)), np.zeros((rank, rank))
    for i in range(rank):
        strengths[i] = natural[TAU] * (
            (1 - rho * dense.rest) ** target.order - (1 - rho * dense.leading[i]) ** target.order
        )
        for j in range(i + 1):
            plain[j, i] = gram_root[j * rank + i] if j < i else 1 / gram_root[j * rank + i]
            weighted[j, i] = -strengths[i] * plain[j, i]
    np.dot(weighted, plain.T, root[: rank * rank].reshape(rank, rank))
    for i in range(rank):
        root[i * rank + i] += 1
    return Turn(reach, gram_root, root), -factorise(pattern, root)


@kernel
def _reach(modes: Floats, target: Target, factor: Floats) -> Floats:
    """L^-1 on each mode. Without other effects that is quicker by hand: L is a diagonal above a few dense rows."""
    effects, terms, diagonal = target.effects, target.size - target.effects, target.predictor.diagonal
    reach, inverse, border = np.zeros((len(modes), effects + terms)), np.empty(effects), np.empty((terms, effects))
    if effects > len(target.dense_entries):
        for m in range(len(modes)):
            for i in range(effects):
                reach[m, i] = modes[m, i]
            forward(target.pattern, factor, reach[m])
        return reach
    for i in range(effects):
        inverse[i] = factor[diagonal[i]]
        for j in range(terms):
            border[j, i] = factor[target.predictor.border[i] + j]
    for m in range(len(modes)):
        row, mode = reach[m], modes[m]
        for i in range(effects):
            row[i] = mode[i] * inverse[i]
        for j in range(terms):
            total = dot(border[j], row)
            for k in range(j):
                total += factor[diagonal[effects + k] + j - k] * row[effects + k]
            row[effects + j] = -total * factor[diagonal[effects + j]]
    return reach


@kernel
def apply_turn(dense: Any, target: Target, turn: Turn, x: Floats, form: int) -> None:
    """Replace x by T x, T' x or T^-1 x."""
    if dense is None:
        return
    pattern, along = target.mode_pattern, _project(turn.reach, x)
    forward(pattern, turn.gram_root, along)
    change = along.copy()
    if form == FORWARD:
        backward(pattern, turn.root, change)
    elif form == TRANSPOSE:
        forward(pattern, turn.root, change)
    else:
        transpose_times(pattern, turn.root, change)
    for m in range(len(change)):
        change[m] -= along[m]
    backward(pattern, turn.gram_root, change)
    _add_rows(turn.reach, change, x)


@kernel
def subtract_coupling(dense: Any, target: Target, natural: Floats, x: Floats, out: Floats) -> None:
    """The exact precision less its diagonal part, times phi."""
    if dense is None:
        return
    entries, rho = target.dense_entries, natural[RHO]
    pull = x[entries]
    for _ in range(target.order):
        lagged = product(dense, pull)
        for i in range(len(pull)):
            pull[i] -= rho * lagged[i] / dense.degree[i]
    own = (1 - rho * dense.rest) ** target.order
    for i in range(len(pull)):
        out[entries[i]] -= natural[TAU] * dense.degree[i] * (pull[i] - own * x[entries[i]])


@kernel
def _project(rows: Floats, x: Floats) -> Floats:
    along = np.empty(len(rows))
    for m in range(len(rows)):
        along[m] = dot(rows[m], x)
    return along


@kernel
def _add_rows(rows: Floats, amounts: Floats, x: Floats) -> None:
    for m in range(len(rows)):
        row, amount = rows[m], amounts[m]
        for i in range(len(row)):
            x[i] += amount * row[i]
