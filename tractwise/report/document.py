"""A report's content, apart from how it is drawn, and the way its numbers are written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Section:
    title: str
    table: pd.DataFrame | None = None  # of text; its index labels the rows
    lines: Sequence[str] = ()  # kept as they are, such as equations
    remarks: Sequence[str] = ()  # sentences
    lead: str = ""  # a sentence before all of those
    points: Sequence[tuple[str, str]] = ()  # after the lead: subjects, and what is said of each


@dataclass(frozen=True)
class Report:
    title: str
    trusted: bool
    verdict: str
    facts: dict[str, str]
    sections: Sequence[Section]
    findings: Sequence[Section] = ()  # these and then the places come before the facts
    places: Sequence[Section] = ()


type Content = Report | Sequence[Section]  # a result that needs no verdict has only sections


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes | None = None  # None if it could not be drawn, and then the caption says why
    width: int = 0  # on the page, in pixels


def notes_section(notes: Sequence[str]) -> list[Section]:
    """None if there is nothing to note."""
    return [Section("Notes", remarks=notes)] if notes else []


def figure(value: float, digits: int = 3) -> str:
    """A number to about this many significant digits, with an exponent only at the extremes."""
    if value == 0 or not math.isfinite(value):
        return "0" if value == 0 else "-"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def to_precision(value: float, error: float) -> str:
    """An estimate with as many digits as its standard error can bear, and at least three."""
    spread = abs(value) / error if error > 0 and math.isfinite(value / error) else 1
    return figure(value, min(max(3, 2 + math.ceil(math.log10(max(spread, 1)))), 10))


def p_value(p: float) -> str:
    return "-" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
