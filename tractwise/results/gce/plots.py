"""What the plots of a `tw.GCE`'s fit are drawn from."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from scipy.special import ndtr

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.results.cells import Cells, cross_section
from tractwise.results.gce.effects import moments, standard_errors
from tractwise.results.plotting import PlottedFit
from tractwise.weights.decay import Decay
from tractwise.weights.decaying import DecayNeighbours

if TYPE_CHECKING:
    from tractwise.models.gce.specification import Specification


class GCEPlots(PlottedFit):
    """The risk is the signal: for each trial if the trials are a column, and otherwise for all of them."""

    _spec: "Specification"
    _basis: Floats
    _multipliers: Floats
    _covariance: Any
    _exceedance_caveat = "\nFrom the covariates alone, by the normal approximation"

    def plot_predictive(self, prior: bool = False) -> NoReturn:
        """A GCE fit has no predictive check, and this says why."""
        raise InputError(
            "GCE assumes no distribution of the outcome, so it cannot simulate one. Use plot_residuals(), "
            "or check a tw.Regression of the same formula."
        )

    @cached_property
    def _cells(self) -> Cells:
        spec, trials = self._spec, self._spec.design.size
        mean, variance, _ = moments(spec.signal(self._basis), self._multipliers)
        rule = spec.rule or spec.inputs.rule
        cells = cross_section(spec.inputs, trials * mean, trials * variance, self._trials_in_risk * mean, rule=rule)
        if cells.neighbours is None and isinstance(spec.distances, Decay):
            return replace(cells, neighbours=DecayNeighbours(spec.distances))
        return cells

    @property
    def _trials_in_risk(self) -> Any:
        return 1 if self._spec.inputs.size_column else self._spec.design.size

    @property
    def _overall_risk(self) -> float:
        """That of the signal, whose total is not the observed one."""
        return self._cells.latest_risk

    def _exceedance(self, threshold: float) -> Floats:
        signal = self._spec.signal(self._basis)
        slope = self._trials_in_risk * moments(signal, self._multipliers).variance
        with np.errstate(all="ignore"):
            return ndtr((self._cells.risk[0] - threshold) / (slope * standard_errors(signal.X, self._covariance)))
