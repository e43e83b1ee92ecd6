"""Plots over time, and those of a backtest."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from tractwise.arrays import Floats
from tractwise.report.plots.canvas import BLUE, GREY, MANY, ORANGE, PALE, axes, label, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

HISTORY = 36  # periods before a forecast, at least
_PIT_BINS = 10


def draw_counts(table: pd.DataFrame, title: str, y: str, ax: Any) -> "Axes":
    """From `observed` and `fitted` by period, and perhaps the latter's `lower` and `upper`."""
    ax, times = axes(ax, 7.5), np.arange(len(table))
    ax.plot(times, table["observed"], "o", color=ORANGE, markersize=3.5, label="Observed", zorder=3)
    ax.plot(times, table["fitted"], color=BLUE, label="Fitted")
    if "lower" in table:
        ax.fill_between(times, table["lower"], table["upper"], color=BLUE, alpha=0.2, lw=0, label="Its 95% interval")
    return _over_time(ax, table.index, title, y)


def draw_forecast(past: pd.Series, bands: dict[float, pd.DataFrame], title: str, y: str, ax: Any) -> "Axes":
    """`bands` holds the `mean`, `lower` and `upper` by period, for each level from the widest."""
    ax, table = axes(ax, 7.5), next(iter(bands.values()))
    times = len(past) + np.arange(len(table))
    ax.plot(np.arange(len(past)), past, "o-", color=ORANGE, markersize=3.5, linewidth=0.8, label="Observed")
    ax.plot(times, table["mean"], "o-", color=BLUE, markersize=3.5, label="Forecast")
    for depth, (level, band) in enumerate(bands.items(), 1):
        # Each period has its own width, so that a forecast of one period shows too.
        edges, lower, upper = np.add.outer(times, [-0.5, 0.5]).ravel(), band["lower"].repeat(2), band["upper"].repeat(2)
        ax.fill_between(edges, lower, upper, color=BLUE, alpha=0.17 * depth, lw=0, label=f"{level:.0%} interval")
    return _over_time(ax, past.index.append(table.index), title, y)


def draw_effect(table: pd.DataFrame, title: str, y: str, ax: Any) -> "Axes":
    """From the `estimate`, `lower` and `upper` by period."""
    _band(ax := axes(ax, 7.5), table)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    return _over_time(ax, table.index, title, y)


def draw_paths(paths: Sequence[tuple[str, pd.DataFrame]], whole: Floats, title: str, y: str) -> "Figure":
    """Areas by name, each with a table as in `draw_effect`, and the path of the `whole` map."""
    rows, columns = -(-len(paths) // 3), min(len(paths), 3)
    figure = new_figure(max(3.4 * columns, 6), 0.9 + 2.5 * rows)
    for k, (name, table) in enumerate(paths):
        _band(ax := figure.add_subplot(rows, columns, k + 1), table)
        ax.plot(whole, color=ORANGE, linewidth=1)
        _over_time(ax, table.index, plain(name, 32), "", 30).set_xlabel("")
    figure.legend(ax.lines, ["The area", "The whole map"], loc="outside lower center", ncols=2, edgecolor="none")
    figure.suptitle(plain(title, 90))
    figure.supylabel(plain(y, 50), fontsize="medium")
    return figure


def _band(ax: "Axes", table: pd.DataFrame) -> None:
    ax.plot(times := np.arange(len(table)), table["estimate"], color=BLUE)
    ax.fill_between(times, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0)


def draw_exploration(moran: pd.DataFrame, autocorrelation: pd.Series) -> "Figure":
    whole = new_figure(7.5, 8)
    (top, middle, bottom), times = whole.subplots(3), np.arange(len(moran))
    top.plot(times, moran["mean"], "o-", color=BLUE, markersize=3.5)
    _over_time(top, moran.index, "The areas' mean count, or rate if there is an exposure", "Mean")
    middle.plot(times, moran["moran_i"], "o-", color=BLUE, markerfacecolor="white", markersize=4.5)
    middle.plot(times, moran["moran_i"].where(moran["p"] < 0.05), "o", color=BLUE, markersize=4.5, label="p < 0.05")
    middle.axhline(0, color=GREY, linewidth=0.8)
    _over_time(middle, moran.index, "Dependence between neighbours", "Moran's I")
    bottom.bar(autocorrelation.index, autocorrelation, color=BLUE, width=0.6)
    bottom.axhline(0, color=GREY, linewidth=0.8)
    bottom.locator_params("x", integer=True)
    label(bottom, "Dependence on an area's own past", "Lag, in periods", "Mean autocorrelation")
    return whole


def draw_pit(pit: Floats, residuals: Floats, title: str) -> "Figure":
    """Each with the 95% range, bar by bar or point by point, of calibrated forecasts that are independent."""
    from scipy.stats import binom

    whole, count = new_figure(9.5, 4.2), len(pit)
    left, right = whole.subplots(1, 2)
    left.hist(pit.clip(0, 1), _PIT_BINS, range=(0, 1), color=BLUE, alpha=0.6, rwidth=0.94)
    band: dict[str, Any] = {"color": GREY, "alpha": 0.3, "lw": 0, "label": "95% range if calibrated"}
    left.fill_between([0, 1], *binom.ppf([0.025, 0.975], count, 1 / _PIT_BINS), **band)
    left.margins(x=0, y=0.18)
    label(left, "PIT histogram", "Probability integral transform of the observed count", "Forecasts")
    ranks = np.arange(1, count + 1)
    normal = ndtri((ranks - 0.5) / count)
    right.scatter(normal, np.sort(residuals), s=9, color=BLUE, linewidths=0, zorder=3, rasterized=count > MANY)
    some = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 200)))
    bounds = ndtri(betaincinv(ranks[some], count + 1 - ranks[some], [[0.025], [0.975]]))
    right.fill_between(normal[some], *bounds, **band)
    right.axline((0, 0), slope=1, color=PALE, linewidth=0.8)
    label(right, "QQ plot", "Standard normal quantile", "Normalised PIT residual")
    for ax in (left, right):
        ax.legend(loc="upper left", fontsize="small", edgecolor="none")
    whole.suptitle(plain(title, 90))
    return whole


def _over_time(ax: "Axes", periods: pd.Index, title: str, y: str, letters: int = 64) -> "Axes":
    """Periods are evenly spaced, and keep the labels that the user gave them. The axis has room for `letters`."""
    names = periods.astype(str)
    room = max(letters // (max(map(len, names)) + 2), 2)
    needed = -(-len(names) // room)
    step = next((step for step in (1, 2, 3, 4, 6, 12) if step >= needed), -(-needed // 12) * 12)
    ax.set_xticks(np.arange(0, len(names), step), [plain(name) for name in names[::step]])
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", edgecolor="none")
    label(ax, title, str(periods.name or "Period"), y)
    return ax
