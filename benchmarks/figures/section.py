"""What a part says of its measurements."""

from collections.abc import Sequence
from typing import NamedTuple

UNCONVERGED = " (not converged)"


class Unavailable(Exception):
    """This machine lacks what a part needs."""


class Section(NamedTuple):
    text: str  # the method and the tables, in Markdown
    headlines: Sequence[str] = ()  # for the README: each a ratio with its own two times, of fits that converged


def rounded(value: float) -> str:
    """To two figures, but whole from 10."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"
