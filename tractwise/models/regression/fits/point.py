"""Fits that are an estimate and its covariance, with no area's own effect."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats
from tractwise.models.common.plots import APPROXIMATED
from tractwise.models.common.tails import marked
from tractwise.models.regression.fits.base import RegressionFit
from tractwise.models.regression.summaries.areas import AreaDraws
from tractwise.models.regression.summaries.groups import Groups, Standard
from tractwise.models.regression.summaries.statistics import fit_statistics
from tractwise.report.findings.covariates import Slopes

DRAWS = 4000  # from which the intervals of areas are simulated


class PointFit(RegressionFit):
    _check_title = "Predictive check, from the estimates and their errors"
    _exceedance_caveat = APPROXIMATED

    @property
    @abstractmethod
    def _estimate(self) -> tuple[Floats, Floats, float]:
        """beta, its covariance, and the family's own parameter."""

    @cached_property
    def statistics(self) -> pd.Series:
        return self._statistics()

    @cached_property
    def area_risks(self) -> pd.DataFrame:
        """The expected outcome for each unit of exposure, or each trial. Its error is simulated."""
        areas, draws = self._by_area, self._areas
        table = self._risk_table(areas, draws.tails() if draws.family.ratio else self._centres[1])
        return marked(table.assign(estimate=self._risks(areas)), areas.any(self._centres[1]))

    def _slopes(self) -> Slopes:
        return replace(super()._slopes(), covariance=self._estimate[1], draws=None)

    def _statistics(self) -> pd.Series:
        (beta, _, extra), design = self._estimate, self._spec.design
        return fit_statistics(self._spec, self.fitted.to_numpy(), design.X[design.observed] @ beta, extra)

    @property
    def _areas(self) -> AreaDraws:
        beta, covariance, extra = self._estimate
        sd = np.sqrt(np.diag(covariance)) + 1e-300
        noise = np.random.default_rng([self._seed, 1]).multivariate_normal(
            np.zeros(len(beta)), covariance / sd / sd[:, None], DRAWS, check_valid="ignore", method="eigh"
        )
        return AreaDraws(self._spec.family, self._spec.design, beta + sd * noise, None, np.full((1, 1), extra))

    def _risks(self, groups: Groups) -> Floats:
        return self._from_centres(groups, self._standard(groups))

    def _at_estimates(
        self, table: pd.DataFrame, groups: Groups, standard: Standard, tails: Flags
    ) -> tuple[pd.DataFrame, Flags]:
        return table.assign(estimate=self._from_centres(groups, standard)), groups.any(self._centres[1])

    def _from_centres(self, groups: Groups, standard: Standard) -> Floats:
        means = groups.sum(standard.weights * self._centres[0])
        return np.where(groups.filled, standard.shift + standard.factor * means, np.nan)

    def _centre(self, areas: AreaDraws) -> AreaDraws:
        beta, _, extra = self._estimate
        return replace(areas, beta=beta[None], extra=np.full((1, 1), extra))
