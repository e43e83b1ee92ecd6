"""The page of figures, and the README's headlines."""

import re
from pathlib import Path
from typing import Any

from benchmarks.figures.section import Section
from benchmarks.tools import table

ROOT = Path(__file__).parents[2]
_HEADLINES = re.compile(r"(?<=<!-- make figures -->\n\n).*?(?=\n\n<!-- end -->)", re.S)
_OPENING = """\
# Benchmarks

`make figures` measures everything on this page and writes it, in about 50 minutes. `make figures ONLY=speed` renews one
section. Run nothing else meanwhile. Each ratio is from one run, since a shared machine's own speed varies.

{goals}

![Effective draws per second of three samplers, and time and memory against the number of areas](images/figures.png)

The real data sets and the rivals are read from `../shared`, or from the folder in `TRACTWISE_SHARED`. They are not
part of this repository. `make benchmark` takes about three hours, and also prints the tables of
[the CrimeStat methods](crimestat-benchmarks.md), [the panel](panel-methods.md#figures), [GCE](gce.md#measurements),
[comparison](compare.md#measurements), [calibration](calibration.md) and [reading files](files.md#time-and-memory).
"""


def files(record: dict[str, Any], sections: dict[str, Section]) -> dict[Path, str]:
    page = _OPENING.format(goals=table(goal.row() for section in sections.values() for goal in section.goals))
    for part, section in sections.items():
        page += f"\n## {section.title}\n\n`ONLY={part}`, on {record[part]['date']}: {record[part]['machine']}.\n\n"
        page += section.text.strip() + "\n"
    headlines = "\n".join(f"- {section.headline}" for section in sections.values() if section.headline)
    readme = _HEADLINES.sub(lambda _: headlines, (ROOT / "README.md").read_text("utf-8"))
    return {ROOT / "docs" / "benchmarks.md": page, ROOT / "README.md": readme}
