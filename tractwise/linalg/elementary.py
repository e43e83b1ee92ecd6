"""exp and log1p as plain arithmetic, good to a few units in the last place. A loop that calls libm cannot vectorise."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from tractwise.linalg.compiled import inlined

_LOWEST, _HIGHEST = -708.0, 709.0  # between which 2^k is a normal number
_LOG_2_HEAD = 0.693145751953125  # short enough that its multiples are exact
_LOG_2_TAIL = 1.4286068203094173e-06
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / power for power in range(21, 0, -2))


@inlined
def exp(x: float) -> float:
    """As 2^k exp(rest). It is zero below -708, and infinite above 709."""
    inside = x if _LOWEST < x < _HIGHEST else 0.0
    k = np.floor(inside * (1 / math.log(2)) + 0.5)
    rest, total = inside - k * _LOG_2_HEAD - k * _LOG_2_TAIL, 0.0
    for coefficient in _EXP_SERIES:
        total = total * rest + coefficient
    return total * _power_of_two(k) if inside == x else 0.0 if x < 0 else x * np.inf


@inlined
def log1p_of_fraction(x: float) -> float:
    """log(1 + x) for x between 0 and 1, by log(y) = 2 atanh((y - 1) / (y + 1)). A large y is halved first."""
    halved = 1.0 if x > math.sqrt(2) - 1 else 0.0
    ratio, total = (x - halved) / (2 + x + halved), 0.0
    for coefficient in _ATANH_SERIES:
        total = total * (ratio * ratio) + coefficient
    return 2 * ratio * total + halved * math.log(2)


@intrinsic
def _power_of_two(_: Any, k: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        short, long = (context.get_value_type(kind) for kind in (types.int32, types.int64))
        whole = builder.sext(builder.fptosi(arguments[0], short), long)  # few processors convert vectors to 64 bits
        return builder.bitcast(builder.shl(builder.add(whole, long(1023)), long(52)), arguments[0].type)

    return types.float64(types.float64), generate
