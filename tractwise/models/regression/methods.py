"""The methods of `Regression.fit`: one function each, and the table of them."""

import functools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from tractwise.errors import InputError, check_option
from tractwise.inference import nuts
from tractwise.inference.lag import sampler as lag_sampler
from tractwise.inference.sampling import Bar, Settings
from tractwise.inference.slice import sampler as slice_sampler
from tractwise.inference.whitened import sampler
from tractwise.models.common.added_terms import additions
from tractwise.models.common.model import Graph, Method, refuse_misplaced
from tractwise.models.regression.block_sampling import Sampler, combined, fit_blocks
from tractwise.models.regression.fits.blocks import BlockFit, BlockRun
from tractwise.models.regression.fits.lag import LikelihoodLagFit, SampledLagFit
from tractwise.models.regression.fits.likelihood import LikelihoodFit
from tractwise.models.regression.fits.sampled import SampledFit
from tractwise.models.regression.fits.space_time import SpaceTimeFit
from tractwise.models.regression.slice_start import starting_values
from tractwise.models.regression.spec.checks import refuse_extensions
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.stepwise import checked_level, select_terms

_ONE_GRAPH = threading.Lock()  # cross-validation fits on threads, and graphs compile one at a time
_LAG_FITS = {"mcmc": SampledLagFit, "nuts": SampledLagFit, "ml": LikelihoodLagFit}
_GENERAL = ("mcmc", "nuts")  # the methods that fit any model
_SELECTIONS = {"backward": "backward elimination at p above", "forward": "forward selection at p below"}


def checked_method(name: str, given: dict[str, Any], spec: Specification) -> tuple[Method, dict[str, Any]]:
    """The method of this name, if it takes the options that were given, and its own ones with their defaults."""
    check_option("method", name, METHODS)
    method, asked = METHODS[name], f"method={name!r}"
    if spec.lags_outcome and name not in _LAG_FITS:
        raise InputError(f"{asked} cannot fit spatial='lag'. Use one of {', '.join(map(repr, _LAG_FITS))}.")
    if name not in _GENERAL:
        refuse_extensions(spec, asked)
    allowed, defaults = method.options, method.defaults
    if "block_method" in defaults:
        check_option("block_method", within := (defaults | given)["block_method"], _BLOCK_SAMPLERS)
        allowed, defaults = allowed + METHODS[within].options, defaults | METHODS[within].defaults
        asked = f"block_method={within!r}"
    refuse_misplaced(given, allowed, asked, METHODS)
    return method, {option: given.get(option, default) for option, default in defaults.items()}


def fit_class(name: str, spec: Specification) -> Any:
    if spec.inputs.calendar and METHODS[name].fit_class is SampledFit:
        return SpaceTimeFit
    return _LAG_FITS[name] if spec.lags_outcome else METHODS[name].fit_class


def _default_sampler(spec: Specification, graph: Graph, settings: Settings, bar: Bar) -> SampledFit:
    if spec.lag and not lag_sampler.takes(spec.latent):
        with _ONE_GRAPH:
            return _nuts(spec, graph, replace(settings, executor=None), bar)
    if spec.lag:
        draws = lag_sampler.sample(spec.lag, spec.latent, spec.lag_shift, settings, bar)
    else:
        draws = sampler.sample(spec.latent, settings, bar)
    return fit_class("mcmc", spec)._from_draws(spec, "mcmc", settings.seed, draws, [])


def _nuts(spec: Specification, graph: Graph, settings: Settings, bar: Bar) -> SampledFit:
    start = {parameter.name: parameter.start for parameter in spec.latent.parameters}
    draws = nuts.sample(graph().frozen(), start, settings, bar)
    return fit_class("nuts", spec)._from_draws(spec, "nuts", settings.seed, draws, additions(graph()))


def _slice(
    spec: Specification,
    graph: Graph,
    settings: Settings,
    bar: Bar,
    *,
    iterations: int | None = None,
    burn_in: int | None = None,
    start: Any = None,
) -> SampledFit:
    draws = _slice_sampler(spec, iterations, burn_in, start)(spec.latent, settings, bar)
    return fit_class("slice", spec)._from_draws(spec, "slice", settings.seed, draws, [])


def _slice_sampler(
    spec: Specification, iterations: int | None = None, burn_in: int | None = None, start: Any = None
) -> Sampler:
    plan = slice_sampler.Plan.checked(iterations, burn_in, starting_values(spec, start))
    return functools.partial(slice_sampler.sample, plan=plan)


def _block(
    spec: Specification,
    graph: Graph,
    settings: Settings,
    bar: Bar,
    *,
    blocks: int = 25,
    block_size: int = 400,
    block_shape: str = "random",
    block_method: str = "mcmc",
    **within: Any,
) -> BlockFit:
    if spec.inputs.row_keys:
        option = "time" if spec.inputs.calendar else "strata"
        raise InputError(f"method='block' cannot fit {option}=. Use method='mcmc'.")
    chosen = _BLOCK_SAMPLERS[block_method](spec, **within)
    fitted = fit_blocks(spec, chosen, settings, bar, blocks, block_size, block_shape)
    run = BlockRun(settings.seed, int(block_size), block_shape, block_method, fitted[0].draws.tune)
    return combined(spec, fitted, run, interrupted=len(fitted) < blocks)


def _maximum_likelihood(
    spec: Specification,
    graph: Graph,
    settings: Settings,
    bar: Bar,
    *,
    select: str | None = None,
    p_to_remove: float | None = None,
    p_to_enter: float | None = None,
) -> LikelihoodFit:
    if spec.spatial or not spec.family.has_maximum:
        random_part = "spatial" if spec.spatial else "the independent error"
        raise InputError(f"method='ml' cannot fit a {spec.title}. Use method='mcmc', or leave out {random_part}.")
    level = checked_level(select, {"p_to_remove": p_to_remove, "p_to_enter": p_to_enter})
    spec, steps = select_terms(spec, select, level)
    selection = select and f"{_SELECTIONS[select]} {level:g}"
    return fit_class("ml", spec)(spec, spec.maximise(), steps, selection)


_BLOCK_SAMPLERS: dict[str, Callable[..., Sampler]] = {"mcmc": lambda _: sampler.sample, "slice": _slice_sampler}
METHODS = {
    "mcmc": Method(_default_sampler, SampledFit, ("tune", "max_iterations", "ess")),
    "nuts": Method(_nuts, SampledFit, ("tune", "max_iterations"), reads_graph=True),
    "slice": Method(_slice, SampledFit),
    "block": Method(_block, BlockFit),
    "ml": Method(_maximum_likelihood, LikelihoodFit, samples=False),
}
