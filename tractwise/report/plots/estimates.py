"""Plots of coefficients, of residuals and of their correlogram."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.report.document import figure
from tractwise.report.plots.canvas import BLUE, GREY, MANY, ORANGE, PALE, axes, label, log_ticks, number, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_IN_GROUP, _MOST_GROUPS = 10, 15


def draw_coefficients(table: pd.DataFrame, title: str, unit: str, ax: Any) -> "Axes":
    """The figures stand beside the marks, since terms in different units can differ too much to read off one axis."""
    ax, rows = axes(ax, 7.5, 1.5 + 0.32 * len(table)), np.arange(len(table))
    estimate, lower, upper = table[["estimate", "lower", "upper"]].where(np.isfinite).to_numpy().T
    ax.plot(estimate, rows, "o", color=BLUE)
    ax.hlines(rows, lower, upper, color=BLUE, linewidth=1.8)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(rows, [plain(term, 36) for term in table.index])
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.locator_params("x", nbins=5)
    for row, *values in zip(rows, estimate, lower, upper, strict=True):
        text = "{} ({} to {})".format(*map(figure, values))
        ax.text(1.02, row, text, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    label(ax, title, unit, "")
    return ax


def draw_residuals(fitted: Floats, residuals: Floats, title: str, x: str, y: str, ax: Any) -> "Axes":
    """With the residuals' means in groups of like prediction, which should stay near zero."""
    ax, count = axes(ax), len(fitted)
    dots = {"s": np.clip(6000 / count, 2, 24), "alpha": np.clip(25 / np.sqrt(count), 0.15, 0.8)}
    ax.scatter(fitted, residuals, color=BLUE, linewidths=0, rasterized=count > MANY, **dots)
    if (groups := min(count // _FEWEST_IN_GROUP, _MOST_GROUPS)) > 2:
        means = pd.DataFrame({"x": fitted, "y": residuals}).groupby(by_rank(fitted, groups)).mean()
        ax.plot(means["x"], means["y"], "o-", color=ORANGE, markersize=3, label="Mean, in groups of like prediction")
        ax.legend(loc="upper right", fontsize="small", edgecolor="none")
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    label(ax, title, x + _widen_small(ax, fitted), y + _shrink_extreme(ax, residuals))
    return ax


def _widen_small(ax: "Axes", fitted: Floats) -> str:
    """Make the x axis logarithmic if most predictions would crowd at its left, and say so."""
    if not (0 < 30 * fitted.min() < fitted.max() and fitted.max() > 4 * np.median(fitted)):
        return ""
    ax.set_xscale("log")
    ax.set_xticks(ticks := log_ticks(*ax.get_xlim()), map(number, ticks))
    ax.minorticks_off()
    return " (log scale)"


def _shrink_extreme(ax: "Axes", residuals: Floats) -> str:
    """Make the y axis logarithmic beyond the bulk if a few residuals would flatten it, and say so."""
    bulk, most = float(f"{np.quantile(np.abs(residuals), 0.98, method='lower'):.1g}"), np.abs(residuals).max()
    if not 0 < 5 * bulk < most:
        return ""
    ax.set_yscale("symlog", linthresh=bulk, linscale=1.5)
    low, high = ax.get_ylim()
    sizes = [bulk / 2, bulk, *log_ticks(2 * bulk, max(most, 20 * bulk), 3)]
    ticks = [tick for tick in (*(-size for size in sizes), 0, *sizes) if low <= tick <= high]
    ax.set_yticks(ticks, map(number, ticks))
    return f"\n(log scale beyond ±{number(bulk)})"


def by_rank(values: Floats, groups: int) -> Any:
    """The number of each value's group, where groups are of like size and equal values stay together."""
    return np.searchsorted(np.quantile(values, np.arange(1, groups) / groups), values)


def draw_correlogram(table: pd.DataFrame, title: str, ax: Any) -> "Axes":
    """From a table of `diagnostics.correlogram`."""
    if table.empty or table["value"].isna().all():
        raise InputError("A correlogram needs values that vary, and areas that have neighbours. Pass other weights=.")
    ax, rings = axes(ax), table.index.to_numpy(float)
    value, expected, z = table[["value", "expected", "z"]].to_numpy(float).T
    with np.errstate(all="ignore"):
        margin = 1.96 * (value - expected) / z
    ax.plot(rings, value, "o-", color=BLUE, label="Moran's I")
    chance = {"color": PALE, "linewidth": 9, "zorder": 0, "label": "95% range without autocorrelation"}
    ax.vlines(rings, expected - margin, expected + margin, **chance)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.margins(y=0.2)
    ax.legend(loc="upper right", fontsize="small", edgecolor="none")
    if in_steps := table.index.name == "steps":
        ax.set_xticks(rings)
    x = "Steps between two areas, from neighbour to neighbour" if in_steps else f"Ring of distance, {table.index.name}"
    label(ax, title, x, "Moran's I")
    return ax
