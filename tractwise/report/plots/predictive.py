"""Predictive checks: the observed outcome beside data sets that the model simulates."""

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.report.plots.canvas import BLUE, ORANGE, PALE, label, new_figure, number, plain
from tractwise.report.plots.estimates import by_rank

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SINGLE, _BINS = 30, 20  # counts that each get a bar; bars otherwise
_SIMULATED = "Simulated: mean and 95% range"


class Replicates(NamedTuple):
    y: Floats
    simulated: Any  # a row for each data set
    outcome: str
    whole: bool  # the outcome is a count
    unit: str = "Areas"


def replications(cells: int) -> int:
    """How many data sets to simulate."""
    return int(np.clip(4e6 / cells, 100, 1000))


def draw_posterior_check(data: Replicates, fitted: Floats, title: str) -> "Figure":
    whole = new_figure(10.5, 4)
    left, right = whole.subplots(1, 2, width_ratios=[3, 2])
    if data.whole and data.simulated.max() <= 1 and data.y.max() <= 1:  # any fit gets two bars right
        _calibration(left, data, fitted)
    else:
        _frequencies(left, data)
    if not data.whole:
        _statistic(right, data, "Skewness", _skewness)
    elif (data.y == 0).any() or (data.simulated == 0).any(1).mean() > 0.05:
        _statistic(right, data, "Share of zeros", _zeros)
    else:
        _statistic(right, data, "Standard deviation", _spread)
    whole.suptitle(plain(title, 90))
    return whole


def draw_prior_check(data: Replicates, title: str) -> "Figure":
    whole = new_figure(13, 4)
    left, middle, right = whole.subplots(1, 3, width_ratios=[5, 3, 3])
    _frequencies(left, data)
    _statistic(middle, data, *(("Share of zeros", _zeros) if data.whole else ("Standard deviation", _spread)))
    _statistic(right, data, "Mean", lambda values: values.mean(-1))
    whole.suptitle(plain(title, 90))
    return whole


def _frequencies(ax: "Axes", data: Replicates) -> None:
    """A standing rootogram. Its outer bars are open, so they hold any tail."""
    cuts, names = _count_bins(data) if data.whole else _even_bins(data.y)

    def tally(values: Floats) -> Any:
        return np.bincount(np.searchsorted(cuts, values, "right"), minlength=len(names))

    places, simulated = np.arange(len(names)), np.array([tally(row) for row in data.simulated])
    ax.bar(places, tally(data.y), color=PALE, label="Observed")
    _ranges(ax, places, simulated)
    ax.set_yscale("function", functions=(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x)))
    ax.set_ylim(0, 1.45 * max(tally(data.y).max(), np.quantile(simulated, 0.975, axis=0).max()))
    ax.set_yticks(ticks := _root_ticks(ax.get_ylim()[1]), map(number, ticks))
    slant: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places, names, fontsize="small", **(slant if sum(map(len, names)) > 45 else {}))
    ax.legend(loc="upper right", ncols=2, fontsize="small", edgecolor="none")
    label(ax, "Rootogram" if data.whole else "Distribution", data.outcome, f"{data.unit} (square-root scale)")


def _root_ticks(top: float) -> list[int]:
    """Round numbers that keep apart on a square-root scale."""
    ticks = [0]
    for tick in (multiple * 10**power for power in range(9) for multiple in (1, 2, 5)):
        if tick <= top and tick**0.5 - ticks[-1] ** 0.5 > 0.09 * top**0.5:
            ticks.append(tick)
    return ticks


def _count_bins(data: Replicates) -> tuple[Any, list[str]]:
    """Where each bar but the first begins, and the bars' names. Bars widen as large counts thin out."""
    least, most = int(data.y.min()), int(data.y.max())
    if most <= _MOST_SINGLE:
        cuts = np.arange(1, most + 1 + (data.simulated.max() > most))
    else:
        cuts = np.unique(np.round(np.geomspace(least + 3, most + 4, _BINS) - 3).clip(1)).astype(np.int64)
        cuts[1:] = cuts[0] + np.sort(np.diff(cuts)).cumsum()  # rounding must not make a bar narrower than the last
    cuts = cuts if len(cuts) else np.ones(1, int)
    names = [f"{low:,}" if high == low + 1 else f"{low:,}\N{EN DASH}{high - 1:,}" for low, high in pairwise([0, *cuts])]
    return cuts, [*names, f"{cuts[-1]:,}" + "+" * bool(data.simulated.max() > cuts[-1])]


def _even_bins(y: Floats) -> tuple[Floats, list[str]]:
    from matplotlib.ticker import MaxNLocator

    cuts = np.asarray(MaxNLocator(_BINS, steps=[1, 2, 2.5, 5, 10]).tick_values(y.min(), y.max()))
    edges = [f"{cut + 0.0:.10g}" for cut in np.where(np.abs(cuts) < 1e-9 * np.ptp(cuts), 0, cuts)]
    return cuts, [f"< {edges[0]}", *(f"{low} to {high}" for low, high in pairwise(edges)), f"≥ {edges[-1]}"]


def _calibration(ax: "Axes", data: Replicates, fitted: Floats) -> None:
    group = by_rank(fitted, int(np.clip(len(fitted) // 10, 2, 10)))
    members = np.equal.outer(group, np.unique(group))
    shares = members / members.sum(0)
    ax.plot(fitted @ shares, data.y @ shares, "x", color=ORANGE, markeredgewidth=1.5, label="Observed", zorder=3)
    _ranges(ax, fitted @ shares, data.simulated @ shares)
    ax.axline((fitted.mean(), fitted.mean()), slope=1, color=PALE, linewidth=0.8, zorder=0)
    ax.legend(fontsize="small", edgecolor="none")
    label(ax, "Calibration, in groups of like prediction", "Fitted probability", f"Share with {data.outcome} = 1")


def _ranges(ax: "Axes", places: Any, simulated: Floats) -> None:
    ax.vlines(places, *np.quantile(simulated, [0.025, 0.975], axis=0), color=BLUE)
    ax.plot(places, simulated.mean(0), "o", color=BLUE, markersize=4, label=_SIMULATED)


def _statistic(ax: "Axes", data: Replicates, name: str, measure: Callable[[Floats], Any]) -> None:
    observed, simulated = float(measure(data.y)), measure(data.simulated)
    low, high = min(simulated.min(), observed), max(simulated.max(), observed)
    x, unit = f"{name} of {data.outcome}" if measure is not _zeros else name, float(np.abs(data.y).mean()) or 1.0
    if measure is _zeros:  # bars of equal width must hold equally many of the shares that can occur
        first, last = round(low * len(data.y)), round(high * len(data.y))
        step = (last - first) // 25 + 1
        edges = (np.arange(first, last + step + 1, step) - 0.5) / len(data.y)
    elif measure is not _skewness and high - low > 50 * unit:
        edges, x = _vast_axis(ax, low, high, unit), f"{x}\n(log scale; the end bars hold the rest)"
    else:
        edges = np.histogram_bin_edges([low, high], 25)
    ax.hist(np.clip(simulated, edges[0], edges[-1]), list(edges), color=BLUE, alpha=0.55, label="Simulated")
    ax.axvline(observed, ymax=0.84, color=ORANGE, linewidth=2, label=f"Observed: {observed:.3g}")
    ax.margins(y=0.25)
    ax.legend(loc="upper right", fontsize="small", edgecolor="none")
    label(ax, name, x, "Simulated data sets")


def _vast_axis(ax: "Axes", low: float, high: float, unit: float) -> Floats:
    """A scale that is logarithmic but near zero, up to a million times the outcome's size, and its bars' edges."""
    decade = 10.0 ** np.round(np.log10(unit))
    linear = decade / 100 if low >= 0 else decade
    ends = np.clip([low, high], -1e6 * decade, 1e6 * decade)
    ax.set_xscale("asinh", linear_width=linear)
    ticks = [tick for tick in decade * np.array([-1e6, -1e3, 0, low >= 0, 1e3, 1e6]) if tick <= ends[1]]
    ticks = sorted({tick for tick in ticks if tick >= min(ends[0], 0)})
    ax.set_xticks(ticks, map(number, ticks))
    ax.minorticks_off()
    return linear * np.sinh(np.linspace(np.arcsinh(ends[0] / linear), np.arcsinh(ends[1] / linear), 26))


def _zeros(values: Floats) -> Any:
    return np.mean(values == 0, axis=-1)


def _spread(values: Floats) -> Any:
    return values.std(-1)


def _skewness(values: Floats) -> Any:
    centred = values - values.mean(-1, keepdims=True)
    return np.mean(centred**2 * centred, axis=-1) / np.maximum(centred.std(-1) ** 3, 1e-300)
