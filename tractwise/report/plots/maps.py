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
    values = _placed(layer, places)
    # The constrained layout misjudges axes of a fixed aspect, and can push the title off the figure.
    marks, scale = _paint(layer, places, ax := axes(ax, 6.4, 1.5 + 5.4 * places.tallness, "compressed"))
    _colour_bar([ax], marks, layer._replace(values=values), scale, int(np.sum(~places.placed[: len(layer.values)])))
    return ax


def _placed(layer: Layer, places: Places) -> Floats:
    values = np.concatenate([layer.values, np.full(places.size - len(layer.values), np.nan)])[places.placed]
    if not np.isfinite(values).any():
        raise InputError(f"No area on the map has a value to show for: {layer.title}.")
    return values


def _paint(layer: Layer, places: Places, ax: "Axes", room: float = 1.0) -> tuple[Any, Scale]:
    """`room` is the area of the axes, against that of a lone map."""
    known = np.isfinite(values := _placed(layer, places))
    scale, marks = layer.scale(values[known]), (_points if places.starts is None else _outlines)(ax, places, known)
    marks.set(array=values[known], cmap=scale.colour_map(), norm=scale.norm(), rasterized=len(values) > MANY)
    marks.set_sizes(room * marks.get_sizes())
    corners = places.bounds + np.array([[-1], [1]]) * (0.03 * np.ptp(places.bounds, axis=0).max() or 1)
    ax.set(xlim=corners[:, 0], ylim=corners[:, 1], aspect=places.aspect, title=plain(layer.title, 56))
    ax.set_axis_off()
    return marks, scale


def draw_maps(layers: Sequence[Layer], places: Places, title: str) -> "Figure":
    """Two to a row."""
    rows = len(layers) // 2
    whole = new_figure(10, 0.4 + rows * (1.4 + 3.6 * places.tallness))
    for layer, ax in zip(layers, whole.subplots(rows, 2).flat, strict=True):
        draw_map(layer, places, ax)
    whole.suptitle(plain(title, 90))
    return whole


def draw_series_of_maps(layers: Sequence[Layer], places: Places, title: str) -> "Figure":
    """Of one quantity, on one scale, three to a row."""
    every = np.concatenate([layer.values for layer in layers])
    rows, columns = -(-len(layers) // 3), min(len(layers), 3)
    whole = new_figure(max(3.4 * columns, 6), 1.3 + rows * (0.4 + 3 * places.tallness))
    for k, layer in enumerate(layers):
        shared = layer._replace(scale=lambda _: layers[0].scale(every[np.isfinite(every)]))
        marks, scale = _paint(shared, places, whole.add_subplot(rows, columns, k + 1), 0.3)
    _colour_bar(list(whole.axes), marks, layers[0]._replace(values=every), scale, 0)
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


def _colour_bar(maps: list["Axes"], marks: Any, layer: Layer, scale: Scale, unplaced: int) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    values = layer.values[np.isfinite(layer.values)]
    below, above = int(np.sum(values < scale.low)), int(np.sum(values > scale.high))
    ends = ((below, "down to", values.min()), (above, "up to", values.max()))
    noun = "area" if len(maps) == 1 else "value"
    beyond = [f"{counted(count, noun)} {reach} {figure(end * layer.per)}" for count, reach, end in ends if count]
    lines = [layer.unit, *[f"Beyond the scale: {' and '.join(beyond)}"] * bool(beyond)]
    lines += [f"Not shown, for want of a place: {counted(unplaced, 'area')}"] * bool(unplaced)
    extend = _EXTEND[bool(below) + 2 * bool(above)]
    bar = maps[0].figure.colorbar(
        marks, ax=maps if len(maps) > 1 else maps[0], location="bottom", shrink=0.75, aspect=32, pad=0.02, extend=extend
    )
    bar.set_label(plain("\n".join(lines)))
    bar.set_ticks(log_ticks(scale.low, scale.high, 5) if scale.logarithmic else MaxNLocator(5, steps=[1, 2, 5, 10]))
    digits = number if scale.high - scale.low > 0.01 * abs(scale.high) else "{:.8g}".format
    bar.formatter = FuncFormatter(lambda value, _: digits(value * layer.per))
    bar.minorticks_off()
