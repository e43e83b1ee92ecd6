"""A Bayesian fit of a panel."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tractwise.arrays import Floats
from tractwise.errors import InputError, first_few
from tractwise.models.common.draws import as_tree, most_draws, sampling_faults
from tractwise.models.common.summaries import by_term, estimates
from tractwise.models.panel.fits.estimates import Sampled, shock_faults
from tractwise.models.panel.fits.groups import PanelGroups
from tractwise.models.panel.fits.report import posterior_report
from tractwise.models.panel.fits.smoothing import ORIGINS, Latent, Origins, evenly, smooth
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.models.panel.state.paths import StatePaths
from tractwise.models.panel.state.sampling import Posterior, states_kept
from tractwise.report.document import Report
from tractwise.storage.saved_file import Record

_MOVING = ("kappa", "rho", "sigma_tau", "sigma_e", "sigma_period")  # what a forecast's origins hold
_ADVICE = {"mcmc": "Try more draws, and a longer tune.", "nuts": "Try method='mcmc'."}


def added_variables(spec: PanelInputs, names: Iterable[Any]) -> list[str]:
    """Those that the user put in the graph."""
    own = {*spec.parameters, "beta", "beta_standard", "tau", "lambda_start", "lambda", "y_start", "y"}
    return sorted(set(map(str, names)) - own - {f"beta_{j}" for j in spec.priors.coefficients})


class PosteriorFit(PanelGroups):
    def __init__(
        self, spec: PanelInputs, latent: Latent, seed: int, run: Sampled, idata: xr.DataTree, paths: StatePaths | None
    ) -> None:
        super().__init__(spec, latent, seed)
        self._run, self._paths = run, paths
        self._keep(idata)
        if spec.stationary:  # by which PyMC sees that lambda_start, which depends on X, was drawn under the graph's own
            labels = {name: spec.coordinates[name] for name in ("period", "area", "term")}
            others = self.idata.children.get("constant_data", xr.DataTree()).to_dataset()
            self.idata["constant_data"] = others.assign(X=xr.DataArray(spec.X, labels))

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
        log, error, _ = self._run.likelihood or [np.nan] * 3
        values = {"observations": np.count_nonzero(self._spec.counts.size), "log_likelihood": log}
        return pd.Series(
            values | {"log_likelihood_mc_error": error, "max_eigenvalue": self._max_eigenvalue}, dtype=float
        )

    def _refitted(self, model: Any, seed: int, progress: bool) -> Any:
        posterior, run = self.idata["posterior"], self._run
        if added := added_variables(self._spec, posterior.data_vars):
            raise InputError(
                f"An update cannot carry over the variables added to the graph: {first_few(added)}. "
                "Build the model again on all the rows, and add them to that."
            )
        sizes = {"draws": run.draws or posterior.sizes["draw"], "chains": posterior.sizes["chain"]}
        lengths = {} if self._interrupted else sizes | {"max_iterations": run.max_iterations, "ess": run.ess}
        return model.fit(run.method, **lengths, tune=run.tune, solver=run.solver, seed=seed, progress=progress)

    @property
    def _added_terms(self) -> list[str]:
        return self._run.added_terms or added_variables(self._spec, self.idata["posterior"].data_vars)

    def _draws(self, name: str) -> Floats:
        return most_draws(self.idata, name)

    def _faults(self) -> list[str]:
        table = pd.concat([self.coefficients, self.parameters])
        return sampling_faults(table, self.idata, _ADVICE[self._run.method]) + shock_faults(self._spec, self.parameters)

    def _report(self, full: bool = False) -> Report:
        return posterior_report(self, self.idata, self._run)

    def _record(self) -> Record:
        record = super()._record().with_fields(method=self._run.method, run=asdict(self._run))
        if record.idata is not None and "X" in record.idata.children.get("constant_data", ()):  # the record has it too
            record = replace(record, idata=record.idata.copy())
            del record.idata["constant_data"]["X"]  # type: ignore[index]
        return record.with_arrays(**self._paths.to_arrays()) if self._paths else record

    @classmethod
    def _from_record(cls, spec: PanelInputs, record: Record) -> "PosteriorFit":
        assert record.idata is not None
        return cls(
            spec,
            Latent.from_arrays(record.arrays),
            record.fields["seed"],
            Sampled(**record.fields["run"]),
            record.idata,
            StatePaths.from_arrays(record.arrays),
        )

    @classmethod
    def _from_posterior(cls, spec: PanelInputs, seed: int, run: Sampled, posterior: Posterior) -> "PosteriorFit":
        rng = np.random.default_rng([seed, 4])
        variables, named = _reported(spec, posterior.beta, posterior.parameters), posterior.parameters
        beta, every = variables["beta"], posterior.run.unthinned
        variables |= spec.priors.free_variables(posterior.beta, named["kappa"], named["rho"])
        variables |= (
            {"tau": posterior.tau}
            | ({"lambda_start": posterior.first} if spec.stationary else {})
            | posterior.run.variables
        )
        every = _reported(spec, every["beta"], every) if every else None
        draws = replace(posterior.run, variables=variables, unthinned=every)
        y, dimensions = spec.outcomes["y"]
        idata = as_tree(
            draws, y, {"beta": ["term"], "tau": ["area"], "lambda_start": ["area"], "y": dimensions}, spec.coordinates
        )
        if "y_start" in spec.outcomes:
            y, (dimension,) = spec.outcomes["y_start"]
            idata["observed_data"]["y_start"] = xr.DataArray(y, {dimension: spec.coordinates[dimension]})
        equal, psi = np.full(posterior.states.shape[-1], 1 / posterior.states.shape[-1]), named.get("psi")
        of_states = None if psi is None else psi[:, states_kept(psi)].ravel()
        smoothed = smooth(spec, posterior.states, equal, rng, psi=of_states)
        return cls(spec, Latent(smoothed, _origins(posterior, beta)), seed, run, idata, posterior.paths)


def _reported(spec: PanelInputs, beta: Floats, parameters: dict[str, Floats]) -> dict[str, Floats]:
    """With any mu_xi moved from the end of `beta` to the parameters."""
    named = parameters | {"mu_xi": beta[..., -1]}
    return {"beta": beta[..., : len(spec.terms)]} | {name: named[name] for name in spec.parameters}


def _origins(posterior: Posterior, beta: Floats) -> Origins:
    named, chosen = posterior.parameters, evenly(np.ones(beta[..., 0].size), ORIGINS)

    def taken(draws: Floats) -> Floats:
        """Laid out as a saved file gives them back, so that sums over them round alike."""
        return np.ascontiguousarray(draws.reshape(-1, *draws.shape[2:])[chosen].T)

    theta, psi = np.dstack([named[name] for name in _MOVING if name in named]), named.get("psi")
    parts = taken(theta), taken(beta), taken(posterior.last), taken(posterior.tau)
    return Origins(*parts, np.full(ORIGINS, 1 / ORIGINS), None if psi is None else taken(psi))
