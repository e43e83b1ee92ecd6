"""Our time and errors beside INLA's, as `benchmarks.inla` measures them."""

from typing import Any

from benchmarks import inla
from benchmarks.figures.section import UNCONVERGED, Section, Unavailable, rounded
from benchmarks.tools import table

MODELS = {"car": "Poisson-Gamma-CAR", "bym2": "BYM2", "type4": "Type IV"}
CASES = (*(f"{model}:{name}" for model in inla.FAMILIES for name in inla.MAPS), "type4:chicago_assault")
FITS = {"ess": "`ess=400`", "default": "default"}
_HEADLINES = {
    "car:us_county_homicide": "Poisson-Gamma-CAR on 3,085 counties",
    "bym2:us_county_homicide": "BYM2 on 3,085 counties",
    "car:100000": "Poisson-Gamma-CAR on 100,000 simulated areas",
    "type4:chicago_assault": "A type IV space-time model of 77 areas by 120 months",
}
_TEXT = """
INLA (Rue et al. 2009) approximates the posterior, and Tractwise samples it. Both get the same data, model, priors and
cores, and INLA keeps its default settings. BYM2 has Poisson counts. Type IV adds to it a random walk in time and the
interaction of Knorr-Held (2000).

We fit each model in two ways. `fit(ess=400)` stops once every coefficient and parameter has 400 effective draws and a
good R-hat. The default `fit()` keeps 4,000 draws. A ratio is INLA's time over ours, so above 1 we are the faster.

{times}
{picture}
- Each time runs from the data to a finished fit. It includes building the model, but not loading the libraries.
- INLA's time includes a summary of every area's effect. Tractwise makes those on request, so ours does not.
- The two take turns. A time is the median of five fits up to 1,000 rows. Above that it is
  one fit.
- INLA can write this CAR in two exact forms, `generic1` and `generic3`. Up to 5,000 areas we run both, and give INLA
  the better time and the better of each error. Above that only `generic3`, the sparse one, is practical.
- Our build of INLA sometimes crashes and starts again. Such a run is repeated, and its time is not counted.
- GB is the peak memory of our whole process. INLA's was not measured.
- INLA 26.06.08 was built from source by GCC 12.2, with `-O2` or `-O3`, `-march=native`, OpenMP, OpenBLAS 0.3.21 and
  METIS 5.1. It uses its default solver, TAUCS. It has neither MKL nor PARDISO, so an official build may be faster.

### How close the answers are

Each fit is compared with a long run of our sampler, which [calibration](calibration.md) checks separately. A cell has
two errors, each the largest over the coefficients and parameters. The first is that of a posterior mean, in posterior
standard deviations. The second is that of a posterior standard deviation, as a percentage of it.

{errors}

Chance alone moves a mean by about 0.05 standard deviations at an ESS of 400, and the largest of several errors is
about twice that. To save time, above 1,000 rows the long run is the default fit itself, whose seed differs from that
of `ess=400`. The intercept is compared at the covariates' means. `tau` and `psi` are compared as logarithms, because
their long tails make a plain standard deviation unstable.
"""
_PICTURE = "\n![The time of Tractwise and of INLA against the number of areas](images/benchmarks-inla.png)\n"


def measure(case: str) -> dict[str, Any]:
    if not inla.has_inla():
        raise Unavailable(inla.NEEDS)
    return inla.compared(*case.split(":"))


def by_size(found: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """The cases of each model that is fitted to maps of several sizes."""
    models = {model: [run for case, run in found.items() if case.startswith(f"{model}:")] for model in inla.FAMILIES}
    return {MODELS[model]: runs for model, runs in models.items() if runs}


def _ratio(run: dict[str, Any], side: str) -> float:
    return run["inla"]["seconds"] / run[side]["seconds"]


def _label(case: str) -> dict[str, str]:
    model, name = case.split(":")
    return {"Model": MODELS[model], "Data": f"{int(name):,} simulated" if name.isdigit() else name}


def _times(case: str, run: dict[str, Any]) -> dict[str, str]:
    row = _label(case) | {"Rows": f"{run['rows']:,}", "INLA, s": rounded(run["inla"]["seconds"])}
    for side, title in FITS.items():
        own = run[side]
        row[f"Ours, {title}"] = f"{rounded(own['seconds'])} s, {own['gb']:.2f} GB"
        row[f"Ratio, {title}"] = rounded(_ratio(run, side)) + UNCONVERGED * (not own["converged"])
    return row


def _errors(case: str, run: dict[str, Any]) -> dict[str, str]:
    row, long = _label(case), run["long"]
    for side, title in ({"inla": "INLA"} | {side: f"Ours, {title}" for side, title in FITS.items()}).items():
        row[title] = "{:.2f}, {:.0%}".format(*run[side]["errors"]) if run[side]["errors"] else "is the long run"
    return row | {"The long run's least ESS": f"{long['ess']:,.0f}" + UNCONVERGED * (not long["converged"])}


def present(found: dict[str, Any]) -> Section:
    times, errors = (table(row(case, run) for case, run in found.items()) for row in (_times, _errors))
    converged = {case: run for case, run in found.items() if run["ess"]["converged"]}
    headlines = [
        f"{what} takes {rounded(run['ess']['seconds'])} s with `ess=400`. "
        f"INLA takes {rounded(run['inla']['seconds'])} s, or {rounded(_ratio(run, 'ess'))} times as long."
        for case, what in _HEADLINES.items()
        if (run := converged.get(case))
    ]
    if headlines:  # the worst case too, so that the chosen ones do not flatter
        case, run = min(converged.items(), key=lambda pair: _ratio(pair[1], "ess"))
        headlines.append(
            f"We converge in {len(converged)} of {len(found)} comparisons with INLA. Our worst of those is "
            f"{_label(case)['Model']} on {run['rows']:,} rows: "
            f"{rounded(run['ess']['seconds'])} s against INLA's {rounded(run['inla']['seconds'])} s, a ratio of "
            f"{rounded(_ratio(run, 'ess'))}. We built INLA without MKL, so an official build may be faster."
        )
    return Section(_TEXT.format(times=times, errors=errors, picture=_PICTURE * bool(by_size(found))), headlines)
