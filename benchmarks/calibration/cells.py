"""The cells of the study. A cell's name seeds it."""

from typing import Any

import numpy as np

from benchmarks.calibration.effects import Sum
from benchmarks.calibration.experiment import Cell
from benchmarks.calibration.panel import Panel
from benchmarks.calibration.regression import FAMILIES, Regression, sliced, without_jacobian_of_tau
from tractwise.arrays import Floats


def _moderate(y: Floats) -> bool:
    """Most panels that the wide priors give are nearly empty or enormous, and need far longer chains."""
    return np.nanmax(y) <= 1000 and np.mean(y == 0) <= 0.05


def _low(y: Floats) -> bool:
    """A large count pins phi + e, which updates of one at a time can hardly follow."""
    return np.nanmax(y) <= 100


DEFAULT = [
    Cell(f"mcmc, {family}, {spatial}", Regression(family, spatial), chains=4, tune=None, iterations=150)
    for family in FAMILIES
    for spatial in ("car", "sar")
]
SLICE = [
    Cell(f"slice, {family}, {spatial}", Regression(family, spatial, sliced, "narrow"), 1, 1000, 6000, keeps=_low)
    for family, spatial in (("poisson_gamma", "car"), ("poisson_lognormal", "sar"))
]
PANEL = Cell("panel, stationary, period effects", Panel("stationary", True), 4, None, 80, 19, _moderate, 200)


def _sum(name: str, family: str = "poisson", formula: str = "y ~ x", **options: Any) -> Cell:
    problem = Sum(family, formula, options)
    return Cell(name, problem, chains=2, tune=None, iterations=400, keeps=problem.keeps, replications=200)


EFFECTS = [
    _sum("bym2, poisson", spatial="bym2"),
    _sum("icar, poisson_gamma", "poisson_gamma", spatial="icar"),
    _sum("leroux, binomial", "binomial", spatial="leroux"),
    _sum("group, bym2, strata", formula="y ~ x + (1 | g)", spatial="bym2", strata="repeat"),
    _sum("smooth, poisson_lognormal", "poisson_lognormal", "y ~ s(x)"),
    _sum("varying, icar", formula="y ~ varying(x)", spatial="icar"),
    _sum("suppressed, bym2, poisson_gamma", "poisson_gamma", spatial="bym2", suppressed=(1, 5)),
    _sum("zero inflated, bym2", spatial="bym2", zero_inflated=True),
]
IN_TIME = [
    _sum(f"{kind}, {temporal}, {spatial}", spatial=spatial, time="repeat", temporal=temporal, interaction=kind)
    for kind, temporal, spatial in (
        ("I", "rw2", "icar"),
        ("II", "ar1", "leroux"),
        ("III", "iid", "icar"),
        ("IV", "rw1", "bym2"),
        ("ar1", None, "bym2"),
    )
]
STOPPED = [
    Cell("ess=400, poisson_gamma, car", Regression("poisson_gamma", "car"), 4, None, 1000, ess=400),
    EFFECTS[0]._replace(name="ess=400, bym2, poisson", chains=4, iterations=1000, replications=500, ess=400),
]
SOUND = [*DEFAULT, *EFFECTS, *IN_TIME, *STOPPED, *SLICE, PANEL]
BROKEN = Cell(
    "broken mcmc, poisson_gamma, car", Regression("poisson_gamma", "car", without_jacobian_of_tau), 4, None, 150
)
