"""Plots of an effect: a curve in a band, or its levels side by side."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.report.plots.canvas import BLUE, GREY, MANY, axes, label, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED, _MOST_TICKS = 40, 500  # levels, and marks of the data's values


def draw_curve(table: pd.DataFrame, title: str, unit: str, values: Floats | None, ax: Any) -> "Axes":
    """Along the table's index. Marks at the foot show where the data's `values` lie."""
    ax, at = axes(ax), table.index.to_numpy()
    ax.plot(at, table["estimate"], color=BLUE)
    ax.fill_between(at, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    if values is not None:
        marks = np.unique(np.quantile(values, np.linspace(0, 1, _MOST_TICKS), method="nearest"))
        ax.vlines(marks, 0, 0.03, transform=ax.get_xaxis_transform(), color=GREY, linewidth=0.6, alpha=0.6)
    label(ax, title, str(table.index.name or ""), unit)
    return ax


def draw_levels(table: pd.DataFrame, title: str, unit: str, ax: Any) -> "Axes":
    """In the order of their estimates, and by name if there is room."""
    table, count = table.sort_values("estimate", kind="stable"), len(table)
    named, rows = count <= _MOST_NAMED, np.arange(1, count + 1)
    ax, marks = axes(ax, 6.4, 1.6 + 0.22 * count if named else 4.5), {"color": BLUE, "rasterized": count > MANY}
    ax.plot(table["estimate"], rows, "o", markersize=5 if named else 1.5, **marks)
    ax.hlines(
        rows, table["lower"], table["upper"], linewidth=1.6 if named else 0.6, alpha=0.9 if named else 0.3, **marks
    )
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    if named:
        ax.set_yticks(rows, [plain(level, 36) for level in table.index])
        ax.set_ylim(0.4, count + 0.6)
    label(ax, title, unit, "" if named else f"Rank among the {count:,} levels")
    return ax
