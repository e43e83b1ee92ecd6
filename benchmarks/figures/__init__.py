"""The headline figures. Each part is a module with `measure()`, which returns plain data, and `present()` of that."""

import datetime
import importlib
import json
import platform
import re
from pathlib import Path
from typing import Any

from benchmarks.figures import page
from benchmarks.figures.section import Section, Unavailable
from tractwise.inference.sampling import cores

PARTS = ("speed", "scale", "panel", "tmb", "waiting", "suite", "convergence")
RECORD = Path(__file__).with_name("measured.json")


def recorded() -> dict[str, Any]:
    return json.loads(RECORD.read_text("utf-8"))


def sections(record: dict[str, Any]) -> dict[str, Section]:
    return {part: _module(part).present(record[part]["found"]) for part in PARTS if part in record}


def renew(part: str) -> None:
    """Measure one part, and rewrite the page, its plot and the README's headlines."""
    try:
        found = _module(part).measure()
    except Unavailable as reason:
        print(f"{reason} The figures on record stand.")
        return
    record = recorded() | {part: {"date": str(datetime.date.today()), "machine": _machine(), "found": found}}
    RECORD.write_text(json.dumps(record, indent=1) + "\n", "utf-8")
    presented = sections(record := recorded())  # read back, so that the page depends on the file alone
    print(presented[part].text)
    for path, text in page.files(record, presented).items():
        path.write_text(text, "utf-8")
    _module("plot").draw(record)  # imported late, or every measured process would hold Matplotlib


def main() -> None:
    for part in PARTS:
        renew(part)


def _module(part: str) -> Any:
    return importlib.import_module(f"benchmarks.figures.{part}")


def _machine() -> str:
    described = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", described.read_text()) if described.exists() else None
    return f"{cores()} cores, {named[1] if named else platform.processor() or platform.machine()}"
