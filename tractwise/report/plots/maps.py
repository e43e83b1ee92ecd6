"""Maps of one value for each area."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tractwise.arrays import Flags, Floats
from tractwise.errors import InputError, counted
from tractwise.report.document import figure
from tractwise.report.plots.canvas import GREY, MANY, PALE, axes, log_ticks, new_figure, number, plain
from tractwise.report.plots.places import Places
from tractwise.report.plots.scales import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MISSING: dict[str, Any] = {"facecolor": "#b4b4b4", "edgecolor": GREY, "hatch": "////", "linewidth": 0.3}
_EXTEND = ("neither", "min", "max", "both")


class Layer(NamedTuple):
    values: Floats  # NaN where there is none
    title: str
    unit: str
    scale: Callable[[Floats], Scale]
    per: float = 1  # the colour bar reads the values times this, as in "per 1,000 people"


def draw_map(layer: Layer, places: Places, ax: Any = None) -> "Axes":
    values = np.concatenate([layer.values, np.full(places.size - len(layer.values), np.nan)])[places.placed]
    if not (known := np.isfinite(values)).any():
        raise InputError(f"No area on the map has a value to show for: {layer.title}.")
    scale, ax = layer.scale(values[known]), axes(ax, 6.4, 1.5 + 5.4 * places.tallness)
    marks = (_points if places.starts is None else _outlines)(ax, places, known)
    marks.set(array=values[known], cmap=scale.colour_map(), norm=scale.norm(), rasterized=len(values) > MANY)
    corners = places.bounds + np.array([[-1], [1]]) * (0.03 * np.ptp(places.bounds, axis=0).max() or 1)
    ax.set(xlim=corners[:, 0], ylim=corners[:, 1], aspect=places.aspect, title=plain(layer.title, 56))
    ax.set_axis_off()
    _colour_bar(ax, marks, layer, scale, int(np.sum(~places.placed[: len(layer.values)])))
    return ax


def draw_maps(layers: Sequence[Layer], places: Places, title: str) -> "Figure":
    """Two to a row."""
    rows = len(layers) // 2
    whole = new_figure(10, 0.4 + rows * (1.4 + 3.6 * places.tallness))
    for layer, ax in zip(layers, whole.subplots(rows, 2).flat, strict=True):
        draw_map(layer, places, ax)
    whole.suptitle(plain(title, 90))
    return whole


def _outlines(ax: "Axes", places: Places, known: Flags) -> Any:
    from matplotlib.collections import PathCollection
    from matplotlib.patches import Patch

    def paths(chosen: Flags) -> list[Any]:
        return [places.paths[area] for area in np.flatnonzero(chosen)]

    # Borders would hide small areas. Without them, smoothed edges would let the paper show through.
    few = len(known) <= MANY
    border = {"edgecolors": GREY, "linewidths": min(6 / np.sqrt(len(known)), 0.5) * few, "antialiaseds": few}
    ax.add_collection(marks := PathCollection(paths(known), **border), autolim=False)
    if not known.all():
        ax.add_collection(PathCollection(paths(~known), rasterized=not few, **_MISSING), autolim=False)
        _legend(ax, Patch(**_MISSING), known)
    return marks


def _points(ax: "Axes", places: Places, known: Flags) -> Any:
    (x, y), size = places.vertices.T, float(np.clip(16_000 / len(known), 2.5, 90))
    marks = ax.scatter(x[known], y[known], s=size, edgecolors=GREY, linewidths=0.3 * (len(known) <= MANY))
    if len(known) > MANY:  # in place of edges, which would hide them, a shadow keeps pale points in sight
        ax.scatter(x[known], y[known], s=2.5 * size, color=PALE, linewidths=0, zorder=0.5, rasterized=True)
    if not known.all():
        crosses = ax.scatter(x[~known], y[~known], s=max(size / 2, 6), c=GREY, marker="x", linewidths=0.7)
        crosses.set_rasterized(len(known) > MANY)
        _legend(ax, crosses, known)
    return marks


def _legend(ax: "Axes", handle: Any, known: Flags) -> None:
    text = f"No value ({counted(int(np.sum(~known)), 'area')})"
    ax.legend([handle], [text], loc="lower left", fontsize="small", framealpha=0.8, edgecolor="none", borderaxespad=0)


def _colour_bar(ax: "Axes", marks: Any, layer: Layer, scale: Scale, unplaced: int) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    values = marks.get_array()
    below, above = int(np.sum(values < scale.low)), int(np.sum(values > scale.high))
    ends = ((below, "down to", values.min()), (above, "up to", values.max()))
    beyond = [f"{counted(count, 'area')} {reach} {figure(end * layer.per)}" for count, reach, end in ends if count]
    lines = [layer.unit, *[f"Beyond the scale: {' and '.join(beyond)}"] * bool(beyond)]
    lines += [f"Not shown, for want of a place: {counted(unplaced, 'area')}"] * bool(unplaced)
    extend = _EXTEND[bool(below) + 2 * bool(above)]
    bar = ax.figure.colorbar(marks, ax=ax, location="bottom", shrink=0.75, aspect=32, pad=0.02, extend=extend)
    bar.set_label(plain("\n".join(lines)))
    bar.set_ticks(log_ticks(scale.low, scale.high, 5) if scale.logarithmic else MaxNLocator(5, steps=[1, 2, 5, 10]))
    digits = number if scale.high - scale.low > 0.01 * abs(scale.high) else "{:.8g}".format
    bar.formatter = FuncFormatter(lambda value, _: digits(value * layer.per))
    bar.minorticks_off()
