"""What a sampled regression gives ArviZ beyond its posterior."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from tractwise.arrays import Flags, Floats
from tractwise.data.area_names import row_labels
from tractwise.errors import counted, first_few
from tractwise.inference.latent import Role
from tractwise.models.common.arviz_groups import ArvizGroups, Scored, check_plain, has_variables
from tractwise.models.common.left_out import integrated_loo
from tractwise.models.families.rows import as_suppressed
from tractwise.models.regression.fits.base import RegressionFit
from tractwise.models.regression.summaries.leave_one_out import (
    check_outcome_hidden,
    integrated_likelihood,
    left_out_replicates,
    shows_outcome,
    variables_of,
)
from tractwise.models.regression.summaries.prior_draws import log_priors, prior_sample

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData


class RegressionGroups(ArvizGroups, RegressionFit):
    def loo(self) -> "ELPDData":
        """How well the model predicts each area from all the others, with the area's own effects integrated out."""
        check_plain(self, "Leave-one-out")
        check_outcome_hidden(self._spec.inputs, "Leave-one-out")
        table = pd.concat([self.coefficients, self.parameters])
        return integrated_loo(self._scored(), self.idata["posterior"], table, self._doubt)

    def _doubt(self, high: Flags) -> str:
        ids = self._spec.design.ids[self._spec.design.informative][high]
        is_dispersed = any(own.role is not Role.ZEROS for own in self._spec.family.unknowns(1.0))
        named = first_few(row_labels(ids, self._spec.inputs.area_names))
        return (
            f"{counted(len(ids), 'row' if ids.nlevels > 1 else 'area')} ({named}), which the "
            f"{self._spec.title} does not expect. Leave-one-out is too kind there. Check those rows, "
            f"{'' if is_dispersed else 'try an overdispersed family, '}or use tw.cross_validate, which refits."
        )

    @property
    def _is_whole(self) -> bool:
        return has_variables(self.idata, variables_of(self._spec), self._spec.coordinates)

    def _scored(self) -> Scored:
        spec, design, axis = self._spec, self._spec.design, self._spec.scored_dimension
        draws = {name: self.idata["posterior"][name].to_numpy() for name in variables_of(spec)}
        y: Any = as_suppressed(design, design.y[design.informative]).astype(spec.family.outcome_type)
        likelihood = partial(integrated_likelihood, spec, draws, design, design.informative)
        has_errors = any(unknown.role is Role.NOISE for unknown in spec.unknowns)
        return Scored(
            xr.DataArray(y, {axis: spec.coordinates[axis]}, [axis]),
            None if shows_outcome(spec.inputs) else likelihood,
            partial(left_out_replicates, spec, draws),
            bool(spec.effects or spec.lags_outcome or has_errors or design.censored.any()),
        )

    def _from_priors(self, count: int, rng: np.random.Generator) -> tuple[dict[str, Floats], Floats]:
        return prior_sample(self._spec, count, rng)

    def _log_priors(self) -> dict[str, Floats]:
        names = ("beta", *self._spec.priors.parameters)
        return log_priors(self._spec, {name: self.idata["posterior"][name].to_numpy() for name in names})

    def _group_notes(self) -> list[str]:
        if not (design := self._spec.design).suppressed:
            return []
        _, low, high = design.suppressed
        return [f"In observed_data and the predictive groups, {low} stands for every count from {low} to {high}."]
