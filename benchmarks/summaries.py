"""What a large fit's summaries cost, beside its sampling."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

import tractwise as tw
from benchmarks.tools import in_new_process, peak_gb, print_table, stopwatch, timed

SIZES = ((56, 16), (316, 1))  # the side of a square map, and its strata


def _model(side: int, strata: int) -> tw.Regression:
    rng, line = np.random.default_rng(0), sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    area, age = np.divmod(np.arange(side**2 * strata), strata)
    x, people = rng.normal(size=side**2)[area], rng.lognormal(7.5, 0.8, len(area))
    eta = 0.2 * x + 0.3 * np.sin(area // side / 6) * np.cos(area % side / 9) + age / 5 - 6
    rows = pd.DataFrame({"area": area, "age": age, "x": x, "people": people, "district": area // side})
    rows["count"] = rng.poisson(people * np.exp(eta + rng.normal(0, 0.15, side**2)[area]))
    options = {"spatial": "bym2", "weights": sp.kronsum(line, line), "ids": "area", "exposure": "people"}
    if strata == 1:
        return tw.Regression("count ~ x", rows, "poisson", **options)
    return tw.Regression("count ~ x + C(age)", rows, "poisson", strata="age", **options)


def _costs(side: int, strata: int) -> dict[str, str]:
    _model(5, strata).fit(seed=0, progress=False)  # so that the kernels are loaded
    model = _model(side, strata)
    with stopwatch() as whole:
        fit = model.fit(seed=0, progress=False)
    after_fit = peak_gb()
    del fit.coefficients, fit.parameters  # which the warnings have cached
    jobs = {
        "Its warnings": fit._warn,
        "Printing": fit.__str__,
        "area_risks": lambda: fit.area_risks,
        "hot_spots()": fit.hot_spots,
        "aggregate()": lambda: fit.aggregate("district"),
    }
    shares = {name: f"{timed(job) / whole.seconds:.0%}" for name, job in jobs.items()}
    sizes = {"Areas": f"{side**2:,}", "Strata": str(strata), "fit()": f"{whole.seconds:.1f} s"}
    return sizes | shares | {"Peak after fit()": f"{after_fit:.2f} GB", "After all": f"{peak_gb():.2f} GB"}


def main() -> None:
    print_table(in_new_process(_costs, *size)[0] for size in SIZES)
