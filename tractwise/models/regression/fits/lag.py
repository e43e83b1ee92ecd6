"""The fits of a regression with a lagged outcome, by maximum likelihood and by a sampler."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tractwise.arrays import Floats
from tractwise.data.ids import keys
from tractwise.errors import InputError, first_few
from tractwise.inference.lag.likelihood import EDGE, LagMaximum, Likelihood
from tractwise.inference.sampling import Draws
from tractwise.models.common.new_rows import NewRows, new_design, new_table
from tractwise.models.common.summaries import wald_table
from tractwise.models.regression.fits.base import RegressionFit
from tractwise.models.regression.fits.likelihood import LikelihoodFit
from tractwise.models.regression.fits.point import DRAWS
from tractwise.models.regression.fits.sampled import SampledFit
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.areas import AreaDraws
from tractwise.models.regression.summaries.lag_areas import LagDraws, impacts, linear_forms, of_new_rows
from tractwise.models.regression.summaries.statistics import fit_statistics
from tractwise.report.findings.covariates import Slopes
from tractwise.storage.saved_file import Record


class LagFit(RegressionFit):
    """`fitted` is X beta + rho W y, so the residuals are the independent errors."""

    @cached_property
    def impacts(self) -> pd.DataFrame:
        """For one unit more of a term, the mean change in the outcome: "direct" in the area itself, "indirect" in
        all the others together, and their "total". A sampled estimate is a median."""
        return impacts(self._likelihood, self._spec.design.terms, *self._parameter_draws[:2])

    @property
    def _likelihood(self) -> Likelihood:
        assert self._spec.lag is not None
        return self._spec.lag

    @property
    @abstractmethod
    def _parameter_draws(self) -> tuple[Floats, Floats, Floats]:
        """Of beta, rho and sigma."""

    @property
    def _areas(self) -> LagDraws:
        (beta, rho, sigma), design, process = self._parameter_draws, self._spec.design, self._likelihood.process

        def expected(at: float) -> Floats:
            return process.expected(at, *linear_forms(design.y, design.X))

        return LagDraws(self._spec.family, design, beta, None, sigma[:, None], rho, expected, process.spread)

    def _new_areas(self, data: pd.DataFrame, weights: Any, rng: np.random.Generator) -> AreaDraws:
        assert self._spec.inputs.neighbours is not None
        new, X = self._new_map(data, weights)
        return of_new_rows(self._areas, self._likelihood.process, self._spec.inputs.neighbours, new, X)

    def _new_map(self, data: Any, weights: Any) -> tuple[NewRows, Floats]:
        """The new rows, and the terms of all the fitted areas and then of the new ones."""
        inputs, new = self._spec.inputs, self._new_rows(data, weights, True)
        if new.neighbours is None:
            raise InputError(
                f"spatial='lag' needs the neighbours of the new areas "
                f"{first_few(new.design.ids[new.places >= len(inputs.table)])}. "
                "Pass weights= that cover them and the fitted areas."
            )
        others = np.setdiff1d(np.arange(len(inputs.table)), new.places)
        places, X = np.append(others, new.places), np.vstack([inputs.design.X[others], new.design.X])
        if inputs.is_lagged and len(others):  # whose spatial_lag() the new rows move
            used = list(inputs.parsed().covariates)
            table = pd.concat([inputs.table[used].iloc[others], new_table(inputs, data, True)[0][used]])
            X = new_design(inputs, table, inputs.design.ids[others].append(new.design.ids), new.neighbours, places).X
        return new, X[np.argsort(places)]

    def _statistics_at(self, beta: Floats, rho: float, sigma: float, mean: float | None = None) -> pd.Series:
        """`mean` is a posterior's mean log likelihood."""
        fitted, (value,) = self.fitted.to_numpy(), self._likelihood(beta[None], np.array([rho]), np.array([sigma]))
        statistics = fit_statistics(self._spec, fitted, fitted[self._spec.design.observed], sigma, mean, value)
        return statistics.drop(["adjusted_r_squared", "f", "f_p"], errors="ignore")  # they take W y as fixed

    def _slopes(self) -> Slopes:
        beta, rho, _ = self._parameter_draws
        remark = "Each is for a change over the whole map, with all that spills over between neighbours."
        return replace(super()._slopes(), draws=beta, multiplier=1 / (1 - rho), remarks=[remark])

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The coefficients are marked, since they cannot predict without rho and the map."""
        return super()._tables() | {"coefficients": self.coefficients.assign(spatial="lag"), "impacts": self.impacts}


class SampledLagFit(LagFit, SampledFit):
    @cached_property
    def coefficients(self) -> pd.DataFrame:
        return _marked(super().coefficients)

    @cached_property
    def statistics(self) -> pd.Series:
        beta, rho, sigma = self._parameter_draws
        step = max(beta.size * beta.shape[1] // 2**24, 1)
        mean = self._likelihood(beta[::step], rho[::step], sigma[::step]).mean()
        return self._statistics_at(beta.mean(0), rho.mean(), float(np.median(sigma)), mean)

    @property
    def _parameter_draws(self) -> tuple[Floats, Floats, Floats]:
        return np.concatenate(self._draws("beta")), self._draws("rho").ravel(), self._draws("sigma").ravel()

    @classmethod
    def _from_draws(cls, spec: Specification, method: str, seed: int, draws: Draws, added: list[str]) -> SampledFit:
        """With the graph's own variable, without which PyMC's predictive sampling would draw beta from its prior."""
        drawn = draws.variables
        unlagged = {"beta_unlagged": drawn["beta"] + drawn["rho"][..., None] * (spec.mixing @ spec.lag_shift)}
        return super()._from_draws(spec, method, seed, replace(draws, variables=drawn | unlagged), added)


class LikelihoodLagFit(LagFit, LikelihoodFit):
    _maximum: LagMaximum

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        return _marked(super().coefficients)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """rho's interval is symmetric in its inverse tanh, and sigma's in its logarithm."""
        found, index = self._maximum, pd.Index(["rho", "sigma"], name="parameter", dtype="str")
        se, pace = np.array([found.rho_se, found.extra * found.log_extra_se]), np.array([1 - found.rho**2, found.extra])
        free = wald_table(np.array([np.arctanh(found.rho), np.log(found.extra)]), se / pace, index)
        bounds = {
            side: [np.tanh(free.loc["rho", side]), np.exp(free.loc["sigma", side])] for side in ("lower", "upper")
        }
        return wald_table(np.array([found.rho, found.extra]), se, index).assign(**bounds)

    @cached_property
    def impacts(self) -> pd.DataFrame:
        """At the estimates, with simulated errors and intervals."""
        beta, rho = np.tile(self._maximum.beta, (2, 1)), np.full(2, self._maximum.rho)  # a table takes two draws
        return super().impacts.assign(
            estimate=impacts(self._likelihood, self._spec.design.terms, beta, rho)["estimate"]
        )

    def likelihood_ratio(self, baseline: LikelihoodFit) -> pd.Series:
        """Test this fit against one with fewer terms, or without the lag: `statistic`, `df` and `p`."""
        test = super().likelihood_ratio(baseline)
        if isinstance(baseline, LagFit):
            rows = keys(baseline._spec.design.ids).get_indexer(keys(self._spec.design.ids))
            ours, theirs = self._likelihood.process.W, baseline._likelihood.process.W
            if ours.shape != theirs.shape or (rows < 0).any() or abs(ours - theirs[rows][:, rows]).max() > 1e-9:
                raise InputError("The two fits lag the outcome by different weights. Compare them by AIC.")
        test["p"] = chdtrc(test["df"], test["statistic"])  # rho = 0 is inside its range
        return test

    @cached_property
    def _parameter_draws(self) -> tuple[Floats, Floats, Floats]:
        found, rng = self._maximum, np.random.default_rng([self._seed, 1])
        noise = rng.standard_normal((DRAWS, len(found.beta) + 2))
        free = np.arctanh(found.rho) + np.nan_to_num(found.rho_se) / (1 - found.rho**2) * noise[:, 0]
        rho = np.tanh(free.clip(-EDGE, EDGE))
        moves = np.outer(rho - found.rho, found.slopes)
        sigma = found.extra * np.exp(moves[:, -1] + noise[:, 1] / np.sqrt(2 * self._likelihood.count))
        return found.beta + moves[:, :-1] + noise[:, 2:] @ found.root.T, rho, sigma

    def _centre(self, areas: Any) -> AreaDraws:
        found = self._maximum
        return replace(areas, beta=found.beta[None], extra=np.full((1, 1), found.extra), rho=np.array([found.rho]))

    def _statistics(self) -> pd.Series:
        return self._statistics_at(self._maximum.beta, self._maximum.rho, self._maximum.extra)

    def _faults(self) -> list[str]:
        found = self._maximum
        return [
            f"The likelihood has no clear maximum inside rho's range: it ends at {found.rho:.5f}. Check the weights, "
            "look for a trend over the map that the formula lacks, or use method='mcmc'."
        ] * (not (abs(np.arctanh(found.rho)) < EDGE - 0.1 and found.rho_se > 0))

    def _record(self) -> Record:
        found = self._maximum
        rho = np.array([found.rho, found.rho_se])
        return super()._record().with_arrays(lag_rho=rho, lag_slopes=found.slopes, lag_root=found.root)

    @classmethod
    def _from_record(cls, spec: Specification, record: Record) -> LikelihoodFit:
        fit, (rho, rho_se) = LikelihoodFit._from_record(spec, record), record.arrays["lag_rho"]
        lines = {"slopes": record.arrays["lag_slopes"], "root": record.arrays["lag_root"]}
        return cls(spec, LagMaximum(**vars(fit._maximum), rho=rho, rho_se=rho_se, **lines), fit.steps, fit._selection)


def _marked(coefficients: pd.DataFrame) -> pd.DataFrame:
    """For `tw.predict`, which must refuse them."""
    coefficients.attrs["spatial"] = "lag"
    return coefficients
