"""The cells of the study. A cell's name seeds it."""

import numpy as np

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
PANEL = Cell("panel, stationary, period effects", Panel("stationary", True), 4, None, 80, draws=19, keeps=_moderate)
SOUND = [*DEFAULT, *SLICE, PANEL]
BROKEN = Cell(
    "broken mcmc, poisson_gamma, car", Regression("poisson_gamma", "car", without_jacobian_of_tau), 4, None, 150
)
