"""What the interactive map shows: quantities by period and area, and the classes that colour them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.report.plots.canvas import log_ticks, number
from tractwise.report.plots.places import Places
from tractwise.report.plots.scales import Scale

_CLASSES = 7  # about as many as a reader can match to a legend


class Classes(NamedTuple):
    breaks: list[float]  # a value that equals one is in the class above it
    colours: list[str]
    labels: list[str]


class Quantity(NamedTuple):
    """The arrays are by period and area, with NaN where there is no value. Without periods they have one row."""

    name: str
    values: Floats
    bounds: tuple[Floats, Floats] | None = None  # of the 95% interval
    periods: Sequence[str] = ()
    classes: Classes | None = None  # if it is a layer
    meaning: str = ""  # above the legend
    unit: str = ""  # after a value
    always: bool = False  # whether an area's details give it under every layer
    opening: int = -1  # the row that is shown first


class Atlas(NamedTuple):
    places: Places
    labels: Sequence[str]
    periods: Sequence[str]  # of all the quantities together, in order
    quantities: Sequence[Quantity]  # the first layer among them is shown first
    flags: dict[str, Sequence[int]]  # remarks, each with the areas that it is about
    remarks: Sequence[str] = ()


def classes(values: Floats, scale: Callable[[Floats], Scale], whole: bool = False) -> Classes | None:
    """At round numbers, over the range that a plot's scale has. There are none if no area has a value."""
    from matplotlib.ticker import MaxNLocator

    if not len(known := values[np.isfinite(values)]):
        return None
    own = scale(known)
    if own.low == -own.high:  # with a class about zero, which is neither colour
        step = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, own.high)[1]
        ticks = step * np.array([-2.5, -1.5, -0.5, 0.5, 1.5, 2.5] if own.high > 2.5 * step else [-1.5, -0.5, 0.5, 1.5])
    elif own.logarithmic:
        ticks = np.array(log_ticks(own.low, own.high, _CLASSES))
    else:
        locator = MaxNLocator(_CLASSES + 1, steps=[1, 2, 5, 10] if whole else [1, 2, 2.5, 5, 10], integer=whole)
        ticks = np.array(locator.tick_values(own.low, own.high))
        ticks = ticks[(ticks > own.low) & (ticks <= own.high)]
    return classes_at([float(f"{tick:.10g}") for tick in ticks] or [float(own.high)], own, whole)


def classes_at(breaks: list[float], scale: Scale, whole: bool = False) -> Classes:
    from matplotlib.colors import to_hex

    def between(low: float, high: float) -> str:
        return number(low) if whole and high == low + 1 else f"{number(low)} to {number(high - whole)}"

    colours = [to_hex(colour) for colour in scale.colour_map()(np.linspace(0.04, 0.96, len(breaks) + 1))]
    lowest = "0" if whole and breaks[0] == 1 else f"under {number(breaks[0])}"
    return Classes(breaks, colours, [lowest, *map(between, breaks, breaks[1:]), f"{number(breaks[-1])} or more"])
