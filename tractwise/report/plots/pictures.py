"""Plots as pictures for a report."""

import io
from collections.abc import Callable, Iterable
from typing import Any

from tractwise.errors import InputError, warn_of
from tractwise.report.document import Picture
from tractwise.report.plots.canvas import offscreen

type Plate = tuple[str, Callable[[], Any]]  # what a plot shows, and how to draw it

_DOTS, _SHOWN = 130, 88  # to the inch: in the file, and on the page


def pictures(plates: Iterable[Plate]) -> list[Picture]:
    """A plot that cannot be drawn leaves its reason, and costs the report nothing else."""
    with offscreen():
        return [_picture(*plate) for plate in plates]


def _picture(caption: str, draw: Callable[[], Any]) -> Picture:
    try:
        png = _as_png(figure := draw().figure)
    except InputError as error:
        return Picture(f"{caption} Not drawn. {error}")
    except Exception as error:  # a fit that diverged can hold numbers that matplotlib refuses
        warn_of([f"The report lacks a plot, which failed with {error!r}: {caption}"])
        return Picture(f"{caption} Not drawn: {error!r}.")
    return Picture(caption, png, round(figure.get_figwidth() * _SHOWN))


def _as_png(figure: Any) -> bytes:
    """`savefig` would draw the figure twice, the first time only to lay it out."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(_DOTS)
    FigureCanvasAgg(figure).print_png(png := io.BytesIO(), metadata={"Software": None})
    return png.getvalue()
