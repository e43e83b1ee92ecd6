"""GCE's time beside statsmodels' Poisson GLM, and the memory that global_distance needs."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

import tractwise as tw
from benchmarks.tools import in_new_process, print_table, stopwatch, timed

TERMS = ["a", "b", "c", "d"]
FORMULA = f"count ~ {' + '.join(TERMS)}"


def lattice(rows: int, columns: int) -> tuple[pd.DataFrame, sp.csr_array]:
    """Points one kilometre apart, and their queen contiguity."""
    bands = [sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side)) for side in (rows, columns)]
    y, x = np.divmod(np.arange(rows * columns), columns)
    return pd.DataFrame({"x": 1e3 * x, "y": 1e3 * y}), sp.csr_array(sp.kron(*bands) - sp.eye_array(rows * columns))


def _data(rows: int, columns: int) -> tuple[pd.DataFrame, sp.csr_array]:
    rng, (table, weights) = np.random.default_rng(0), lattice(rows, columns)
    table[TERMS] = rng.normal(size=(len(table), len(TERMS)))
    table["count"] = rng.poisson(np.exp(table[TERMS] @ [0.4, -0.3, 0.2, 0] + rng.normal(-1, 0.5, len(table))))
    return table, weights


def _medians(tasks: dict[str, Callable[[], Any]], rounds: int) -> pd.Series:
    """The tasks take turns, after one round that is not timed."""
    return pd.DataFrame([{name: timed(task) for name, task in tasks.items()} for _ in range(rounds + 1)])[1:].median()


def _race(rows: int, columns: int, errors: str, rounds: int) -> dict[str, str]:
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    table, weights = _data(rows, columns)
    options = {"errors": errors, "weights": weights if errors == "contiguity" else None}
    model, poisson = tw.GCE(FORMULA, table, **options), sm.families.Poisson()
    glm = sm.GLM(table["count"].to_numpy(), sm.add_constant(table[TERMS].to_numpy()), poisson)
    tasks = {
        "fit": lambda: model.fit().coefficients,
        "glm": lambda: glm.fit().bse,
        "whole": lambda: tw.GCE(FORMULA, table, **options).fit().coefficients,
        "whole glm": lambda: smf.glm(FORMULA, table, family=poisson).fit().bse,
    }
    ms = 1000 * _medians(tasks, rounds)
    return {
        "Areas": f"{len(table):,}",
        "Errors": errors,
        "Fit, ms": f"{ms['fit']:.1f}",
        "GLM, ms": f"{ms['glm']:.1f}",
        "Ratio": f"{ms['fit'] / ms['glm']:.2f}",
        "From the table, ms": f"{ms['whole']:.1f}",
        "GLM from the table, ms": f"{ms['whole glm']:.1f}",
        "Ratio from the table": f"{ms['whole'] / ms['whole glm']:.2f}",
    }


def _global_distance() -> float:
    table, rule = _data(125, 160)[0], tw.weights.Distance(alpha=0.5, units="km")
    tw.GCE(FORMULA, table[:500]).fit()
    with stopwatch() as watch:
        fit = tw.GCE(FORMULA, table, errors="global_distance", distance=rule).fit("spatial")
    assert fit.converged and str(fit) and fit.recovered_errors.notna().all(axis=None)
    return watch.seconds


def _races() -> Iterator[dict[str, str]]:
    for rows, columns, rounds in ((25, 40, 51), (250, 400, 7)):
        for errors in ("heteroskedastic", "contiguity"):
            yield _race(rows, columns, errors, rounds)


def main() -> None:
    seconds, peak = in_new_process(_global_distance)
    print_table(
        [{"Areas": "20,000", "Errors": "global_distance", "Seconds": f"{seconds:.1f}", "Peak GB": f"{peak:.2f}"}]
    )
    print_table(_races())
