"""The default sampler from start to finish: warm up, then sample until the diagnostics pass."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from tractwise.diagnostics.convergence import LEAST_ESS, has_converged, unmixed
from tractwise.inference.chains import Trace
from tractwise.inference.interrupts import finish
from tractwise.inference.latent import LatentModel
from tractwise.inference.layout import Layout
from tractwise.inference.likelihoods import compiled
from tractwise.inference.sampling import Bar, Draws, Settings, workers
from tractwise.inference.whitened.chains import Chains
from tractwise.inference.whitened.choice import opening, second_thoughts
from tractwise.inference.whitened.start import first_tuning
from tractwise.inference.whitened.transition import STATISTICS, Tuning
from tractwise.inference.whitened.warmup import retune, scatter, warm_up

POOLED_WARM_UP = 1200  # iterations, shared among the chains
_LEAST_WARM_UP = 150
_MOST_VALUES, _MOST_IN_TIME = 125_000, 31_250  # for each of the draws asked for: by default 2 GB, and 0.5 GB
_FEWEST_KEPT = 250  # draws of a chain


def sample(model: LatentModel, settings: Settings, bar: Bar) -> Draws:
    tune = max(POOLED_WARM_UP // settings.chains, _LEAST_WARM_UP) if settings.tune is None else settings.tune
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
    with workers(settings.executor, settings.chains) as executor:
        chains, tuning = prepare(Layout(model), rngs, tune, executor, bar)
        layout, thin = chains.layout, thinning(model, settings.draws)
        settings = replace(settings, draws=settings.draws // thin)
        bar.phase("Sampling", settings.chains * settings.draws * thin)
        trace, interrupted = chains.empty(settings.draws, thin), False
        try:
            chains.fill(tuning, trace)
            while _should_go_on(chains, trace, settings):
                bar.phase("Sampling further", settings.chains * settings.draws * trace.thin)
                tuning = retune(
                    layout, tuning, trace.run, chains.scalars(trace.run)[..., model.X.shape[1] :].astype(float)
                )
                chains.fill(tuning, trace := trace.halved())
        except KeyboardInterrupt:
            trace, interrupted = trace.salvaged(), True
    statistics = {name: trace.run.statistics[..., k] for k, name in enumerate(STATISTICS)}
    every = layout.named(chains.scalars(trace.run)) if thin > 1 else None
    return Draws(
        layout.variables(trace.run.kept), statistics, tune, trace.thin, interrupted, every, _unmixed(layout, trace)
    )


def thinning(model: LatentModel, draws: int) -> int:
    """Of how many draws one is kept."""
    values = sum(len(block.by_id) for block in model.blocks) + len(model.X) * model.has_noise
    most = _MOST_IN_TIME if any(block.grid for block in model.blocks) else _MOST_VALUES
    return max(min(-(-values // most), draws // _FEWEST_KEPT), 1)


def prepare(
    layout: Layout, rngs: list[np.random.Generator], tune: int, executor: Executor, bar: Bar
) -> tuple[Chains, Tuning]:
    """Warmed-up chains, one for each generator, and their tuning. They may have another layout."""
    layout.refuse_bounded_coefficients()
    likelihood = compiled(layout.model.likelihood)

    def warmed(layout: Layout, tuning: Tuning) -> tuple[Chains, Tuning]:
        states = [scatter(likelihood, layout.target, tuning, rng) for rng in rngs]
        bar.phase("Warming up", len(rngs) * tune)
        tuning, acceptance = warm_up(chains := Chains(layout, states, executor, bar.advance), tuning, tune)
        better = second_thoughts(layout, acceptance)
        return warmed(better, first_tuning(likelihood, better)) if better else (chains, tuning)

    return warmed(*opening(likelihood, layout))


def _should_go_on(chains: Chains, trace: Trace, settings: Settings) -> bool:
    can_pass = chains.scalars(trace.run)[..., 0].size >= 1.5 * LEAST_ESS
    has_room = 2 * trace.thin * settings.draws <= settings.max_iterations
    finish()  # a Ctrl-C during the diagnostics must not spoil a run that passes them
    scalars = chains.layout.named(chains.scalars(trace.run)).values()
    goes_on = can_pass and has_room and (not has_converged(scalars) or _unmixed(chains.layout, trace) > 0)
    finish(not goes_on)
    return goes_on


def _unmixed(layout: Layout, trace: Trace) -> int:
    """A factor by modes can fail one area's cells, as in a local outbreak, while all else mixes well."""
    return unmixed(trace.run.kept[..., : layout.target.effects]) if layout.by_modes else 0
