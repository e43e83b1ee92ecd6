"""NUTS on a PyMC graph, by nutpie."""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from tractwise.errors import InputError
from tractwise.inference.interrupts import GLANCE, finish, heed, postponed, usable
from tractwise.inference.sampling import Bar, Draws, Settings
from tractwise.linalg.threads import cores

_TUNE, _TARGET_ACCEPT = 1000, 0.9


def sample(graph: Any, start: Mapping[str, Any], settings: Settings, bar: Bar) -> Draws:
    import nutpie

    if settings.executor is not None:
        raise InputError("method='nuts' runs on nutpie's own threads and takes no executor.")
    bar.phase("Compiling the graph")
    compiled = nutpie.compile_pymc_model(graph, initial_points=dict(start))
    tune = _TUNE if settings.tune is None else settings.tune
    bar.phase("Sampling", settings.chains * (tune + settings.draws))
    running = nutpie.sample(
        compiled,
        draws=settings.draws,
        tune=tune,
        chains=settings.chains,
        cores=min(cores(), settings.chains),
        seed=int(np.random.default_rng(settings.seed).integers(2**63)),
        target_accept=_TARGET_ACCEPT,
        save_warmup=False,
        blocking=False,  # or nutpie would pad an interrupted run with NaN and return it as whole
        progress_bar=False,
        progress_callback=lambda chains: bar.reach(sum(chain.finished_draws for chain in chains)),
    )
    try:
        trace, interrupted = _awaited(running), False
    except KeyboardInterrupt:
        trace, interrupted = _salvaged(running), True
    names = [variable.name for variable in (*graph.free_RVs, *graph.deterministics)]
    statistics = {
        name: values.to_numpy()
        for name, values in trace["sample_stats"].items()
        if values.dtype != object and values.ndim == 2
    }
    variables = {name: trace["posterior"][name].to_numpy() for name in names}
    return Draws(variables, statistics, tune, 1, interrupted, asked_ess=settings.ess)


def _awaited(running: Any) -> Any:
    while True:
        with postponed(), contextlib.suppress(TimeoutError):  # the last wait also gathers the draws, and only once
            trace = running.wait(timeout=GLANCE)
            finish()
            return trace
        heed()


def _salvaged(running: Any) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):  # ArviZ queries more chains than draws
            trace = running.abort()
        lengths = trace["sample_stats"]["logp"].count("draw").to_numpy()
    except (KeyError, ValueError, RuntimeError):  # it has no trace before the first draw
        raise KeyboardInterrupt from None
    chains, rows = usable(lengths)
    return trace.isel(chain=chains, draw=slice(rows))
