"""Plots as pictures for a report."""

import io
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from tractwise.errors import InputError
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
        figure, png = draw().figure, io.BytesIO()
        figure.savefig(png, format="png", dpi=_DOTS, metadata={"Software": None})
    except InputError as error:
        return Picture(f"{caption} Not drawn. {error}")
    except Exception as error:  # a fit that diverged can hold numbers that matplotlib refuses
        warnings.warn(f"The report lacks a plot, which failed with {error!r}: {caption}", stacklevel=2)
        return Picture(f"{caption} Not drawn: {error!r}.")
    return Picture(caption, png.getvalue(), round(figure.get_figwidth() * _SHOWN))
