"""One slice update (Neal 2003, stepping out and shrinkage), turned inside out.

A kernel cannot be handed a closure, so the caller evaluates each point that the search asks for:

    search = begin(density(0), width, rng)
    while search.stage != FOUND:
        search = narrow(search, density(search.point), rng)
"""

from typing import NamedTuple

import numpy as np

from tractwise.linalg.compiled import kernel

_LEFT, _RIGHT, _SHRINKING, FOUND = range(4)
_MOST_STEPS = 40


class Search(NamedTuple):
    """Every position is measured from the present value."""

    stage: int
    point: float
    level: float
    left: float
    right: float
    width: float
    left_steps: int
    right_steps: int


@kernel
def begin(height: float, width: float, rng: np.random.Generator) -> Search:
    left, steps = -width * rng.random(), int(_MOST_STEPS * rng.random())
    return Search(
        _LEFT, left, height - rng.standard_exponential(), left, left + width, width, steps, _MOST_STEPS - 1 - steps
    )


@kernel
def narrow(search: Search, height: float, rng: np.random.Generator) -> Search:
    """The search's next state, given the log density at its point."""
    stage, point, level, left, right, width, left_steps, right_steps = search
    inside = height >= level
    if stage == _LEFT and inside and left_steps > 0:
        left, left_steps, point = left - width, left_steps - 1, left - width
    elif stage == _LEFT:
        stage, point = _RIGHT, right
    elif stage == _RIGHT and inside and right_steps > 0:
        right, right_steps, point = right + width, right_steps - 1, right + width
    elif stage == _SHRINKING and (inside or point == 0):
        stage = FOUND
    else:
        if stage == _SHRINKING:
            left, right = (point, right) if point < 0 else (left, point)
        # Rounding can leave even the present value outside its own slice. It then stays where it is.
        stage, point = _SHRINKING, left + (right - left) * rng.random() if right - left > 1e-12 * width else 0.0
    return Search(stage, point, level, left, right, width, left_steps, right_steps)
