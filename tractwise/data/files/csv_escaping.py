"""The apostrophe that stops a spreadsheet from running a CSV cell as a formula, and its removal on reading."""

import re
from typing import Any

# Text that has apostrophes before such a start gets one more, so that removing one always gives the text back.
_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r\n])")
_NUMBER = re.compile(r"[-+]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def inert(cell: Any) -> Any:
    """The cell as it is written. A signed number is no formula, and is left alone."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def original(cell: str) -> str:
    """The text that `inert` was given."""
    return cell[1:] if cell[:1] == "'" and inert(cell[1:]) == cell else cell
