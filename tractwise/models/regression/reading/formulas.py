"""Arithmetic on a graph's scalar parameters, in a form that NumPy and the engines' recorder can both replay."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

# A number, a parameter's name, or an operation and its operands. Equal arithmetic gives equal formulas.
type Formula = float | str | tuple[Any, ...]

# By the name of PyTensor's scalar Op. The recorder has no exponential, but it has powers.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(operator.add, terms),
    "Mul": lambda *factors: reduce(operator.mul, factors),
    "Sub": operator.sub,
    "Neg": operator.neg,
    "TrueDiv": operator.truediv,
    "Pow": operator.pow,
    "Reciprocal": lambda x: x**-1.0,
    "Sqrt": lambda x: x**0.5,
    "Sqr": lambda x: x * x,
    "Abs": lambda x: (x * x) ** 0.5,
    "Sign": lambda x: x * (x * x) ** -0.5,
    "Exp": lambda x: (0 * x + math.e) ** x,
}


class UnreadableError(Exception):
    """Its text says what the graph has that the samplers lack."""


def evaluate(formula: Formula, values: Mapping[str, Any]) -> Any:
    if not isinstance(formula, tuple):
        return values[formula] if isinstance(formula, str) else formula
    operation, *operands = formula
    return OPERATIONS[operation](*(evaluate(own, values) for own in operands))


def complement(formula: Formula) -> Formula:
    """One less the formula. Taken twice, it gives the formula back."""
    match formula:
        case ("Sub", 1.0, other):
            return other
    return 1 - formula if isinstance(formula, float) else ("Sub", 1.0, formula)


def names_in(*formulas: Formula) -> list[str]:
    """The parameters that they use, each once."""
    found = (names_in(*own[1:]) if isinstance(own, tuple) else [own] * isinstance(own, str) for own in formulas)
    return list(dict.fromkeys(str(name) for names in found for name in names))
