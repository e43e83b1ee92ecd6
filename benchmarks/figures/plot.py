"""The plots of time against size: ours beside INLA's, and ours with its memory."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from benchmarks.figures import page
from benchmarks.figures.inla import by_size

_SIDES = {
    "inla": {"label": "INLA", "color": "#d55e00", "marker": "s"},
    "default": {"label": "Tractwise, default", "color": "#56b4e9", "marker": "^", "linestyle": "--"},
    "ess": {"label": "Tractwise, ess=400", "color": "#0072b2", "marker": "o"},
}


def draw(found: dict[str, dict[str, Any]]) -> None:
    plots = {"inla": (_beside_inla, by_size(found.get("inla", {}))), "scale": (_growth, found.get("scale"))}
    for part, (plot, runs) in plots.items():
        path = page.ROOT / "docs" / "images" / f"benchmarks-{part}.png"
        if runs:
            plot(figure := Figure((8, 3.4), layout="constrained"), runs)
            figure.savefig(path, dpi=100)
        else:
            path.unlink(missing_ok=True)


def _beside_inla(figure: Figure, models: dict[str, list[dict[str, Any]]]) -> None:
    axes = figure.subplots(1, len(models), sharex=True, sharey=True, squeeze=False)[0]
    for ax, (model, runs) in zip(axes, models.items(), strict=True):
        for side, style in _SIDES.items():
            ax.plot([run["rows"] for run in runs], [run[side]["seconds"] for run in runs], **style)
        ax.set(title=model)
        _by_areas(ax, "log")
    axes[0].set(ylabel="Seconds")
    axes[0].legend()


def _growth(figure: Figure, fits: dict[str, dict[str, float]]) -> None:
    time, memory = figure.subplots(1, 2)
    for ax, key, label, scale in ((time, "seconds", "Seconds", "log"), (memory, "gb", "Peak memory, GB", "linear")):
        ax.plot([int(size) for size in fits], [fit[key] for fit in fits.values()], **_SIDES["ess"])
        ax.set(ylabel=label)
        _by_areas(ax, scale)
    memory.set(ylim=(0, 1.1 * max(fit["gb"] for fit in fits.values())))
    figure.suptitle("Poisson-Gamma-CAR with ess=400")


def _by_areas(ax: Any, scale: str) -> None:
    ax.set(xscale="log", yscale=scale, xlabel="Areas")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axis.set_minor_formatter(NullFormatter())
    ax.grid(color="0.9")
