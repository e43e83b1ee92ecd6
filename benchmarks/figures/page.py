"""The page of figures, and the README's headlines."""

import re
from pathlib import Path
from typing import Any

from benchmarks.figures.section import Section

ROOT = Path(__file__).parents[2]
TITLES = {
    "inla": "Against INLA",
    "speed": "Against PyMC's own CAR",
    "tmb": "The panel against TMB",
    "scale": "Large maps",
    "panel": "The panel",
    "waiting": "The first fit, and the command line",
    "convergence": "Convergence with default settings",
}
_LINKED = ("tmb", "panel")  # other pages link to these headings, so they stay even with nothing on record
_HEADLINES = re.compile(r"(?<=<!-- make figures -->\n\n).*?(?=\n\n<!-- end -->)", re.S)
_OPENING = """\
# Benchmarks

This page times Tractwise beside the other tools that you could fit the same models with. Forecasts are compared with
those of hhh4 under [Backtests](space-time.md#backtests).

A machine's speed varies from hour to hour, so the two times in a ratio always come from one run. Our kernels are
already compiled, unless a row says otherwise. ESS is the effective sample size: the number of independent draws that a
sampler's draws are worth. "Least ESS" is the smallest over a model's coefficients and parameters.
"""


def files(record: dict[str, Any], sections: dict[str, Section]) -> dict[Path, str]:
    pieces = [_OPENING]
    for part, title in TITLES.items():
        command = f"`make figures ONLY={part}`"
        if part in sections:
            dates, machines = (sorted({run[key] for run in record[part].values()}) for key in ("date", "machine"))
            measured = f"Measured by {command} on {' and '.join(dates)} ({'; '.join(machines)})."
            pieces += [f"## {title}", sections[part].text, measured]
        elif part in _LINKED:
            pieces += [f"## {title}", f"{command} measures this."]
    pieces.append(Path(__file__).with_name("closing.md").read_text("utf-8"))
    headlines = "\n".join(f"- {headline}" for section in sections.values() for headline in section.headlines)
    return {
        ROOT / "docs" / "benchmarks.md": "\n\n".join(piece.strip() for piece in pieces) + "\n",
        ROOT / "README.md": _HEADLINES.sub(lambda _: headlines, (ROOT / "README.md").read_text("utf-8")),
    }
