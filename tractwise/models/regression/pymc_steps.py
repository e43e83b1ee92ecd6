"""Our samplers as PyMC step methods."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor
import scipy.sparse as sp
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor.compile import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from tractwise.errors import InputError
from tractwise.inference.chains import Chain, Run
from tractwise.inference.latent import Block, LatentModel
from tractwise.inference.layout import Layout
from tractwise.inference.sampling import Bar, workers
from tractwise.inference.slice import sampler as slice_sampler
from tractwise.inference.slice import sweep
from tractwise.inference.whitened import transition
from tractwise.inference.whitened.chains import stretch
from tractwise.inference.whitened.sampler import POOLED_WARM_UP, prepare
from tractwise.models.common.added_terms import terms_of
from tractwise.models.regression.reading.assembly import Reading, one_row_each
from tractwise.models.regression.reading.checking import check_density
from tractwise.models.regression.reading.formulas import UnreadableError

_MODE = "FAST_COMPILE"  # these functions do little, and compiling them well would take longer than sampling


class _RegressionStep(BlockedStep):
    """Moves all the variables of a graph that it can read as a family over a sum of Gaussian effects."""

    stats_dtypes_shapes: ClassVar[Any] = {}

    def __init__(self, vars: Any = None, *, model: Any = None, rng: Any = None, blocked: bool = True) -> None:
        self._graph = pm.modelcontext(model)
        self.vars = self._graph.value_vars
        self._read()
        if not blocked or (vars is not None and len(vars) != len(self.vars)):
            raise InputError(f"{type(self).__name__} moves all the variables together. Leave out vars and blocked.")
        self.rng, self.tune = get_random_generator(rng), True

    def _read(self) -> None:
        """The graph as it stands, with its present data."""
        graph, self._terms = self._graph, list[str]()  # so that a refusal leaves nothing half read to step with
        try:
            if self.vars != graph.value_vars:
                raise UnreadableError("it has gained variables since the step was made")
            self._reading = Reading(graph)
            self._names = [rv.name for rv in graph.free_RVs]
            self._to_natural, self._to_point = _conversions(graph)
            density = graph.compile_fn(_log_densities(graph), inputs=self.vars, on_unused_input="ignore", mode=_MODE)
            check_density(self._reading, lambda variables: density(self._point_of(variables)))
        except UnreadableError as error:
            raise InputError(
                f"{type(self).__name__} cannot sample this graph: {error}. "
                "Sample it with NUTS: pm.sample() with no step."
            ) from None
        self._first = self._layout = self._arranged(self._reading.model)
        self._tuning: Any = None
        inputs = graph_inputs([*graph.basic_RVs, *graph.rvs_to_values.values()])
        data = (own for own in inputs if isinstance(own, SharedVariable) and not isinstance(own.type, RandomType))
        self._data, self._terms = {own: own.get_value() for own in data}, terms_of(graph)

    def _arranged(self, model: LatentModel) -> Layout:
        return Layout(model)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._tuning = None

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, float]]]:
        is_same = all(_equal(own.get_value(borrow=True), values) for own, values in self._data.items())
        if not is_same or self._terms != terms_of(self._graph):
            self._read()
        run = self._iterate(point)
        moved = self._point_of(self._reading.to_graph(self._layout.variables(run.kept[0])))
        return point | moved, [dict(zip(self.stats_dtypes_shapes, run.statistics[0], strict=True))]

    def _point_of(self, variables: Mapping[str, Any]) -> dict[str, Any]:
        values = self._to_point(*(np.asarray(variables[name]) for name in self._names))
        return {value.name: array for value, array in zip(self.vars, values, strict=True)}

    def _iterate(self, point: dict[str, Any]) -> Run:
        raise NotImplementedError

    def _chain_at(self, point: dict[str, Any]) -> Chain:
        natural = self._to_natural(*(point[value.name] for value in self.vars))
        values = self._reading.from_graph(dict(zip(self._names, natural, strict=True)), self.rng)
        return Chain(self._layout.position(values), self._fresh_rng())

    def _fresh_rng(self) -> np.random.Generator:
        return np.random.default_rng(self.rng.integers(2**63, size=2))


class WhitenedStep(_RegressionStep):
    """Moves all the variables of a regression together: of `model.pymc`, or of your own over effects like `tw.CAR`.

        with model.pymc:
            idata = pm.sample(step=tw.WhitenedStep())

    Each chain tunes itself before its first step, and PyMC's first tuning step moves it to the posterior.
    A graph that is not such a regression is refused, with the reason.
    """

    name = "whitened"
    default_tune_steps = 100
    stats_dtypes_shapes: ClassVar[Any] = {name: (np.float64, []) for name in transition.STATISTICS}

    def _iterate(self, point: dict[str, Any]) -> Run:
        if self._tuning is None:
            with workers(None, 1) as executor:
                warmed = prepare(self._first, [self._fresh_rng()], POOLED_WARM_UP, executor, Bar(False))
            self._tuning, self._layout, chain = warmed.tuning, warmed.chains.layout, warmed.chains.states[0]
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

    def _arranged(self, model: LatentModel) -> Layout:
        has_ranges = len(model.ranges.rows) or model.ranges.inflated
        if len(model.blocks) > 1 or has_ranges or not all(map(_has_sites, model.blocks)):
            raise InputError(
                "SliceStep cannot fit this model. It takes one CAR, SAR or Leroux effect with one row for each area, "
                "and no suppressed or zero-inflated counts. Use tw.WhitenedStep, or NUTS."
            )
        return Layout(model, plain=True)

    def _iterate(self, point: dict[str, Any]) -> Run:
        layout = self._layout
        self._tuning = self._tuning or slice_sampler.prepare(layout)
        chain = self._chain_at(point)
        return slice_sampler.stretch(layout.model.likelihood, layout.target, self._tuning, chain, 1, 1)[1]


def _has_sites(block: Block) -> bool:
    """Whether each of its entries can move alone, and moves one row."""
    is_square = block.loadings.shape[0] == block.loadings.shape[1] and one_row_each(block.loadings)
    return is_square and not (block.constraints.shape[0] or block.grid) and len(block.parts) <= sweep.MOST_PARTS


def _equal(one: Any, other: Any) -> bool:
    if sp.issparse(one):
        return one.shape == other.shape and not (one != other).nnz
    return np.array_equal(one, other, equal_nan=True)


def _log_densities(graph: Any) -> list[Any]:
    return [graph.logp(variables, jacobian=False) for variables in (graph.free_RVs, graph.observed_RVs)]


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
    to_natural, to_point = (pytensor.function(*pair, mode=_MODE) for pair in pairs)
    return to_natural, to_point
