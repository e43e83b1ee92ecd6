"""Simulation-based calibration: is the truth's rank among each sampler's draws uniform?"""

from pathlib import Path

from benchmarks.calibration.cells import BROKEN, SOUND
from benchmarks.calibration.experiment import Result, run
from benchmarks.calibration.plot import plot
from benchmarks.calibration.uniformity import p_values
from benchmarks.tools import print_table

LEVEL = 0.05  # of all the sound samplers' tests together
PICTURE = Path(__file__).parents[2] / "docs" / "images" / "calibration.png"


def report(results: dict[str, Result]) -> None:
    tests = sum(results[cell.name].ranks.shape[1] for cell in SOUND)
    threshold, rows = LEVEL / tests, []
    for cell in (*SOUND, BROKEN):
        ranks, redrawn, autocorrelation = results[cell.name]
        p, tail = p_values(ranks, cell.draws), (cell.draws + 1) // 20
        covered = (ranks >= tail) & (ranks <= cell.draws - tail)
        rows.append(
            {
                "Cell": cell.name,
                "Redrawn": f"{redrawn:,}",
                "Tests": len(p),
                "Autocorrelation": f"{autocorrelation.mean().max():.2f}",
                "90% coverage": f"{covered.mean().min():.0%} to {covered.mean().max():.0%}",
                "Least p": f"{p.min():.2g} ({p.idxmin()})",
                "Uniform": "yes" if p.min() > threshold else "NO",
            }
        )
    print(f"\nA test fails at p <= {LEVEL} / {tests} = {threshold:.2g}.")
    print_table(rows)
    plot(results, threshold, PICTURE)


def main() -> None:
    report({cell.name: run(cell, range(cell.replications)) for cell in (*SOUND, BROKEN)})
