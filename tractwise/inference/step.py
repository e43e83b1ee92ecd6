"""The default sampler as a PyMC step method."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

from tractwise.errors import InputError
from tractwise.inference.recognition import recognise
from tractwise.inference.sampling import Bar, workers
from tractwise.inference.target import Layout
from tractwise.inference.whitened.chains import Chain, stretch
from tractwise.inference.whitened.sampler import POOLED_WARM_UP, prepare
from tractwise.inference.whitened.transition import STATISTICS, Tuning


class WhitenedStep(BlockedStep):
    """Moves all the variables of a `tw.Regression` together.

        with model.pymc:
            idata = pm.sample(step=tw.WhitenedStep())

    Each chain tunes itself before its first step, and PyMC's first tuning step moves it to the posterior.
    """

    name = "whitened"
    default_tune_steps = 100
    stats_dtypes_shapes: ClassVar[Any] = {name: (np.float64, []) for name in STATISTICS}

    def __init__(self, vars: Any = None, *, model: Any = None, rng: Any = None, blocked: bool = True) -> None:
        graph = pm.modelcontext(model)
        self._layout = Layout(recognise(graph))
        self.vars = graph.value_vars
        if not blocked or (vars is not None and len(vars) != len(self.vars)):
            raise InputError("The whitened sampler moves all the variables together. Leave out vars and blocked.")
        self.rng, self.tune = get_random_generator(rng), True
        self._tuning: Tuning | None = None
        self._names = [rv.name for rv in graph.free_RVs]
        self._to_natural, self._to_point = _conversions(graph)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._tuning = None

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, float]]]:
        layout = self._layout
        if self._tuning is None:
            with workers(None, 1) as executor:
                chains, self._tuning = prepare(layout, [self._fresh_rng()], POOLED_WARM_UP, executor, Bar(shown=False))
            chain = chains.states[0]
        else:
            natural = self._to_natural(*(point[value.name] for value in self.vars))
            chain = Chain(layout.position(dict(zip(self._names, natural, strict=True))), self._fresh_rng())
        _, run = stretch(layout.model.likelihood, layout.target, self._tuning, chain, rows=1, thin=1)
        variables = layout.variables(run.kept[0])
        values = self._to_point(*(np.asarray(variables[name]) for name in self._names))
        moved = {value.name: array for value, array in zip(self.vars, values, strict=True)}
        return point | moved, [dict(zip(STATISTICS, run.statistics[0], strict=True))]

    def _fresh_rng(self) -> np.random.Generator:
        return np.random.default_rng(self.rng.integers(2**63, size=2))


def _conversions(graph: Any) -> tuple[Any, Any]:
    """Functions from PyMC's transformed values to the variables themselves, and back."""
    functions = []
    for direction in ("backward", "forward"):
        inputs, outputs = [rv.type() for rv in graph.free_RVs], []
        for rv, value in zip(graph.free_RVs, inputs, strict=True):
            transform = graph.rvs_to_transforms[rv]
            outputs.append(value if transform is None else getattr(transform, direction)(value, *rv.owner.inputs))
        functions.append(pytensor.function(inputs, outputs, mode="FAST_COMPILE"))
    return functions[0], functions[1]
