"""Plain arithmetic on a model's parameters, recorded once as a list of steps that a kernel can replay.

So an effect writes its weights and its determinant in Python, and a new effect needs no compilation.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from tractwise.arrays import Floats, Integers
from tractwise.linalg.compiled import kernel
from tractwise.linalg.determinant import TABLE_SHAPE, interpolate

_PARAMETER, _CONSTANT, _ADD, _MULTIPLY, _POWER, _LOG, _LOOK_UP = range(7)


class Functions(Protocol):
    """What a determinant may use besides arithmetic. A `Recorder` has them, and so has the PyMC graph."""

    def log(self, x: Any) -> Any: ...

    def look_up(self, table: Floats, x: Any) -> Any:
        """In a table from `linalg.determinant`."""


class Program(NamedTuple):
    steps: Integers  # each row is an operation and its two operands, which are earlier steps
    constants: Floats
    tables: Floats
    results: Integers


class Recorder:
    def __init__(self, parameters: int) -> None:
        self._steps, self._constants, self._tables = list[tuple[int, int, int]](), list[float](), list[Floats]()
        self.parameters = [self._record(_PARAMETER, k) for k in range(parameters)]

    def log(self, x: Any) -> "Traced":
        return self._record(_LOG, self._step_of(x))

    def look_up(self, table: Floats, x: Any) -> "Traced":
        self._tables.append(table)
        return self._record(_LOOK_UP, self._step_of(x), len(self._tables) - 1)

    def combine(self, operation: int, a: Any, b: Any) -> "Traced":
        return self._record(operation, self._step_of(a), self._step_of(b))

    def program(self, results: Sequence[Any]) -> Program:
        places = np.array([self._step_of(result) for result in results], np.int64)
        tables = np.array(self._tables).reshape(-1, *TABLE_SHAPE)
        return Program(np.array(self._steps, np.int64), np.array(self._constants, float), tables, places)

    def _step_of(self, x: Any) -> int:
        if not isinstance(x, Traced):
            self._constants.append(float(x))
            x = self._record(_CONSTANT, len(self._constants) - 1)
        return int(x.step)

    def _record(self, operation: int, a: int, b: int = 0) -> "Traced":
        self._steps.append((operation, a, b))
        return Traced(self, len(self._steps) - 1)


class Traced:
    """A number that is not yet known."""

    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to this class

    def __init__(self, recorder: Recorder, step: int) -> None:
        self._recorder, self.step = recorder, step

    def __add__(self, other: Any) -> "Traced":
        return self._recorder.combine(_ADD, self, other)

    def __mul__(self, other: Any) -> "Traced":
        return self._recorder.combine(_MULTIPLY, self, other)

    def __pow__(self, other: Any) -> "Traced":
        return self._recorder.combine(_POWER, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Traced":
        return self * -1

    def __sub__(self, other: Any) -> "Traced":
        return self + -other

    def __rsub__(self, other: Any) -> "Traced":
        return -self + other

    def __truediv__(self, other: Any) -> "Traced":
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> "Traced":
        return self**-1 * other


@kernel
def replay(program: Program, parameters: Floats) -> Floats:
    """The program's results at these parameters."""
    values, results = np.empty(len(program.steps)), np.empty(len(program.results))
    for k in range(len(values)):
        operation, a, b = program.steps[k, 0], program.steps[k, 1], program.steps[k, 2]
        if operation == _PARAMETER:
            values[k] = parameters[a]
        elif operation == _CONSTANT:
            values[k] = program.constants[a]
        elif operation == _ADD:
            values[k] = values[a] + values[b]
        elif operation == _MULTIPLY:
            values[k] = values[a] * values[b]
        elif operation == _POWER:
            values[k] = values[a] ** values[b]
        elif operation == _LOG:
            values[k] = np.log(values[a])
        else:
            values[k] = interpolate(program.tables[b], values[a])
    for k in range(len(results)):
        results[k] = values[program.results[k]]
    return results
