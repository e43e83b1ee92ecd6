"""The page of benchmarks, and the record that it is written from.

Each part is a module. `measure(case)` returns plain data for one of its `CASES`, and `present` makes a section of those
that are on record. A name such as "inla:car:20000" is one case, and "inla:car" or "inla" is all that begin so.
"""

import datetime
import importlib
import json
import platform
import re
from pathlib import Path
from typing import Any

from benchmarks.figures import page
from benchmarks.figures.section import Section, Unavailable
from tractwise.linalg.threads import cores

PARTS = tuple(page.TITLES)
RECORD = Path(__file__).with_name("measured.json")


def recorded() -> dict[str, Any]:
    """By part and then by case: the date, the machine and what was found."""
    return json.loads(RECORD.read_text("utf-8"))


def cases_of(name: str) -> list[tuple[str, str]]:
    part = name.partition(":")[0]
    cases = _module(part).CASES if part in PARTS else ()
    return [(part, case) for case in cases if f"{part}:{case}:".startswith(f"{name}:")]


def sections(record: dict[str, Any]) -> dict[str, Section]:
    return {part: _module(part).present(_found(record, part)) for part in PARTS if part in record}


def renew(name: str) -> None:
    """Each case goes on record as it ends, so a run that is cut short keeps what it has measured."""
    for part, case in cases_of(name):
        try:
            found = _module(part).measure(case)
        except Unavailable as reason:
            print(f"Skipped: {reason} The figures on record stand.")
            return
        record = recorded()
        record.setdefault(part, {})[case] = {"date": str(datetime.date.today()), "machine": _machine(), "found": found}
        RECORD.write_text(json.dumps(record, indent=1) + "\n", "utf-8")
        print(f"{part}:{case}", json.dumps(found), flush=True)
        write()


def write() -> None:
    """The page, its plots and the README's headlines, from the record alone."""
    record = recorded()
    for path, text in page.files(record, sections(record)).items():
        path.write_text(text, "utf-8")
    # Imported late, or every measured process would hold Matplotlib.
    _module("plot").draw({part: _found(record, part) for part in record})


def main() -> None:
    for part in PARTS:
        renew(part)


def _found(record: dict[str, Any], part: str) -> dict[str, Any]:
    return {case: record[part][case]["found"] for case in _module(part).CASES if case in record[part]}


def _module(part: str) -> Any:
    return importlib.import_module(f"benchmarks.figures.{part}")


def _machine() -> str:
    described = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", described.read_text()) if described.exists() else None
    return f"{cores()} cores, {named[1] if named else platform.processor() or platform.machine()}"
