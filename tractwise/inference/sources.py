"""What a layout works out from a model once, whatever order its factor then takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.inference.latent import Block, LatentModel, Role
from tractwise.inference.traced import Program, Recorder


class Sources(NamedTuple):
    """What every arrangement is made from. The effects are in the order `by_id`, and the rows in the model's."""

    by_id: Integers
    squares: list[sp.csr_array]  # the parts of the prior's precision
    pulls: sp.csr_array  # part by entry of x
    warped: Floats
    level: Floats
    slots: Integers
    loadings: Floats
    columns: Floats
    kind: Integers
    tabled: int
    coefficient_priors: Floats
    program: Program


def warped_and_level(slots: Integers, loadings: Floats, columns: Floats, sums: sp.csr_array) -> tuple[Floats, Floats]:
    """A frame bends the finest of the effects that enter eta as they are, and that no constraint holds."""
    size, bound = sums.shape[1], np.unique(sums.indices)
    plain = [np.unique(slot) for slot, loading in zip(slots, loadings, strict=True) if (loading == 1).all()]
    warped = np.zeros(size + columns.shape[1])
    warped[max((own for own in plain if not np.isin(own, bound).any()), key=len, default=[])] = 1
    return warped, (1 - warped) * np.append(np.bincount(slots.ravel(), loadings.ravel(), size), columns.sum(0)) / len(
        columns
    )


def own_order(block: Block) -> Integers:
    """Its order that does not depend on the data's. What is on a grid stays by period, with the areas in that order."""
    if not (grid := block.grid):
        return block.by_id
    areas = block.by_id[block.by_id < grid.width]
    return np.append(areas + np.arange(0, grid.size, grid.width)[:, None], block.by_id[block.by_id >= grid.size])


def has_modes(blocks: Sequence[Block]) -> bool:
    """Whether an effect ties cells to each other. Independent cells cost a whole factor little."""
    by_cell = (part for block in blocks if block.grid and block.grid.width > 1 for part in block.parts)
    return any(sp.triu(part, 1).count_nonzero() for part in by_cell) and not any(block.dense for block in blocks)


def program(model: LatentModel, constants: Sequence[float]) -> Program:
    """`constants` are the parts' quadratic forms at x = 0."""
    recorder = Recorder(len(model.parameters))
    named = {own.name: value for own, value in zip(model.parameters, recorder.parameters, strict=True)}
    by_role = {own.role: named[own.name] for own in model.parameters}
    noise, of_dense, weights = by_role.get(Role.NOISE, 1.0), [0.0, 1.0], list[Any]()
    free, log_determinant = len(model.X) * model.has_noise, -2.0 * len(model.X) * recorder.log(noise)
    for block in model.blocks:
        values: list[Any] = [named[name] for name in block.parameters]
        weights += block.weights(*values)
        free += len(block.by_id) - block.constraints.shape[0]
        log_determinant += block.log_determinant(recorder, *values)
        of_dense = values if block.dense else of_dense
    log_determinant -= sum(weight * constant for weight, constant in zip(weights, constants, strict=True) if constant)
    of_rows = by_role.get(Role.DISPERSION, 1.0), noise, by_role.get(Role.ZEROS, 0.0)
    return recorder.program([*of_dense, *of_rows, (log_determinant - free * np.log(2 * np.pi)) / 2, *weights])
