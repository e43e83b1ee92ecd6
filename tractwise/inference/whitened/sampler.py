"""The default sampler from start to finish: warm up, then sample until the diagnostics pass."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.diagnostics.convergence import unmixed
from tractwise.inference.interrupts import finish
from tractwise.inference.latent import LatentModel
from tractwise.inference.layout import Layout
from tractwise.inference.sampling import Bar, Draws, Settings, workers
from tractwise.inference.whitened.chains import Chains
from tractwise.inference.whitened.choice import opening, second_thoughts
from tractwise.inference.whitened.start import Search
from tractwise.inference.whitened.transition import STATISTICS, Tuning
from tractwise.inference.whitened.warmup import first_tuning, retune, scatter, warm_up

POOLED_WARM_UP = 1200  # iterations at the most, shared among the chains
_LEAST_WARM_UP = 150
_MOST_VALUES, _MOST_IN_TIME = 62_500, 31_250  # for each of the draws asked for: by default 1 GB, and 0.5 GB
_USUAL_DRAWS, _FEWEST_KEPT = 1000, 250  # of a chain
_MOST_STRANDS, _SHORTEST_STRAND = 8, 20
_FLUENT = 0.55  # the acceptance of both moves, above which a chain forgets its past in a few iterations


type Named = dict[str, Floats]


class Warmed(NamedTuple):
    chains: Chains
    search: Search
    tuning: Tuning
    rates: Floats  # of acceptance
    iterations: int  # of each chain


def sample(model: LatentModel, settings: Settings, bar: Bar, judged: Callable[[Named], Named] = dict) -> Draws:
    """`judged` turns the coefficients and parameters into those that the verdict will be about."""
    most = max(POOLED_WARM_UP // settings.chains, _LEAST_WARM_UP) if settings.tune is None else settings.tune
    rngs, thin = np.random.default_rng(settings.seed).spawn(settings.chains), thinning(model, settings)
    with workers(settings.executor, settings.chains * _MOST_STRANDS) as executor:
        warmed = prepare(Layout(model), rngs, most, executor, bar, may_stop=settings.tune is None)
        chains, tuning, layout, rows = warmed.chains, warmed.tuning, warmed.search.layout, settings.draws // thin
        strands = (
            _strands(rows, settings.first_draws // thin) if layout.is_large and warmed.rates.min() > _FLUENT else 1
        )
        chains.fork(tuning, strands)
        trace, interrupted, count = chains.empty(rows // strands, thin), False, 0
        goal, phase = min(-(-settings.first_draws // (thin * strands)), rows // strands), "Sampling"
        try:
            while True:
                bar.phase(phase, int(np.sum(goal - trace.filled)) * trace.thin)
                chains.fill(tuning, done := trace.first(goal))
                scalars = chains.scalars(done.run).reshape(settings.chains, -1, chains.width)
                finish()  # a Ctrl-C during the diagnostics must not spoil a run that passes them
                # A factor by modes can fail one area's cells, as in a local outbreak, while all else mixes well.
                count = unmixed(done.run.kept[..., : layout.target.effects]) if layout.by_modes else 0
                growth = settings.growth(judged(layout.named(scalars)).values(), count > 0)
                is_full = goal == rows // strands
                if growth == 1 or (is_full and 2 * trace.thin * rows > settings.max_iterations):
                    break
                finish(False)
                if is_full or growth >= 2:
                    thetas = scalars[..., model.X.shape[1] :].astype(float)
                    tuning = retune(chains, warmed.search, tuning, done.run.statistics, thetas)
                trace, phase = trace.halved() if is_full else trace, "Sampling further"
                goal = min(int(np.ceil(goal * growth)), rows // strands)
        except KeyboardInterrupt:
            trace, interrupted, count = trace.salvaged(), True, 0
        else:
            trace = done.joined(settings.chains)
    statistics = {name: trace.run.statistics[..., k] for k, name in enumerate(STATISTICS)}
    every = layout.named(chains.scalars(trace.run)) if thin > 1 else None
    variables = layout.variables(trace.run.kept)
    return Draws(variables, statistics, warmed.iterations, trace.thin, interrupted, every, count, settings.ess)


def thinning(model: LatentModel, settings: Settings) -> int:
    """Of how many draws one is kept. More `draws` raise the budget, unless there is an `ess`."""
    values = sum(len(block.by_id) for block in model.blocks) + len(model.X) * model.has_noise
    in_time, share = any(block.grid for block in model.blocks), settings.draws / _USUAL_DRAWS
    if share > 1:
        values = math.ceil(values * share) if settings.ess else values
    elif not in_time:
        values = int(values * share)
    most = _MOST_IN_TIME if in_time else _MOST_VALUES
    return max(min(-(-values // most), settings.draws // _FEWEST_KEPT), 1)


def _strands(rows: int, first_rows: int) -> int:
    """Into how many pieces a chain's rows are cut, to run side by side. The cores play no part, so a seed holds."""
    return max(
        own
        for own in range(1, _MOST_STRANDS + 1)
        if own == 1 or (not rows % own and first_rows >= own * _SHORTEST_STRAND)
    )


def prepare(
    layout: Layout, rngs: list[np.random.Generator], tune: int, executor: Executor, bar: Bar, may_stop: bool = True
) -> Warmed:
    """Warmed-up chains, one for each generator, and their tuning. They may have another layout."""
    layout.refuse_bounded_coefficients()
    bar.phase("Finding a start")
    search = opening(layout)
    while True:
        tuning = first_tuning(search)
        chains = Chains(search.layout, [scatter(search, tuning, rng) for rng in rngs], executor, bar.advance)
        bar.phase("Warming up", len(rngs) * tune)
        tuning, rates, iterations = warm_up(chains, search, tuning, tune, may_stop)
        if not (better := second_thoughts(search.layout, rates[1] if len(search.theta) else 1.0)):
            return Warmed(chains, search, tuning, rates, iterations)
        search = better
