"""A panel fitted by maximum likelihood, and likelihood-ratio tests."""

import warnings
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tractwise.arrays import Floats, Integers
from tractwise.data.design import spans
from tractwise.errors import ConvergenceWarning, InputError, counted, first_few, warn_of
from tractwise.inference.panel.counts import BETA, PERIOD, TAU, XI
from tractwise.inference.panel.maximum import LEAST_EFFECTIVE_DRAWS, Likelihood, Maximum, Search
from tractwise.inference.panel.profile import outlasts
from tractwise.report.document import Report
from tractwise.report.panel import maximum_report
from tractwise.results.panel.fit import Latent, PanelFit
from tractwise.results.panel.smoothing import origins_at, smooth, uncertain_origins
from tractwise.results.storage import Record
from tractwise.results.summaries import wald_table

if TYPE_CHECKING:
    from tractwise.models.panel.inputs import PanelInputs
    from tractwise.models.panel.model import Panel

_VANISHING = 8  # below the median of X beta
_LOOSE = 0.8  # the width of a lag's interval
_QUADRATIC = 0.2  # the most, in standard errors, by which an interval's ends may miss the profile's


@dataclass(frozen=True)
class Run:
    solver: str
    draws: int
    regressions: str
    fixed: dict[str, float]
    at_bound: list[str]
    reached: bool
    curved: bool
    likelihood: list[float]
    shock_test: list[float] = field(default_factory=list)
    profiles: dict[str, list[float]] = field(default_factory=dict)  # the intervals that the errors would not give


class MaximumFit(PanelFit):
    def __init__(
        self, model: "Panel", latent: Latent, seed: int, run: Run, estimates: Floats, covariance: Floats, noise: Floats
    ) -> None:
        super().__init__(model, latent, seed)
        self._run, self._likelihood = run, Likelihood(*run.likelihood)
        self._estimates, self._covariance, self._noise = estimates, covariance, noise
        self._names = self._spec.parameters

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """By term, in the covariates' own units. `mcse` is the estimate's Monte Carlo error."""
        return self._table.iloc[len(self._names) :].rename_axis("term")

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """The same columns. A parameter that is held, or at its bound, has an estimate alone."""
        table = self._table.iloc[: len(self._names)].rename_axis("parameter").copy()
        for name, bounds in self._run.profiles.items():
            table.loc[name, ["lower", "upper"]] = bounds
        return table.assign(lower=table["lower"].mask(table.index.str.startswith("sigma") & (table["lower"] < 0), 0.0))

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """Of the parameters and the coefficients: the inverse of the observed information."""
        return pd.DataFrame(self._covariance, self._table.index, self._table.index)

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
            warnings.warn("One of the fits has no reliable maximum, so neither has the test.", ConvergenceWarning, 2)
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
        model = self.model._from_specification(self._spec.conditional(""))
        return model.fit(fixed=self._run.fixed, progress=False, **self._options)

    @property
    def _free(self) -> int:
        return len(self._estimates) - len(self._run.fixed)

    @cached_property
    def _table(self) -> pd.DataFrame:
        se, mcse = (
            np.sqrt(np.where(np.diag(self._covariance) > 0, v, np.nan))
            for v in (np.diag(self._covariance), self._noise)
        )
        return wald_table(self._estimates, se, [*self._names, *self._spec.terms]).assign(mcse=mcse)

    def _faults(self) -> list[str]:
        run, faults = self._run, []
        if not run.reached:
            faults.append("The search stopped short of a maximum. Hold a parameter with fixed=, or remove terms.")
        if not run.curved:
            faults.append("The likelihood is flat or bends upwards, so the errors are from the expected information.")
        if self._likelihood.degenerate:
            faults.append(
                f"The importance weights are degenerate: {self._likelihood.effective_draws:.0f} of "
                f"{counted(run.draws, 'draw')} count, and {LEAST_EFFECTIVE_DRAWS} are needed. The log likelihood is "
                "likely too low. Use more draws, solver='iterative', which needs no weights, or method='mcmc'."
            )
        if lags := [name for name in run.at_bound if not name.startswith("sigma")]:
            faults.append(f"The estimate of {first_few(lags)} is at the end of its range.")
        drift = self._spec.X @ self.coefficients["estimate"].to_numpy()
        if self._spec.separated or np.median(drift) - drift.min() > _VANISHING:
            term = (self.coefficients["se"] * np.ptp(self._spec.X, axis=(0, 1))).idxmax()
            faults.append(
                f"The term {term} drives some expected counts to zero, which distorts kappa and rho. If those cells "
                "went unreported, leave their counts blank; otherwise remove the term."
            )
        if self._max_eigenvalue >= 1:
            faults.append(
                f"The estimates are not stationary: the largest eigenvalue is {self._max_eigenvalue:.3f}. There is no "
                "long run, and far forecasts drift or explode. A trend or a break may be missing from the formula."
            )
        if loose := [name for name in ("kappa", "rho") if self._is_loose(name)]:
            faults.append(
                f"These counts say too little about {' and '.join(loose)} for maximum likelihood: its estimates can be "
                "biased, and its intervals can miss. Use method='mcmc', or more periods."
            )
        return faults + self._shock_faults()

    def _is_loose(self, name: str) -> bool:
        """A lasting state that has taken the place of the area effects has a narrow interval, which often misses."""
        estimate, lower, upper = self.parameters.loc[name, ["estimate", "lower", "upper"]]
        no_effects = "sigma_tau" not in self._run.fixed and not self.parameters.loc["sigma_tau", "lower"] > 0
        mistaken = name == "kappa" and no_effects and upper > lower and outlasts(estimate, len(self._spec.counts.y))
        return bool(upper - lower > _LOOSE or mistaken)

    def _report(self, full: bool = False) -> Report:
        return maximum_report(self)

    def _record(self) -> Record:
        record = super()._record().with_fields(method="eis", run=asdict(self._run))
        own = {"estimates": self._estimates, "covariance": self._covariance, "simulation_variance": self._noise}
        return record.with_arrays(**own)

    @classmethod
    def _from_record(cls, model: "Panel", record: Record) -> "MaximumFit":
        own = (record.arrays[name] for name in ("estimates", "covariance", "simulation_variance"))
        return cls(model, Latent.from_arrays(record.arrays), record.fields["seed"], Run(**record.fields["run"]), *own)

    @classmethod
    def _from_maximum(
        cls, model: "Panel", search: Search, fixed: dict[str, float], found: Maximum, smoothing: bool = True
    ) -> "MaximumFit":
        """Without `smoothing` the fit can only forecast, which is all that a backtest asks."""
        inputs, natural, slopes = model._spec, found.at.copy(), np.ones(len(found.at))
        natural[TAU:BETA] = slopes[TAU:BETA] = np.exp(found.at[TAU:BETA])
        order = _named_order(inputs)
        estimates, scales = natural[order], np.outer(slopes, slopes)
        for name, value in fixed.items():
            estimates[inputs.parameters.index(name)] = value
        at_bound = [name for name, bound in zip(inputs.parameters, found.at_bound[order], strict=False) if bound]
        settings = (
            "direct" if search.dense else "iterative",
            search.draws,
            "simulated" if search.simulate else "closed_form",
        )
        outcome: Any = bool(found.reached), found.curved, list(found.likelihood), found.shock_test, _profiles(found)
        run = Run(*settings, fixed, at_bound, *outcome)
        uncertain = uncertain_origins(found, inputs.counts, np.random.default_rng([search.seed, 8]))
        states, weights = found.states.values[int(inputs.stationary) :], found.states.weights
        rng = np.random.default_rng([search.seed, 4])
        size = inputs.size[inputs.first :] if smoothing else inputs.size[:0]
        latent = Latent(
            smooth(states, weights, size, np.isnan(inputs.y[inputs.first :]), inputs.counts.rank, rng),
            origins_at(found, inputs.counts),
            uncertain,
        )
        covariance = (found.covariance * scales)[np.ix_(order, order)]
        return cls(
            model, latent, search.seed, run, estimates, covariance, np.diag(found.simulation_covariance * scales)[order]
        )


def _named_order(inputs: "PanelInputs") -> Integers:
    """The engines' places of the parameters and then of the coefficients."""
    end = BETA + len(inputs.terms)
    more = {"sigma_period": PERIOD, "mu_xi": end, "sigma_xi": XI}
    return np.array([*range(XI), *(more[name] for name in inputs.parameters[XI:]), *range(BETA, end)])


def _profiles(found: Maximum) -> dict[str, list[float]]:
    """The profile intervals, of those lags whose likelihood is not near enough to quadratic."""
    profiles = {}
    for k, name in enumerate(("kappa", "rho")):
        estimate, error = found.at[k], np.sqrt(found.covariance[k, k])
        usual = estimate + 1.96 * error * np.array([-1, 1])
        lower, upper = bounds = np.where(np.isnan(found.bounds[k]), usual, found.bounds[k])
        if np.abs(bounds - usual).max() > _QUADRATIC * error:
            profiles[name] = [float(min(lower, estimate)), float(max(upper, estimate))]
    return profiles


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
