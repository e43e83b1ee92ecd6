"""Follows a graph's expressions Op by Op. It knows only Ops that keep a sum linear, so what it reads holds everywhere.

An expression's value is a plain array, a `Scalar` function of the parameters, or a `Linear` array.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from tractwise.errors import first_few
from tractwise.models.regression.reading.formulas import OPERATIONS, Formula, UnreadableError
from tractwise.models.regression.reading.linear import Linear, dot, rearranged

_UNCHANGED = {"ViewOp", "SpecifyShape", "Identity", "Assert", "CheckAndRaise"}
_MOVING = {  # by Op that only moves entries: which of its inputs they come from. The others must be plain arrays.
    **dict.fromkeys(
        ["DimShuffle", "Reshape", "Alloc", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], slice(1)
    ),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", "Second"], slice(2)),
    "MakeVector": slice(None),
    "Join": slice(None),
    "Switch": slice(1, 3),
}


@dataclass(frozen=True)
class Scalar:
    formula: Formula
    shape: tuple[int, ...] = ()  # of ones


class Expressions:
    def __init__(self) -> None:
        self.known: dict[Any, Any] = {}  # the reader enters each random variable here

    def value(self, variable: Any) -> Any:
        for node in toposort([variable], blockers=list(self.known)):
            if any(output not in self.known for output in node.outputs):
                self.known |= zip(node.outputs, self._applied(node), strict=True)
        if variable in self.known:
            return self.known[variable]
        if isinstance(variable, SharedVariable | Constant) and not isinstance(variable.type, RandomType):
            return variable.data if isinstance(variable, Constant) else variable.get_value()
        raise UnreadableError("it has randomness that is not one of its free variables")

    def _applied(self, node: Any) -> list[Any]:
        if isinstance(node.op, MeasurableOp):
            raise UnreadableError(
                f"it uses {node.default_output().name or 'a distribution'} as if it were a free variable"
            )
        values = [self.known[own] if own in self.known else self.value(own) for own in node.inputs]
        if not any(map(is_unknown, values)):
            return _performed(node, values)
        if isinstance(node.op, OpFromGraph):
            inner, within = node.op.fgraph.unfreeze(), Expressions()
            within.known = dict(zip(inner.inputs, values, strict=True))
            return [within.value(own) for own in inner.outputs]
        op = getattr(node.op, "core_op", node.op)
        name = type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__
        result = _result(name, node, values) if len(node.outputs) == 1 else None
        if result is None:
            random = (
                own.name for own in ancestors(node.inputs) if own.owner and isinstance(own.owner.op, MeasurableOp)
            )
            raise UnreadableError(
                f"it applies {name} to {first_few(filter(None, random)) or 'a variable'}, in a way that is not "
                "linear in the coefficients and the effects"
            )
        return [result]


def is_unknown(value: Any) -> bool:
    return isinstance(value, Scalar | Linear)


def as_linear(value: Any, link: str = "identity") -> Linear | None:
    """The value under this link function, if that is linear."""
    if isinstance(value, Linear):
        return replace(value, link="identity") if value.link == link else None
    if isinstance(value, Scalar):
        formula = {"identity": value.formula, "log": ("Log", value.formula)}.get(link)
        return None if formula is None else Linear.constant(np.ones(value.shape), (formula,))
    with np.errstate(divide="ignore", invalid="ignore"):
        plain = np.asarray(value, float)
        return Linear.constant(plain if link == "identity" else np.log(plain if link == "log" else plain / (1 - plain)))


def as_formula(value: Any) -> Formula | None:
    """If it is one number in every entry, which may depend on the parameters."""
    if is_unknown(value):
        return value.formula if isinstance(value, Scalar) else None
    return float(distinct[0]) if len(distinct := np.unique(value)) == 1 else None


def _performed(node: Any, values: list[Any]) -> list[Any]:
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")  # or the reciprocal of an integer would be one too
    with np.errstate(all="ignore"):
        node.op.perform(node, values, outputs)
    return [output for (output,) in outputs]


def _result(name: str, node: Any, values: list[Any]) -> Any:
    """None if it cannot be followed."""
    first, output = values[0], node.outputs[0]
    if name in ("Shape", "Shape_i"):
        return np.array(first.shape if name == "Shape" else first.shape[node.op.i], np.int64)
    if name in _UNCHANGED or (name == "Cast" and output.dtype == "float64"):
        return None if any(map(is_unknown, values[1:])) else first
    if all(not isinstance(own, Linear) and np.prod(getattr(own, "shape", ())) == 1 for own in values):
        if name == "DimShuffle":
            return replace(first, shape=(1,) * output.ndim)
        if name in OPERATIONS:
            return Scalar((name, *map(as_formula, values)), (1,) * output.ndim)
    if name in _MOVING:
        return _moved(node, values, range(len(values))[_MOVING[name]])
    if name in ("Dot", "StructuredDot"):
        is_plain = sum(map(is_unknown, values)) == 1 and all(len(own.shape) <= 2 for own in values)
        sides = [as_linear(own) if is_unknown(own) else own for own in values]
        return dot(*sides) if is_plain and all(side is not None for side in sides) else None
    if name == "Sum":
        axes = tuple(range(len(first.shape))) if node.op.axis is None else node.op.axis
        return _under("identity", lambda own: own.summed(axes), values)
    if name in ("Mul", "TrueDiv") and any(getattr(own, "link", None) == "log" for own in values):
        combine = (lambda *all: reduce(Linear.__add__, all)) if name == "Mul" else (lambda a, b: a + -b)
        return _under("log", combine, values, "log")
    if name == "TrueDiv":
        return None if isinstance(values[1], Linear) else _under("identity", _product, [first, _reciprocal(values[1])])
    return _under(_RULES[name][0], _RULES[name][1], values, _RULES[name][2]) if name in _RULES else None


def _under(link: str, function: Callable[..., Any], values: list[Any], then: str = "identity") -> Linear | None:
    """A function of the values under one link, whose result is under another."""
    arrays = [as_linear(value, link) for value in values]
    result = None if any(own is None for own in arrays) else function(*arrays)
    return result and replace(result, link=then)


def _moved(node: Any, values: list[Any], sources: range) -> Linear | None:
    if not getattr(node.op, "set_instead_of_inc", True):
        return None
    if any(is_unknown(own) for place, own in enumerate(values) if place not in sources):
        return None

    def move(*numbers: Any) -> Any:
        return _performed(node, [*values[: sources.start], *numbers, *values[sources.stop :]])[0]

    link = next((own.link for own in values if isinstance(own, Linear)), "identity")
    return _under(link, lambda *arrays: rearranged(arrays, move), values[sources.start : sources.stop], link)


def _reciprocal(value: Any) -> Any:
    with np.errstate(divide="ignore"):
        return (
            replace(value, formula=("Reciprocal", value.formula)) if is_unknown(value) else 1 / np.asarray(value, float)
        )


def _product(*factors: Linear) -> Linear | None:
    first, *others = sorted(factors, key=lambda own: not own.has_unknowns)
    return None if any(own.has_unknowns for own in others) else reduce(Linear.times, others, first)


# By Op: the link under which it takes its inputs, what it does to them, and the link of the result.
_RULES: dict[str, tuple[str, Callable[..., Any], str]] = {
    "Add": ("identity", lambda *terms: reduce(Linear.__add__, terms), "identity"),
    "Sub": ("identity", lambda a, b: a + -b, "identity"),
    "Neg": ("identity", Linear.__neg__, "identity"),
    "Mul": ("identity", _product, "identity"),
    "Exp": ("identity", lambda own: own, "log"),
    "Log": ("log", lambda own: own, "identity"),
    "Sigmoid": ("identity", lambda own: own, "logit"),
}
