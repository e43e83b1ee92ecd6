"""Each row's eta when its own effects are let go: normal, given the rest of a draw and the other rows' outcomes.

A row has one direction for each variable of each effect: its loadings, projected so as to keep the constraints. Along
those directions the prior is exactly normal. Any other rows that they move enter to second order, by their slopes in
the draw and their mean curvatures. That is exact if there are no such rows, or if the family is normal.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Flags, Floats, Integers
from tractwise.inference.latent import Block

type Pairs[T] = dict[tuple[int, int], T]  # of directions, the first not after the second

_ROWS = 2**12  # at a time, where each may meet every constraint


class Direction(NamedTuple):
    """For each row, a move of one block's u."""

    block: Block
    moves: sp.csr_array  # before the projection

    def projected(self, vectors: Floats) -> Floats:
        """The products of each row's move with these columns."""
        constraints = self.block.constraints
        return self.moves @ (vectors - constraints.T @ (constraints @ vectors) if constraints.shape[0] else vectors)


class OwnEffects:
    """For these `rows` of the `blocks`. Draws are rows of the arguments and of the results."""

    def __init__(self, blocks: Sequence[Block], rows: Integers) -> None:
        self._blocks, self._rows = blocks, rows
        self._directions = [Direction(block, moves) for block in blocks for moves in _moves(block, rows)]
        self._pairs = [(j, k) for k in range(len(self._directions)) for j in range(k + 1)]
        self._reaches = [  # how far each move takes its own row's eta
            _forms(own, sp.eye_array(own.moves.shape[1], format="csr"), own._replace(moves=own.block.loadings[rows]))
            for own in self._directions
        ]

    def moves_others(self, informative: Flags) -> bool:
        """Whether a row's moves reach any other of the informative rows."""
        curvatures = self.of_others(informative.astype(float))
        return any((curvatures[k, k] > 1e-10 * reach**2 + 1e-14).any() for k, reach in enumerate(self._reaches))

    def of_others(self, curvatures: Floats) -> Pairs[Floats]:
        """What the other rows add to the precision of a row's moves, given every row's curvature in eta."""
        found = {}
        for j, k in self._pairs:
            first, second = self._directions[j], self._directions[k]
            between = sp.csr_array(first.block.loadings.T @ sp.diags_array(curvatures) @ second.block.loadings)
            found[j, k] = _forms(first, between, second) - curvatures[self._rows] * self._reaches[j] * self._reaches[k]
        return found

    def in_eta(self, draws: Mapping[str, Floats]) -> Floats:
        """What the effects add to every row."""
        return np.add.reduce([block.loadings @ _columns(block, draws) for block in self._blocks]).T

    def moments(
        self, draws: Mapping[str, Floats], slopes: Floats | None = None, others: Pairs[Floats] | None = None
    ) -> tuple[Floats, Floats]:
        """How far each row's eta is expected to move from the draw, and its variance.

        `slopes` are those of every row's log likelihood in eta, and `others` is as `of_others` gives it.
        """
        pulls, weights = list[Any](), list[Floats]()
        for block in self._blocks:
            values = block.weights(*(draws[name] for name in block.parameters))
            own = np.hstack([np.broadcast_to(value, (len(draws[block.variables[0]]), 1)) for value in values])
            pull = -sum(part * weight for part, weight in zip(_products(block, draws), own.T, strict=True))
            pulls += [pull if slopes is None else pull + block.loadings.T @ slopes.T] * len(block.variables)
            weights += [own] * len(block.variables)
        pulls = [direction.projected(pull).T for direction, pull in zip(self._directions, pulls, strict=True)]
        if slopes is not None:
            pulls = [pull - slopes[:, self._rows] * reach for pull, reach in zip(pulls, self._reaches, strict=True)]
        precision = {pair: others[pair] if others else np.zeros(1) for pair in self._pairs}
        for pair, by_part in self._of_priors.items():
            precision[pair] = precision[pair] + weights[pair[0]] @ by_part
        return _eliminate(precision, list(self._reaches), pulls)

    @cached_property
    def _of_priors(self) -> Pairs[Floats]:
        """The precision of the moves, by part and row."""
        found = {}
        for j, k in self._pairs:
            first, second = self._directions[j], self._directions[k]
            if first.block is second.block:
                found[j, k] = np.array([_forms(first, part, second) for part in _entries(first.block)])
        return found


def _moves(block: Block, rows: Integers) -> list[sp.csr_array]:
    """The rows load on the first variable. The others move at the same levels."""
    own, levels = block.loadings[rows], block.loadings.shape[1] // len(block.variables)
    starts = range(0, own.shape[1], levels)
    return [sp.csr_array((own.data, own.indices + start, own.indptr), shape=own.shape) for start in starts]


def _columns(block: Block, draws: Mapping[str, Floats]) -> Floats:
    return np.ascontiguousarray(np.hstack([draws[name] for name in block.variables]).T, float)


def _products(block: Block, draws: Mapping[str, Floats]) -> list[Floats]:
    """Each part of the precision times u. With dense weights the parts are the terms of D (I - rho W)^order."""
    u, order = _columns(block, draws), len(block.parts) - 1
    if not block.dense:
        return [part @ u for part in block.parts]
    powers, degree = [block.dense.degree[:, None] * u], block.dense.degree[:, None]
    while len(powers) <= order:
        powers.append(block.dense.matrix @ (powers[-1] / degree))
    return [math.comb(order, power) * (-1) ** power * term for power, term in enumerate(powers)]


def _entries(block: Block) -> Sequence[sp.csr_array]:
    """The parts. With dense weights a row has one level, so their diagonals will do."""
    if not (dense := block.dense):
        return block.parts
    echo = np.einsum("ij,ij,j->i", dense.matrix, dense.matrix, 1 / dense.degree)
    return [sp.diags_array(own, format="csr") for own in (dense.degree, 0 * echo, echo)[: len(block.parts)]]


def _forms(first: Direction, matrix: sp.csr_array, second: Direction) -> Floats:
    """By row, its first move times the matrix times its second. The projected moves are dense, and never formed."""
    if matrix.shape[0] < matrix.shape[1]:  # a fine level meets few coarse ones, but a coarse one meets many
        return _forms(second, sp.csr_array(matrix.T), first)
    left, right = (sp.csr_array(own.block.constraints.T) for own in (first, second))
    after, before = matrix @ right, sp.csr_array(matrix.T @ left)
    both, found = sp.csr_array(left.T @ after), []
    for start in range(0, first.moves.shape[0], _ROWS):
        a, b = first.moves[start : start + _ROWS], second.moves[start : start + _ROWS]
        a_lost, b_lost = a @ left, b @ right
        terms = (a @ matrix, b), (a_lost @ both - a @ after, b_lost), (-b @ before, a_lost)
        found.append(sum(x.multiply(y).sum(1) for x, y in terms))
    return np.concatenate(found)


def _eliminate(precision: Pairs[Floats], reaches: list[Floats], pulls: list[Floats]) -> tuple[Floats, Floats]:
    """r' P^-1 p and r' P^-1 r, by Gaussian elimination in every draw and row at once. A null move is passed over."""
    shift, variance = np.zeros(pulls[0].shape), np.zeros(pulls[0].shape)
    for j in range(len(pulls)):
        inverse = 1 / np.where(precision[j, j] > 0, precision[j, j], np.inf)
        shift += reaches[j] * inverse * pulls[j]
        variance += reaches[j] ** 2 * inverse
        for k in range(j + 1, len(pulls)):
            factor = precision[j, k] * inverse
            reaches[k], pulls[k] = reaches[k] - factor * reaches[j], pulls[k] - factor * pulls[j]
            for later in range(k, len(pulls)):
                precision[k, later] = precision[k, later] - factor * precision[j, later]
    return shift, variance
