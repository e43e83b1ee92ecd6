"""A panel fitted by maximum likelihood, and likelihood-ratio tests."""

from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tractwise.data.design import spans
from tractwise.errors import ConvergenceWarning, InputError, warn_of
from tractwise.inference.eis.maximum import Likelihood, Maximum, Search
from tractwise.inference.eis.resuming import Earlier, resume
from tractwise.inference.eis.search import maximise
from tractwise.inference.sampling import Bar, workers
from tractwise.linalg.threads import cores
from tractwise.models.common.model import fitted_by, specification_of
from tractwise.models.panel.fits.base import PanelFit
from tractwise.models.panel.fits.estimates import Estimates, Run
from tractwise.models.panel.fits.report import maximum_report
from tractwise.models.panel.fits.smoothing import Latent, origins_at, smooth, uncertain_origins
from tractwise.models.panel.spec.checks import check_events, check_maximum, checked_search
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.report.document import Report
from tractwise.storage.saved_file import Record

_STALE = 1.15  # the growth of the data beyond which an update measures the errors again


class MaximumFit(PanelFit):
    def __init__(self, estimates: Estimates, latent: Latent, seed: int) -> None:
        super().__init__(estimates.spec, latent, seed)
        self._estimates, self._run, self._likelihood = estimates, estimates.run, Likelihood(*estimates.run.likelihood)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """By term, in the covariates' own units. `mcse` is the estimate's Monte Carlo error."""
        return self._estimates.coefficients

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """The same columns. A parameter that is held, or at its bound, has an estimate alone."""
        return self._estimates.parameters

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """Of the parameters and the coefficients: the inverse of the observed information."""
        return pd.DataFrame(self._estimates.covariance, self._estimates.table.index, self._estimates.table.index)

    @cached_property
    def statistics(self) -> pd.Series:
        """The log likelihood with its Monte Carlo error, AIC, BIC and the largest eigenvalue."""
        cells, (log, error, effective) = np.count_nonzero(self._spec.counts.size), self._likelihood
        values = {"observations": cells, "log_likelihood": log, "log_likelihood_mc_error": error}
        values |= {"aic": 2 * self._free - 2 * log, "bic": np.log(cells) * self._free - 2 * log}
        return pd.Series(values | {"max_eigenvalue": self._max_eigenvalue, "effective_draws": effective}, dtype=float)

    def likelihood_ratio(self, other: "MaximumFit") -> pd.Series:
        """Test between this fit and one that it nests or is nested in: `statistic`, `df`, `p` and `mc_error`."""
        if not isinstance(other, MaximumFit):
            raise InputError("A likelihood-ratio test needs two panels that were fitted with method='eis'.")
        small, large = sorted((self, other), key=lambda fit: fit._free)
        if {small._spec.options.initial, large._spec.options.initial} == {"stationary", "conditional"}:
            warn_of(["One fit has the conditional start, so the other is fitted again with it, for the test alone."])
            small, large = (fit._conditional() if fit._spec.stationary else fit for fit in (small, large))
        _check_nested(small, large)
        if any(not fit._run.reached or fit._likelihood.degenerate for fit in (small, large)):
            warn_of(["One of the fits has no reliable maximum, so neither has the test."], ConvergenceWarning)
        statistic, df = max(2 * (large._likelihood.log - small._likelihood.log), 0), large._free - small._free
        error = 2 * np.hypot(large._likelihood.error, small._likelihood.error)
        return pd.Series({"statistic": statistic, "df": df, "p": chdtrc(df, statistic), "mc_error": error})

    def dependence_tests(self, *, progress: bool = True) -> pd.DataFrame:
        """Refit with kappa = 0, with rho = 0 and with both, and test each against this fit."""
        run, tests = self._run, {}
        for names in (["kappa"], ["rho"], ["kappa", "rho"]):
            if not run.fixed.keys() & names:
                other = self.model.fit(fixed=run.fixed | dict.fromkeys(names, 0.0), progress=progress, **self._options)
                tests[" = ".join([*names, "0"])] = self.likelihood_ratio(other)
        return pd.DataFrame.from_dict(tests, orient="index").rename_axis("hypothesis")

    @property
    def _options(self) -> dict[str, Any]:
        return {name: getattr(self._run, name) for name in ("draws", "regressions", "solver")} | {"seed": self._seed}

    def _conditional(self) -> "MaximumFit":
        spec, fixed = self._spec.conditional(""), self._run.fixed
        return self._search(spec, checked_search(spec, fixed, **self._options), fixed, Bar(shown=False))

    def _refitted(self, model: Any, seed: int, progress: bool) -> "MaximumFit":
        spec, fixed = specification_of(model), self._run.fixed
        check_events(spec)
        check_maximum(spec, fixed)
        search = checked_search(spec, fixed, self._run.draws, seed, self._run.regressions, self._run.solver)
        return fitted_by(
            model, lambda bar: self._resumed(spec, search, bar) or self._search(spec, search, fixed, bar), progress
        )

    def _resumed(self, spec: PanelInputs, search: Search, bar: Bar) -> "MaximumFit | None":
        """None unless this maximum is a plain one, of the same parameters."""
        old, run = self._spec, self._run
        same = (old.terms, old.options, old.y.shape[1]) == (spec.terms, spec.options, spec.y.shape[1])
        if not same or run.profiles or not self._estimates.is_regular or spec.separated:
            return None
        measured_on = run.measured_on or int(np.count_nonzero(old.counts.size))
        stale = not 1 / _STALE <= np.count_nonzero(spec.counts.size) / measured_on <= _STALE
        earlier = Earlier(old.counts, *self._estimates.in_engine(), self._latent.smoothed.rates[:2], stale)
        bar.phase("Updating the maximum")
        with workers(None, cores()) as pool:
            found = resume(spec.starts, earlier, search, pool.map)
        return found and self._at(
            spec, search, run.fixed, found[0], resumed=True, measured_on=measured_on * (not found[1])
        )

    def _restart_note(self) -> str:
        if not self._run.resumed:
            return super()._restart_note()
        carried = (
            " The standard errors are approximate: they were measured on {:,} cells, and adjusted for the rest. "
            "fit.model.fit() measures them anew."
        )
        return "The search went on from the last fit's maximum." + carried.format(
            cells := self._run.measured_on
        ) * bool(cells)

    @property
    def _free(self) -> int:
        return len(self._estimates.values) - len(self._run.fixed)

    def _faults(self) -> list[str]:
        return self._estimates.faults() + self._estimates.noise_faults()

    def _report(self, full: bool = False) -> Report:
        return maximum_report(self, self._run)

    def _record(self) -> Record:
        record = super()._record().with_fields(method="eis", run=asdict(self._run))
        found = self._estimates
        return record.with_arrays(estimates=found.values, covariance=found.covariance, simulation_variance=found.noise)

    @classmethod
    def _from_record(cls, spec: PanelInputs, record: Record) -> "MaximumFit":
        own = (record.arrays[name] for name in ("estimates", "covariance", "simulation_variance"))
        return cls(
            Estimates(spec, Run(**record.fields["run"]), *own), Latent.from_arrays(record.arrays), record.fields["seed"]
        )

    @classmethod
    def _search(cls, spec: PanelInputs, search: Search, fixed: dict[str, float], bar: Bar) -> "MaximumFit":
        with workers(None, cores()) as pool:
            reason, found = maximise(spec.starts, search, pool.map, bar)
        return cls._at(spec.conditional(reason) if reason else spec, search, fixed, found)

    @classmethod
    def _at(
        cls, spec: PanelInputs, search: Search, fixed: dict[str, float], found: Maximum, **run: Any
    ) -> "MaximumFit":
        estimates = Estimates.of(spec, search, fixed, replace(found, reached=found.reached and not spec.separated))
        estimates = replace(estimates, run=replace(estimates.run, **run))
        states, rng = found.states.values[int(spec.stationary) :], np.random.default_rng([search.seed, 4])
        with workers(None, cores()) as pool:
            smoothed = smooth(spec, states, found.states.weights, rng, pool.map)
        uncertain = uncertain_origins(found, spec.counts, np.random.default_rng([search.seed, 8]))
        return cls(estimates, Latent(smoothed, origins_at(found, spec.counts), uncertain), search.seed)


def _check_nested(small: MaximumFit, large: MaximumFit) -> None:
    one, other = small._spec, large._spec
    cells = (
        (one.counts.y, other.counts.y),
        (one.counts.size, other.counts.size),
        (one.counts.before, other.counts.before),
    )
    if (
        not all(np.array_equal(*pair) for pair in cells)
        or (one.W != other.W).nnz
        or one.options.initial != other.options.initial
    ):
        raise InputError("The two fits differ in their counts, periods, exposure, weights or initial condition.")
    if small._run.solver != large._run.solver:
        raise InputError("One fit's log likelihood is the iterative solver's approximation. Use one solver for both.")
    X, wider = (inputs.X.reshape(-1, len(inputs.terms)) for inputs in (one, other))
    fewer = spans(wider, X) and one.options.period_effects <= other.options.period_effects
    if small._free == large._free or not fewer or not large._run.fixed.items() <= small._run.fixed.items():
        raise InputError("Neither fit is nested in the other: one must only hold more parameters, or have fewer terms.")
