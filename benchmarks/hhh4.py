"""One-step forecasts of five panels' last 12 periods, beside those of hhh4 from R's package surveillance.

Our model was fixed before any of these forecasts was scored. hhh4 is given its best form on each score.
"""

import json
import shutil
import subprocess
import time
from typing import Any

import tractwise as tw
from benchmarks.datasets import SHARED
from benchmarks.tools import print_table

PERIODS_A_YEAR = {
    "pittsburgh_2014_2016": 12,
    "chicago_assault": 12,
    "london_boroughs": 12,
    "sf_weekly": 52,
    "weser_ems_measles": 52,
}
LAST, MOST_WAVES = 12, 5
_SCORES = {"log_score": "Log score", "crps": "CRPS"}


def ours(name: str, year: int, last: int) -> Any:
    """It has a wave for each whole year before the first forecast, up to five."""
    rows = tw.read_table(SHARED / "data" / name / "panel.csv", ids="area")[["area", "period", "count"]]
    waves = min(MOST_WAVES, (rows["period"].nunique() - last) // year)
    cycle = f", period={year}" if rows["period"].dtype.kind in "iu" else ""
    formula = f"count ~ season({waves}{cycle})" if waves else "count ~ 1"
    effects: dict[str, Any] = {"spatial": "bym2", "temporal": "rw1", "interaction": "IV"}
    weights = SHARED / "data" / name / "edges.csv"
    model = tw.Regression(formula, rows, "poisson_gamma", weights=weights, ids="area", time="period", **effects)
    return model.backtest(last, seed=1, progress=False)


def theirs(name: str, year: int, last: int) -> list[dict[str, Any]]:
    """The scores of each form that converged. There are none without R and its package."""
    if not (program := shutil.which("Rscript")):
        return []
    command = [program, SHARED / "peers" / "hhh4.R", SHARED / "data" / name, str(year), str(last)]
    printed = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    return [json.loads(line) for line in printed.splitlines() if line.startswith("{")]


def row(name: str, last: int = LAST) -> dict[str, str]:
    year, began = PERIODS_A_YEAR[name], time.perf_counter()
    test = ours(name, year, last)
    seconds, forms, found = time.perf_counter() - began, theirs(name, year, last), {"Panel": name}
    for score, title in _SCORES.items():
        best = min(forms, key=lambda form: form[score], default=None)
        found[title] = f"{test.forecasts[score].mean():.4f}"
        found[f"hhh4's best {title}"] = f"{best[score]:.4f} ({best['form']})" if best else "no converged fit"
    held = test.totals["observed"].between(test.totals["lower"], test.totals["upper"])
    return found | {
        "Citywide 95% bands that held": f"{held.sum()} of {last}",
        "Windows that converged": f"{test.converged.sum()} of {last}",
        "Seconds": f"{seconds:.0f}",
    }


def main() -> None:
    print_table(map(row, PERIODS_A_YEAR))
