"""The methods of `Regression.fit`: one function each, and the table of them."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from tractwise.errors import InputError, check_option
from tractwise.inference import nuts, recognition
from tractwise.inference.latent import LatentModel
from tractwise.inference.sampling import Bar, Settings
from tractwise.inference.slice import sampler as slice_sampler
from tractwise.inference.whitened import sampler
from tractwise.models.blocks import Sampler, fit_blocks
from tractwise.models.starting import starting_values
from tractwise.models.stepwise import checked_level, select_terms
from tractwise.results.regression.blocks import BlockFit, BlockRun
from tractwise.results.regression.fit import RegressionFit
from tractwise.results.regression.likelihood import LikelihoodFit
from tractwise.results.regression.sampled import SampledFit

if TYPE_CHECKING:
    from tractwise.models.regression import Regression

_SELECTIONS = {"backward": "backward elimination at p above", "forward": "forward selection at p below"}


class Method(NamedTuple):
    run: Callable[..., RegressionFit]  # its keyword-only arguments are the method's own options
    fit_class: Any
    settings: tuple[str, ...] = ()  # the optional settings that it heeds

    @property
    def options(self) -> list[str]:
        parameters = inspect.signature(self.run).parameters.values()
        return [*self.settings, *(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)]


def checked_method(name: str, model: "Regression", given: dict[str, Any]) -> Method:
    """The method of this name, if it can fit the model with the options that were given."""
    check_option("method", name, METHODS)
    allowed, within = METHODS[name].options, given.get("block_method", "mcmc")
    if "block_method" in allowed:
        check_option("block_method", within, ["mcmc", "slice"])
        allowed += METHODS[within].options
    for option in (option for option in given if option not in allowed):
        others = " or ".join(repr(other) for other, method in METHODS.items() if option in method.options)
        asked = f"block_method={within!r}" if "block_method" in allowed else f"method={name!r}"
        raise InputError(f"{asked} takes no {option}, which belongs to {others}. It takes {', '.join(allowed)}.")
    if METHODS[name].fit_class is not LikelihoodFit:
        model._check_posterior()
    return METHODS[name]


def _whitened(model: "Regression", settings: Settings, bar: Bar) -> SampledFit:
    return SampledFit._from_draws(model, "mcmc", settings.seed, sampler.sample(_latent(model), settings, bar), [])


def _nuts(model: "Regression", settings: Settings, bar: Bar) -> SampledFit:
    start = {parameter.name: parameter.start for parameter in model._spec.latent.parameters}
    draws = nuts.sample(model.pymc, start, settings, bar)
    return SampledFit._from_draws(model, "nuts", settings.seed, draws, model._additions())


def _slice(
    model: "Regression",
    settings: Settings,
    bar: Bar,
    *,
    iterations: int | None = None,
    burn_in: int | None = None,
    start: Any = None,
) -> SampledFit:
    draws = _slice_sampler(model, iterations, burn_in, start)(_latent(model), settings, bar)
    return SampledFit._from_draws(model, "slice", settings.seed, draws, [])


def _slice_sampler(
    model: "Regression", iterations: int | None = None, burn_in: int | None = None, start: Any = None
) -> Sampler:
    plan = slice_sampler.Plan.checked(iterations, burn_in, starting_values(model._spec, start))
    return functools.partial(slice_sampler.sample, plan=plan)


def _block(
    model: "Regression",
    settings: Settings,
    bar: Bar,
    *,
    blocks: int = 25,
    block_size: int = 400,
    block_shape: str = "random",
    block_method: str = "mcmc",
    **within: Any,
) -> BlockFit:
    _refuse_additions(model)
    chosen = _slice_sampler(model, **within) if block_method == "slice" else sampler.sample
    fitted = fit_blocks(model._spec, chosen, settings, bar, blocks, block_size, block_shape)
    run = BlockRun(settings.seed, int(block_size), block_shape, block_method, fitted[0].draws.tune)
    return BlockFit._from_blocks(model, fitted, run, interrupted=len(fitted) < blocks)


def _maximum_likelihood(
    model: "Regression",
    settings: Settings,
    bar: Bar,
    *,
    select: str | None = None,
    p_to_remove: float | None = None,
    p_to_enter: float | None = None,
) -> LikelihoodFit:
    spec = model._spec
    if spec.spatial or not spec.family.has_maximum:
        random_part = "spatial" if spec.spatial else "the independent error"
        raise InputError(f"method='ml' cannot fit a {spec.title}. Use method='mcmc', or leave out {random_part}.")
    _refuse_additions(model)
    level = checked_level(select, {"p_to_remove": p_to_remove, "p_to_enter": p_to_enter})
    spec, steps = select_terms(spec, select, level)
    selection = select and f"{_SELECTIONS[select]} {level:g}"
    return LikelihoodFit(model._from_specification(spec) if select else model, spec.maximise(), steps, selection)


def _refuse_additions(model: "Regression") -> None:
    if model._additions():
        recognition.recognise(model.pymc)


def _latent(model: "Regression") -> LatentModel:
    _refuse_additions(model)
    return model._spec.latent


METHODS = {
    "mcmc": Method(_whitened, SampledFit, ("tune", "max_iterations")),
    "nuts": Method(_nuts, SampledFit, ("tune", "max_iterations")),
    "slice": Method(_slice, SampledFit),
    "block": Method(_block, BlockFit),
    "ml": Method(_maximum_likelihood, LikelihoodFit),
}
