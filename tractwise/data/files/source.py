"""A file to read, the options that settle what it leaves open, and what its reader has to tell."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tractwise.errors import InputError, check_option, first_few, suggestion

DATE_ORDERS = ("day-first", "month-first")


@dataclass(frozen=True)
class Source:
    path: Path
    part: str | None = None  # a sheet, a layer or a member of an archive
    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_option("decimal", self.decimal, (None, ".", ","))
        check_option("dates", self.dates, (None, *DATE_ORDERS))
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"Unknown encoding {self.encoding!r}. Windows in Western Europe writes 'cp1252'."
            ) from None

    @classmethod
    def of(cls, given: Any, **options: Any) -> "Source":
        """From a path, which may end in a colon and a part, as in book.xlsx:2014."""
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"A file is named by its path, not by a {type(given).__name__}.")
        if not isinstance(given, Source):
            text = os.fspath(given)
            start, _, part = text.rpartition(":")
            has_part = part and not _is_file(text) and _is_file(start)
            given = cls(Path(start), part) if has_part else cls(Path(text))
        return replace(given, notes=[], **{name: value for name, value in options.items() if value is not None})

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)

    @property
    def exists(self) -> bool:
        return _is_file(self.path)

    def tell(self, note: str) -> None:
        """Keep a note of something assumed or skipped."""
        self.notes.append(f"{self.path.name}: {note}")

    def choose(self, kind: str, names: Collection[str], *tests: Callable[[str], bool]) -> str:
        """The part that was named, or the only one that passes the tests, which are tried in turn."""
        if self.part is not None:
            found = [name for name in names if name == self.part]
            for name in found or [name for name in names if name.casefold() == self.part.casefold()]:
                return name
            raise InputError(
                f"{self} has no {kind} {self.part!r}.{suggestion(self.part, names)} It has {first_few(names, 20)}."
            )
        left = list(names)
        for test in tests:
            left = (len(left) > 1 and list(filter(test, left))) or left
        if not left:
            raise InputError(f"{self} is empty.")
        if len(left) > 1:
            raise InputError(
                f"{self} has several {kind}s ({first_few(left, 20)}). Name one after the path: '{self}:{left[0]}'."
            )
        if others := [name for name in names if name != left[0]]:
            self.tell(f"read the {kind} {left[0]!r}, and not {first_few(map(repr, others))}.")
        return left[0]


def _is_file(path: str | Path) -> bool:
    # Unlike Path.is_file, this is False for a name that the system rejects.
    return os.path.isfile(path)  # noqa: PTH113
