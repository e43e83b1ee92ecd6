"""The state in every draw of a posterior, in a byte for each cell."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tractwise.arrays import Floats, Integers

_PREFIX, _TOP = "paths_", 255


@dataclass(frozen=True)
class StatePaths:
    """Each cell's range is cut into 255 steps, so the rounding's sd is about 1% of the cell's own."""

    steps: NDArray[np.uint8]  # by chain, draw, modelled period and area
    lowest: Floats  # this and the next are by period and area
    step: Floats

    @classmethod
    def of(cls, period: Callable[[int], Floats], shape: tuple[int, ...]) -> "StatePaths":
        """`period` gives one modelled period's states, by chain, draw and area."""
        steps, (lowest, step) = np.empty(shape, np.uint8), np.empty((2, *shape[2:]))
        for t in range(shape[2]):
            lowest[t] = (states := period(t)).min((0, 1))
            step[t] = np.maximum(states.max((0, 1)) - lowest[t], 1e-12) / _TOP
            steps[:, :, t] = np.rint((states - lowest[t]) / step[t])
        return cls(steps, lowest, step)

    def at(self, chains: Integers, draws: Integers) -> Floats:
        """By draw, period and area."""
        return self.lowest + self.step * self.steps[chains, draws]

    def to_arrays(self) -> dict[str, Any]:
        return {_PREFIX + name: array for name, array in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "StatePaths | None":
        """A saved fit need not have them."""
        own = {name.removeprefix(_PREFIX): array for name, array in arrays.items() if name.startswith(_PREFIX)}
        return cls(**own) if own else None
