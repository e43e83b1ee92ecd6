"""A real panel's update beside a fresh fit to the same rows: the time, the forecasts and the estimates."""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.panels import FORMULAS, real_model, real_rows
from benchmarks.tools import print_table, stopwatch

_TIMINGS = 3


def compared(name: str, added: int, timings: int) -> dict[str, Any]:
    """The update's time includes checking its rows and comparing them with their forecast. The fit's is `fit` alone."""
    rows = real_rows(name)
    *periods, last = sorted(rows["period"].unique())
    coming, rows = rows[rows["period"] == last].drop(columns="count"), rows[rows["period"] < last]
    is_new = rows["period"].isin(periods[-added:])
    earlier, seconds = real_model(name, rows[~is_new]).fit(seed=1, progress=False), []
    for _ in range(timings):
        model = real_model(name, rows)
        with stopwatch() as fitting:
            fresh = model.fit(seed=1, progress=False)
        with stopwatch() as updating:
            updated = earlier.update(rows[is_new], seed=1, progress=False)
        seconds.append((fitting.seconds, updating.seconds))
    fit_time, update_time = np.median(seconds, axis=0)
    reseeded = model.fit(seed=2, progress=False)
    means = [fit.forecast_distribution(1, coming).mean for fit in (fresh, updated, reseeded)]
    one, other = (pd.concat([fit.parameters, fit.coefficients]) for fit in (fresh, updated))
    return {
        "Panel": name,
        "Areas": f"{len(means[0]):,}",
        "Periods": f"{len(periods) - added} + {added}",
        "Fresh fit, s": f"{fit_time:.1f}",
        "Update, s": f"{update_time:.1f}",
        "Ratio": f"{update_time / fit_time:.2f}",
        "Worst forecast": _worst(means[1], means[0]),
        "Worst estimate, in errors": f"{((other['estimate'] - one['estimate']) / one['se']).abs().max():.2f}",
        "Worst error": _worst(other["se"], one["se"]),
        "Worst forecast, another seed": _worst(means[2], means[0]),
    }


def _worst(values: pd.Series, reference: pd.Series) -> str:
    return f"{(values / reference - 1).abs().max():.1%}"


def main(names: list[str] | None = None, added: tuple[int, ...] = (1,), timings: int = _TIMINGS) -> None:
    with warnings.catch_warnings(action="ignore"):
        print_table(compared(name, own, timings) for name in names or FORMULAS for own in added)


if __name__ == "__main__":
    main(sys.argv[1:])
