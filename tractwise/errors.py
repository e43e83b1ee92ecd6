"""The error and the warning that users meet, and the wording that they share."""

import difflib
import math
import numbers
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and a way out."""


class ConvergenceWarning(UserWarning):
    """A fit cannot be trusted as it stands. Its report says why."""


def warn_of(notes: Iterable[str], category: type[Warning] = UserWarning) -> list[str]:
    """Warn at the user's own line. The notes come back, so that a report can keep them too."""
    told = list(notes)
    for note in told:
        warnings.warn(note, category, skip_file_prefixes=(str(Path(__file__).parent),))
    return told


def spelt(label: Any) -> str:
    """An id, or a row's area, period and strata as 'a / b / c'."""
    return " / ".join(str(part).removesuffix(" 00:00:00") for part in label) if isinstance(label, tuple) else str(label)


def first_few(items: Iterable[Any], limit: int = 5) -> str:
    """List items as 'a, b, c and 4 more'."""
    names = [spelt(item) for item in items]
    shown = ", ".join(names[:limit])
    return f"{shown} and {len(names) - limit:,} more" if len(names) > limit else shown


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """' Did you mean ...?' where a known name is close, else nothing."""
    by_lower = {str(item).lower(): item for item in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.7)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def is_finite_number(value: Any) -> bool:
    """For an option's value. True and False are not numbers here."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def check_option(option: str, value: Any, choices: Collection[Any]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"Unknown {option} {value!r}.{suggestion(value, choices)} Choose from {listed}.")


def check_whole(option: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
