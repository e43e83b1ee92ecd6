"""Our samplers as PyMC step methods."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor.graph.replace import clone_replace

from tractwise.errors import InputError
from tractwise.inference.chains import Chain, Run
from tractwise.inference.layout import Layout
from tractwise.inference.sampling import Bar, workers
from tractwise.inference.slice import sampler as slice_sampler
from tractwise.inference.slice import sweep
from tractwise.inference.whitened import transition
from tractwise.inference.whitened.chains import stretch
from tractwise.inference.whitened.sampler import POOLED_WARM_UP, prepare
from tractwise.models.common.added_terms import recognise
from tractwise.models.regression.spec.checks import refuse_extensions
from tractwise.models.regression.spec.specification import Specification


class _RegressionStep(BlockedStep):
    """Moves all the variables of a `tw.Regression`."""

    stats_dtypes_shapes: ClassVar[Any] = {}

    def __init__(self, vars: Any = None, *, model: Any = None, rng: Any = None, blocked: bool = True) -> None:
        graph = pm.modelcontext(model)
        self._first = self._layout = self._arranged(recognise(graph))
        self.vars = graph.value_vars
        if not blocked or (vars is not None and len(vars) != len(self.vars)):
            raise InputError(f"{type(self).__name__} moves all the variables together. Leave out vars and blocked.")
        self.rng, self.tune = get_random_generator(rng), True
        self._tuning: Any = None
        self._names = [rv.name for rv in graph.free_RVs]
        self._to_natural, self._to_point = _conversions(graph)

    def _arranged(self, spec: Specification) -> Layout:
        return Layout(spec.latent)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._tuning = None

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, float]]]:
        run = self._iterate(point)
        variables = self._layout.variables(run.kept[0])
        values = self._to_point(*(np.asarray(variables[name]) for name in self._names))
        moved = {value.name: array for value, array in zip(self.vars, values, strict=True)}
        return point | moved, [dict(zip(self.stats_dtypes_shapes, run.statistics[0], strict=True))]

    def _iterate(self, point: dict[str, Any]) -> Run:
        raise NotImplementedError

    def _chain_at(self, point: dict[str, Any]) -> Chain:
        natural = self._to_natural(*(point[value.name] for value in self.vars))
        return Chain(self._layout.position(dict(zip(self._names, natural, strict=True))), self._fresh_rng())

    def _fresh_rng(self) -> np.random.Generator:
        return np.random.default_rng(self.rng.integers(2**63, size=2))


class WhitenedStep(_RegressionStep):
    """Moves all the variables of a `tw.Regression` together.

        with model.pymc:
            idata = pm.sample(step=tw.WhitenedStep())

    Each chain tunes itself before its first step, and PyMC's first tuning step moves it to the posterior.
    """

    name = "whitened"
    default_tune_steps = 100
    stats_dtypes_shapes: ClassVar[Any] = {name: (np.float64, []) for name in transition.STATISTICS}

    def _iterate(self, point: dict[str, Any]) -> Run:
        if self._tuning is None:
            with workers(None, 1) as executor:
                chains, self._tuning = prepare(self._first, [self._fresh_rng()], POOLED_WARM_UP, executor, Bar(False))
            self._layout, chain = chains.layout, chains.states[0]
        else:
            chain = self._chain_at(point)
        return stretch(self._layout.model.likelihood, self._layout.target, self._tuning, chain, rows=1, thin=1)[1]


class SliceStep(_RegressionStep):
    """One iteration of CrimeStat's scheme on a `tw.Regression`: each unknown in turn, from PyMC's initial point.

        with model.pymc:
            idata = pm.sample(20_000, tune=5_000, step=tw.SliceStep())

    The coefficients and parameters take slice updates, and the area effects Metropolis-Hastings updates.
    """

    name = "crimestat_slice"
    default_tune_steps = slice_sampler.BURN_IN
    stats_dtypes_shapes: ClassVar[Any] = {name: (np.float64, []) for name in sweep.STATISTICS}

    def _arranged(self, spec: Specification) -> Layout:
        refuse_extensions(spec, "SliceStep", "Use tw.WhitenedStep, or NUTS.")
        return Layout(spec.latent, plain=True)

    def _iterate(self, point: dict[str, Any]) -> Run:
        layout = self._layout
        self._tuning = self._tuning or slice_sampler.prepare(layout)
        chain = self._chain_at(point)
        return slice_sampler.stretch(layout.model.likelihood, layout.target, self._tuning, chain, 1, 1)[1]


def _conversions(graph: Any) -> tuple[Any, Any]:
    """Functions from PyMC's transformed values to the variables themselves, and back."""
    free = graph.free_RVs
    natural, transformed = [rv.type() for rv in free], []
    for rv, value in zip(free, natural, strict=True):
        transform = graph.rvs_to_transforms[rv]
        transformed.append(value if transform is None else transform.forward(value, *rv.owner.inputs))
    # An effect's transform depends on its parameters, which must be the given values and not fresh draws.
    transformed = clone_replace(transformed, dict(zip(free, natural, strict=True)))
    pairs = (graph.value_vars, graph.replace_rvs_by_values(free)), (natural, transformed)
    to_natural, to_point = (pytensor.function(*pair, mode="FAST_COMPILE") for pair in pairs)
    return to_natural, to_point
