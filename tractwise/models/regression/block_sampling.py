"""Block sampling (CrimeStat 3.3 notes, "Block Sampling Method for the MCMC"): choose the blocks, and fit each."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats
from tractwise.data.design import Design, check_identified
from tractwise.data.ids import keys
from tractwise.errors import InputError, check_option, check_whole
from tractwise.inference.latent import LatentModel
from tractwise.inference.sampling import Bar, Draws, Settings, run_tasks
from tractwise.models.common.draws import flattened
from tractwise.models.effects import effects_of
from tractwise.models.regression.fits.blocks import BlockFit, BlockRun
from tractwise.models.regression.spec.checks import check_effects
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.block_effects import block_levels, pooled
from tractwise.models.regression.summaries.posterior import area_draws, regression_tree

_FEWEST_BLOCKS = 2

type Sampler = Callable[[LatentModel, Settings, Bar], Draws]


class Block(NamedTuple):
    rows: Any  # of the data
    draws: Draws
    statistics: pd.Series
    finished: datetime
    levels: Floats  # see `block_levels`; empty without area effects


def fit_blocks(
    spec: Specification, sampler: Sampler, settings: Settings, bar: Bar, count: int, size: int, shape: str
) -> list[Block]:
    """All of them or, after Ctrl-C, those that had finished."""
    check_whole("blocks", count, _FEWEST_BLOCKS)
    check_whole("block_size", size, 10)
    check_option("block_shape", shape, _SHAPES)
    if size >= (records := len(spec.design.y)):
        raise InputError(
            f"block_size ({size:,}) must be below the number of records ({records:,}). "
            "Data this small need no blocks: use method='mcmc'."
        )
    rng, tasks = np.random.default_rng(settings.seed), []
    by_id = keys(spec.design.ids).argsort().argsort()  # so that the order of the rows does not choose the blocks
    for number in range(1, count + 1):
        members = _SHAPES[shape](spec, rng.random(records)[by_id], size)
        own = replace(settings, seed=int(rng.integers(2**62)), executor=None)
        tasks.append((_block_model(spec, members, number), np.flatnonzero(members), sampler, own))
    bar.phase("Sampling blocks", count)
    return run_tasks(_fit_block, tasks, settings.executor, bar, enough=_FEWEST_BLOCKS)


def _random(spec: Specification, uniforms: Floats, size: int) -> Flags:
    return uniforms <= size / len(uniforms)


def _compact(spec: Specification, uniforms: Floats, size: int) -> Flags:
    """The records nearest to a random one. If the weights do not reach that many, it starts again at another."""
    neighbours, members = spec.inputs.neighbours, np.zeros(len(uniforms), bool)
    if neighbours is None:
        raise InputError("block_shape='compact' needs to know which records are near each other. Pass weights=.")
    while (wanted := size - members.sum()) > 0:
        members[neighbours.nearest_first(int(np.argmin(uniforms + members)))[:wanted]] = True
    return members


_SHAPES = {"random": _random, "compact": _compact}


def _block_model(spec: Specification, members: Flags, number: int) -> Specification:
    inputs = spec.inputs.subset(members)
    try:
        check_identified(inputs.design)
        spec.family.check(inputs.design, inputs.size_column)
        check_effects(effects_of(inputs, spec.spatial_name))
        block = spec.with_inputs(inputs)
    except InputError as error:
        fault = str(error).split(". ")[0]
        raise InputError(
            f"Block {number} cannot be fitted. {fault}. Raise block_size, merge rare categories, "
            "try the other block_shape, or use method='mcmc'."
        ) from None
    # The coefficients keep the whole data's priors, so that the blocks estimate the same thing.
    return replace(block, priors=replace(block.priors, coefficients=spec.priors.coefficients))


def _fit_block(spec: Specification, rows: Floats, sampler: Sampler, settings: Settings) -> Block:
    with ThreadPoolExecutor(1) as one_core:  # the blocks are what runs in parallel
        draws = sampler(spec.latent, replace(settings, executor=one_core), Bar(shown=False))
    variables = {name: draws.variables[name] for name in ("beta", *spec.priors.parameters)}
    variables |= {"average_phi": draws.variables["phi"].mean(-1)} if spec.spatial else {}
    statistics = area_draws(spec, flattened(draws.variables)).statistics(spec)
    levels = block_levels(spec.design, draws.variables["beta"], draws.variables["phi"]) if spec.spatial else np.zeros(0)
    return Block(rows, replace(draws, variables=variables), statistics, datetime.now(UTC), levels)


def combined(spec: Specification, blocks: list[Block], run: BlockRun, interrupted: bool) -> BlockFit:
    labels = pd.Index(np.arange(1, len(blocks) + 1), name="block")
    variables, statistics = (
        {name: np.stack([group[name] for group in groups], axis=2) for name in groups[0]}
        for groups in ([block.draws.variables for block in blocks], [block.draws.statistics for block in blocks])
    )
    dimensions = {name: ["block"] for name in (*variables, *statistics)} | {"beta": ["block", "term"]}
    draws = Draws(variables, statistics, run.tune, interrupted=interrupted)
    idata = regression_tree(spec, draws, dimensions, block=labels.to_numpy())
    table = pd.DataFrame([block.statistics for block in blocks], labels)
    table = table.assign(thin=[block.draws.thin for block in blocks], finished=[block.finished for block in blocks])
    rows = [block.rows for block in blocks]
    members = pd.DataFrame({"block": np.repeat(labels, list(map(len, rows))), "row": np.concatenate(rows)})
    pool = _pool_of(spec.design, blocks, variables["beta"].mean((0, 1, 2))) if spec.spatial else None
    return BlockFit(spec, idata, table, members, run, pool)


def _pool_of(design: Design, blocks: list[Block], beta: Floats) -> Floats:
    centres = [design.X[block.rows[design.observed[block.rows]]].mean(0) for block in blocks]
    return pooled(np.concatenate([block.levels - centre @ beta for block, centre in zip(blocks, centres, strict=True)]))
