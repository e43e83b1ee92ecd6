"""The plot of the sampler's speed and scale."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, StrMethodFormatter

from benchmarks.figures.page import ROOT
from benchmarks.figures.speed import OURS, SKETCH, STOCK

_BLUE = "#0072b2"
_STYLES = {OURS: (_BLUE, "o"), SKETCH: ("#e69f00", "s"), STOCK: ("#555555", "^")}


def draw(record: dict[str, Any]) -> None:
    figure = Figure((8, 5.6), layout="constrained")
    top, bottom = figure.subfigures(2)
    if "speed" in record:
        _rates(top.subplots(), record["speed"]["found"])
    if "scale" in record:
        bottom.suptitle("Simulated maps, 4 chains of 500 draws")
        _growth(*bottom.subplots(1, 2), record["scale"]["found"])
    figure.savefig(ROOT / "docs" / "images" / "figures.png", dpi=100)


def _rates(ax: Any, found: dict[str, Any]) -> None:
    for sampler, (colour, marker) in _STYLES.items():
        rates = {name: runs[sampler]["rate"] for name, runs in found.items() if sampler in runs}
        ax.scatter(list(rates.values()), list(rates), color=colour, marker=marker, label=sampler.replace("`", ""))
    ax.set(xscale="log", xlabel="Least effective draws per second", ylim=(len(found) - 0.5, -0.5))
    ax.set_title("Poisson-Gamma-CAR on real data")
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    ax.grid(axis="y", color="0.9")
    ax.set_axisbelow(True)
    ax.legend(loc="lower left")


def _growth(time: Any, memory: Any, fits: list[dict[str, float]]) -> None:
    sizes = [fit["areas"] for fit in fits]
    for ax, key, label in ((time, "seconds", "Seconds"), (memory, "gb", "Peak memory, GB")):
        ax.plot(sizes, [fit[key] for fit in fits], "o-", color=_BLUE)
        ax.set(xscale="log", xlabel="Areas", ylabel=label)
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.xaxis.set_minor_locator(NullLocator())
    time.set(yscale="log")
    time.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    memory.set(ylim=(0, None))
