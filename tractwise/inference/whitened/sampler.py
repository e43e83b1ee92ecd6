"""The default sampler from start to finish: warm up, then sample until the diagnostics pass."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from tractwise.diagnostics.convergence import LEAST_ESS, has_converged
from tractwise.inference.chains import Trace
from tractwise.inference.interrupts import finish
from tractwise.inference.latent import LatentModel
from tractwise.inference.layout import Layout
from tractwise.inference.likelihoods import compiled
from tractwise.inference.sampling import Bar, Draws, Settings, workers
from tractwise.inference.whitened.chains import Chains
from tractwise.inference.whitened.start import first_tuning
from tractwise.inference.whitened.transition import STATISTICS, Tuning
from tractwise.inference.whitened.warmup import retune, scatter, thetas, warm_up

POOLED_WARM_UP = 1200  # iterations, shared among the chains
_LEAST_WARM_UP = 150
_MOST_VALUES, _FEWEST_KEPT = 125_000, 250  # for each of the draws asked for: 2 GB by default; and draws of a chain


def sample(model: LatentModel, settings: Settings, bar: Bar) -> Draws:
    tune = max(POOLED_WARM_UP // settings.chains, _LEAST_WARM_UP) if settings.tune is None else settings.tune
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
    with workers(settings.executor, settings.chains) as executor:
        layout = Layout(model)
        chains, tuning = prepare(layout, rngs, tune, executor, bar)
        thin = thinning(len(chains.states[0].position), settings.draws)
        settings = replace(settings, draws=settings.draws // thin)
        bar.phase("Sampling", settings.chains * settings.draws * thin)
        trace, interrupted = chains.empty(settings.draws, thin), False
        try:
            chains.fill(tuning, trace)
            while _should_go_on(layout, trace, settings):
                bar.phase("Sampling further", settings.chains * settings.draws * trace.thin)
                tuning = retune(layout, tuning, trace.run, thetas(layout, trace.run))
                chains.fill(tuning, trace := trace.halved())
        except KeyboardInterrupt:
            trace, interrupted = trace.salvaged(), True
    statistics = dict(zip(STATISTICS, np.moveaxis(trace.run.statistics, -1, 0), strict=True))
    return Draws(layout.variables(trace.run.kept), statistics, tune, trace.thin, interrupted)


def thinning(values: int, draws: int) -> int:
    """Of how many draws one is kept, if each has so many values."""
    return max(min(-(-values // _MOST_VALUES), draws // _FEWEST_KEPT), 1)


def prepare(
    layout: Layout, rngs: list[np.random.Generator], tune: int, executor: Executor, bar: Bar
) -> tuple[Chains, Tuning]:
    """Warmed-up chains, one for each generator, and their tuning."""
    layout.refuse_bounded_coefficients()
    likelihood = compiled(layout.model.likelihood)
    tuning = first_tuning(likelihood, layout)
    chains = Chains(layout, [scatter(likelihood, layout.target, tuning, rng) for rng in rngs], executor, bar.advance)
    bar.phase("Warming up", len(rngs) * tune)
    return chains, warm_up(chains, tuning, tune)


def _should_go_on(layout: Layout, trace: Trace, settings: Settings) -> bool:
    can_pass = settings.chains * settings.draws >= 1.5 * LEAST_ESS
    has_room = 2 * trace.thin * settings.draws <= settings.max_iterations
    finish()  # a Ctrl-C during the diagnostics must not spoil a run that passes them
    goes_on = can_pass and has_room and not has_converged(layout.scalars(trace.run.kept).values())
    finish(not goes_on)
    return goes_on
