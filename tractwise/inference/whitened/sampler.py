"""The default sampler from start to finish: warm up, then sample until the diagnostics pass."""

from concurrent.futures import Executor

import numpy as np

from tractwise.arrays import Floats
from tractwise.diagnostics.convergence import LEAST_ESS, has_converged
from tractwise.inference.chains import Run
from tractwise.inference.latent import LatentModel
from tractwise.inference.likelihoods import compiled
from tractwise.inference.sampling import Bar, Draws, Settings, workers
from tractwise.inference.target import Layout
from tractwise.inference.whitened.chains import Chains
from tractwise.inference.whitened.start import first_tuning
from tractwise.inference.whitened.transition import STATISTICS, Tuning
from tractwise.inference.whitened.warmup import retune, scatter, thetas, warm_up

POOLED_WARM_UP = 1200  # iterations, shared among the chains
_LEAST_WARM_UP = 150


def sample(model: LatentModel, settings: Settings, bar: Bar) -> Draws:
    tune = max(POOLED_WARM_UP // settings.chains, _LEAST_WARM_UP) if settings.tune is None else settings.tune
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
    with workers(settings.executor, settings.chains) as executor:
        layout = Layout(model)
        chains, tuning = prepare(layout, rngs, tune, executor, bar)
        bar.phase("Sampling", settings.chains * settings.draws)
        run, thin = chains.run(tuning, settings.draws), 1
        can_pass = settings.chains * settings.draws >= 1.5 * LEAST_ESS
        while can_pass and 2 * thin * settings.draws <= settings.max_iterations:
            if has_converged(layout.scalars(run.kept).values()):
                break
            bar.phase("Sampling further", settings.chains * settings.draws * thin)
            thin *= 2
            tuning = retune(layout, tuning, run, thetas(layout, run))
            _double(run, chains.run(tuning, settings.draws // 2, thin))
    statistics = dict(zip(STATISTICS, np.moveaxis(run.statistics, -1, 0), strict=True))
    return Draws(layout.variables(run.kept), statistics, tune, thin)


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


def _double(run: Run, more: Run) -> None:
    """Keep every second draw of `run`, its last among them, and append `more`. Memory stays the same."""
    pairs: list[tuple[Floats, Floats]] = [(run.kept, more.kept), (run.statistics, more.statistics)]
    for old, new in pairs:
        for chain, addition in zip(old, new, strict=True):
            chain[:] = np.concatenate([chain[(len(chain) - 1) % 2 :: 2], addition])
