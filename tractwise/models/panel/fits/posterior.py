"""A Bayesian fit of a panel."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tractwise.arrays import Floats
from tractwise.errors import InputError, first_few
from tractwise.inference.eis.sampler import Posterior
from tractwise.inference.sampling import Draws
from tractwise.models.common.draws import as_tree, sampling_faults
from tractwise.models.common.summaries import by_term, estimates
from tractwise.models.panel.fits.base import PanelFit
from tractwise.models.panel.fits.estimates import shock_faults
from tractwise.models.panel.fits.report import posterior_report
from tractwise.models.panel.fits.smoothing import ORIGINS, Latent, Origins, evenly, smooth
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.report.document import Report
from tractwise.storage.saved_file import Record

THETA = ("kappa", "rho", "sigma_tau", "sigma_e", "sigma_xi", "sigma_period")
OWN_VARIABLES = {*THETA, "mu_xi", "beta", "beta_standard", "tau", "lambda_start", "lambda", "y_start", "y"}
_ADVICE = {"mcmc": "Try more draws, and a longer tune.", "nuts": "Try method='mcmc'."}


@dataclass(frozen=True)
class Run:
    method: str
    tune: int
    likelihood: list[float]  # at the posterior mean
    shock_test: list[float] = field(default_factory=list)
    solver: str = "auto"


class PosteriorFit(PanelFit):
    def __init__(self, spec: PanelInputs, latent: Latent, seed: int, run: Run, idata: xr.DataTree) -> None:
        super().__init__(spec, latent, seed)
        self._run, self.idata = run, idata

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """By term, in the covariates' own units: the posterior mean, sd and 95% interval, and diagnostics."""
        return estimates(by_term(self._spec.terms, self._draws("beta")), "term")

    @cached_property
    def parameters(self) -> pd.DataFrame:
        return estimates({name: self._draws(name) for name in self._spec.parameters}, "parameter")

    @cached_property
    def statistics(self) -> pd.Series:
        """The log likelihood and the largest eigenvalue, at the posterior mean of the parameters."""
        log, error, _ = self._run.likelihood
        values = {"observations": np.count_nonzero(self._spec.counts.size), "log_likelihood": log}
        return pd.Series(
            values | {"log_likelihood_mc_error": error, "max_eigenvalue": self._max_eigenvalue}, dtype=float
        )

    def _refitted(self, model: Any, seed: int, progress: bool) -> Any:
        posterior, run = self.idata["posterior"], self._run
        if added := set(posterior.data_vars) - OWN_VARIABLES:
            raise InputError(
                f"An update cannot carry over the variables added to the graph: {first_few(sorted(map(str, added)))}. "
                "Build the model again on all the rows, and add them to that."
            )
        sizes = {} if self._interrupted else {"draws": posterior.sizes["draw"], "chains": posterior.sizes["chain"]}
        return model.fit(run.method, **sizes, tune=run.tune, solver=run.solver, seed=seed, progress=progress)

    def _draws(self, name: str) -> Floats:
        return self.idata["posterior"][name].to_numpy()

    def _faults(self) -> list[str]:
        table = pd.concat([self.coefficients, self.parameters])
        return sampling_faults(table, self.idata, _ADVICE[self._run.method]) + shock_faults(self._spec, self.parameters)

    def _report(self, full: bool = False) -> Report:
        return posterior_report(self, self.idata, self._run.method, self._run.tune, self._run.shock_test)

    def _record(self) -> Record:
        return super()._record().with_fields(method=self._run.method, run=asdict(self._run))

    @classmethod
    def _from_record(cls, spec: PanelInputs, record: Record) -> "PosteriorFit":
        assert record.idata is not None
        return cls(
            spec, Latent.from_arrays(record.arrays), record.fields["seed"], Run(**record.fields["run"]), record.idata
        )

    @classmethod
    def _from_posterior(cls, spec: PanelInputs, seed: int, run: Run, posterior: Posterior) -> "PosteriorFit":
        rng = np.random.default_rng([seed, 4])
        beta, theta = posterior.beta[..., : len(spec.terms)], posterior.theta
        variables = {"beta": beta, **{name: theta[..., k] for k, name in enumerate(spec.parameters[:4])}}
        if spec.options.period_effects:
            variables["sigma_period"] = theta[..., -1]
        if spec.unconditional:
            variables |= {"mu_xi": posterior.beta[..., -1], "sigma_xi": theta[..., 4]}
        priors, lags = spec.priors, (theta[..., :1], theta[..., 1:2])
        # The graph's own free variable, without which posterior predictive sampling would draw beta from its prior.
        variables["beta_standard"] = (posterior.beta - priors.mean(*lags)) @ priors.whitening.T / priors.widths(*lags)
        variables |= (
            {"tau": posterior.tau} | ({"lambda_start": posterior.first} if spec.stationary else {}) | posterior.added
        )
        draws = Draws(variables, posterior.statistics, run.tune, interrupted=posterior.interrupted)
        y, dimensions = spec.outcomes["y"]
        idata = as_tree(
            draws, y, {"beta": ["term"], "tau": ["area"], "lambda_start": ["area"], "y": dimensions}, spec.coordinates
        )
        if "y_start" in spec.outcomes:
            y, (dimension,) = spec.outcomes["y_start"]
            idata["observed_data"]["y_start"] = xr.DataArray(y, {dimension: spec.coordinates[dimension]})
        moving = theta[..., [0, 1, 2, 3, *[-1] * spec.options.period_effects]]
        chosen = evenly(np.ones(beta[..., 0].size), ORIGINS)
        parts = (part.reshape(-1, part.shape[-1])[chosen].T for part in (moving, beta, posterior.last, posterior.tau))
        origins = Origins(*parts, weights=np.full(ORIGINS, 1 / ORIGINS))  # type: ignore[misc]
        equal = np.full(posterior.states.shape[-1], 1 / posterior.states.shape[-1])
        smoothed = smooth(spec, posterior.states, equal, rng)
        return cls(spec, Latent(smoothed, origins), seed, run, idata)
