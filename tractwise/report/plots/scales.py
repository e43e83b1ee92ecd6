"""Colour scales that a few extreme areas cannot flatten."""

from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats

_TAIL = 0.02  # the most of the areas that may lie beyond each end
_CROWDED = 0.1  # of a scale, that holds half the areas
_SPAN_OF_LOGS = 10  # the least ratio of a logarithmic scale's ends
_DIVERGING = ("RdBu_r", "PuOr_r")


class Scale(NamedTuple):
    """The colour maps are ColorBrewer's, from among those that it marks as safe for the colour-blind."""

    colours: str
    low: float
    high: float
    logarithmic: bool = False

    def colour_map(self) -> Any:
        """A diverging one loses its darkest ends, which are hard to tell from each other."""
        from matplotlib import colormaps, colors

        start = 0.08 if self.colours in _DIVERGING else 0
        return colors.ListedColormap(colormaps[self.colours](np.linspace(start, 1 - start, 256)), self.colours)

    def norm(self) -> Any:
        from matplotlib.colors import LogNorm, Normalize

        return (LogNorm if self.logarithmic else Normalize)(self.low, self.high)


def sequential(values: Floats) -> Scale:
    """Logarithmic where the values are positive and most of them would share the palest colours."""
    low, high = _limits(values)
    if values.min() > 0 and np.median(values) - low < _CROWDED * (high - low):
        logs = np.log(values)
        lowest, highest = _limits(logs)
        if highest - lowest > np.log(_SPAN_OF_LOGS):
            return Scale("YlOrRd", values[logs == lowest].min(), values[logs == highest].max(), logarithmic=True)
    if high - low <= 1e-6 * abs(high):  # rounding errors are no pattern
        low, high = low - (margin := abs(high) / 10 or 1), high + margin
    return Scale("YlOrRd", low, high)


def diverging(values: Floats) -> Scale:
    reach = _limits(np.abs(values))[1] or 1.0
    return Scale("RdBu_r", -reach, reach)


def by_sign(values: Floats) -> Scale:
    """Diverging only if the values fall on both sides of zero."""
    if values.min() < 0 < values.max():
        return diverging(values)
    return sequential(values)._replace(colours="YlOrRd" if values.max() > 0 else "Blues_r")


def probability(_: Floats) -> Scale:
    return Scale("PuOr_r", 0.0, 1.0)


def _limits(values: Floats) -> tuple[float, float]:
    """The least and the greatest, unless a tail would take much of the scale from the rest."""
    low, high = np.quantile(values, _TAIL, method="higher"), np.quantile(values, 1 - _TAIL, method="lower")
    least, most, slack = values.min(), values.max(), (high - low) / 2
    if slack <= 0:
        return least, most
    return least if least >= low - slack else low, most if most <= high + slack else high
