"""What a Bayesian panel gives ArviZ beyond its posterior."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from tractwise.arrays import Flags, Floats
from tractwise.data.area_names import area_labels
from tractwise.data.formulas.panel_formula import PanelFormula
from tractwise.errors import InputError, counted, first_few
from tractwise.models.common.arviz_groups import ArvizGroups, Scored, check_plain, has_variables
from tractwise.models.common.left_out import integrated_loo
from tractwise.models.panel.fits.base import PanelFit
from tractwise.models.panel.fits.estimates import Sampled
from tractwise.models.panel.fits.left_out import LeftOutCells, variables_of
from tractwise.models.panel.fits.prior_draws import log_priors, prior_draws
from tractwise.models.panel.state.paths import StatePaths

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData

_NO_PATHS = "needs the state in each draw, which this saved fit lacks. Fit the model again."


class PanelGroups(ArvizGroups, PanelFit):
    _run: Sampled
    _paths: StatePaths | None
    _way_to_pymc = (
        "Run pm.sample on model.pymc, whose draws hold lambda as a fit's do not. "
        "Then use pm.compute_log_likelihood and az.loo, or PyMC's own predictive sampling."
    )

    def loo(self) -> "ELPDData":
        """How well the model predicts each cell from all the others, with the cell's own state integrated out.

        The others include later periods, so this measures filling a gap. `model.backtest` measures forecasts.
        """
        check_plain(self, "Leave-one-out")
        if self._shows_outcome:
            raise InputError(
                "Leave-one-out cannot hide a count, because the formula has its lag among the covariates. "
                "Use model.backtest(), or remove that term and let kappa carry the dependence."
            )
        if not self._is_whole or self._paths is None:
            raise InputError(f"Leave-one-out {_NO_PATHS}")
        table = pd.concat([self.coefficients, self.parameters])
        return integrated_loo(self._scored(), self.idata["posterior"], table, self._doubt)

    def _doubt(self, high: Flags) -> str:
        grid = self._spec.grid
        cells = self._scored_among(grid.cells_of(area_labels(grid.ids, self._spec.area_names)))[high]
        wider = "" if self._spec.extra_names else "try family='poisson_gamma', "
        return (
            f"{counted(len(cells), 'cell')} ({first_few(cells)}). Leave-one-out is too kind there. Check those counts, "
            f"{wider}or use model.backtest(), which refits."
        )

    def _scored_among(self, cells: pd.Index) -> pd.Index:
        """The period that a start takes is never left out, so that the starts are scored alike."""
        seen = ~np.isnan(self._spec.observed[self._spec.first :].ravel())
        return cells[-len(seen) :][seen]

    @property
    def _shows_outcome(self) -> bool:
        try:
            formula = PanelFormula(self._spec.options.formula, None)
        except InputError:  # a saved fit opens whatever its formula is
            return True
        return bool(set(formula.outcome_columns) & set(formula.covariates))

    @property
    def _is_whole(self) -> bool:
        return has_variables(self.idata, variables_of(self._spec), self._spec.coordinates)

    def _scored(self) -> Scored:
        """Along one dimension, as ArviZ's predictive plots need."""
        spec = self._spec
        y = xr.DataArray(spec.outcomes["y"][0].ravel(), {"observed_cell": self._scored_among(spec.grid.cells).tolist()})
        if self._paths is None:
            return Scored(y, None, None)
        cells = LeftOutCells.of(spec, self._paths, self.idata["posterior"])
        return Scored(y, None if self._shows_outcome else cells.log_likelihood, cells.replicates)

    def _from_priors(self, count: int, rng: np.random.Generator) -> tuple[dict[str, Floats], Floats]:
        return prior_draws(self._spec, count, rng, dense=self._run.solver != "iterative")

    def _log_priors(self) -> dict[str, Floats]:
        names = ("beta", *self._spec.parameters)
        return log_priors(self._spec, {name: self.idata["posterior"][name].to_numpy() for name in names})

    def _group_notes(self) -> list[str]:
        return [f"The group posterior_predictive {_NO_PATHS}"] * (self._paths is None)
