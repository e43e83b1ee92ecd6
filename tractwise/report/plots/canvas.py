"""Where a plot is drawn, and the colours and lettering that all plots share."""

import contextlib
import textwrap
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Literal

from tractwise.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY, PALE = "#0072b2", "#d55e00", "#666666", "#c9c9c9"  # the first two are Okabe and Ito's
MANY = 5000  # marks, beyond which a PDF or an SVG holds them as one picture
_OFFSCREEN = ContextVar("offscreen", default=False)

type Layout = Literal["constrained", "compressed"]


@contextlib.contextmanager
def offscreen() -> Iterator[None]:
    """Draw in the default style and without pyplot, so that no window opens and no notebook shows the figures."""
    import matplotlib.style

    token = _OFFSCREEN.set(True)
    try:
        with matplotlib.style.context("default"):
            yield
    finally:
        _OFFSCREEN.reset(token)


def new_figure(width: float, height: float, layout: Layout = "constrained") -> "Figure":
    if _OFFSCREEN.get():
        from matplotlib.figure import Figure

        return Figure((width, height), layout=layout)
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout=layout)


def axes(ax: Any, width: float = 6.4, height: float = 4.0, layout: Layout = "constrained") -> "Axes":
    """The user's own axes, or new ones."""
    from matplotlib.axes import Axes

    if ax is None:
        return new_figure(width, height, layout).subplots()
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}. Try _, ax = plt.subplots().")
    return ax


def plain(text: Any, width: int = 64) -> str:
    """Text in lines of this width, in which a dollar sign is only a dollar sign."""
    import matplotlib

    lines = "\n".join(textwrap.fill(line, width) for line in str(text).splitlines())
    return lines.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else lines


def label(ax: "Axes", title: str, x: str, y: str) -> None:
    ax.set_title(plain(title))
    ax.set_xlabel(plain(x, 80))
    ax.set_ylabel(plain(y, 44))
    ax.spines[["top", "right"]].set_visible(False)


def number(value: float) -> str:
    """Short, and with an exponent only at the extremes."""
    text = f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "\N{MINUS SIGN}")


def log_ticks(low: float, high: float, most: int = 8) -> list[float]:
    """Round numbers for a logarithmic scale that spans a factor of ten or more."""
    from matplotlib.ticker import LogLocator

    for multiples in ((1, 2, 5), (1, 3), (1,)):
        found = LogLocator(subs=multiples, numticks=999).tick_values(low, high)
        if len(ticks := [tick for tick in found if low <= tick <= high]) <= most:
            break
    return ticks[:: 1 + (len(ticks) - 1) // most]
