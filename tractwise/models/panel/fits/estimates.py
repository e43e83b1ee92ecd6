"""A panel's maximum likelihood estimates, by name, and the reasons not to trust them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats, Integers
from tractwise.errors import counted, first_few
from tractwise.inference.eis.counts import BETA, PERIOD, TAU, XI
from tractwise.inference.eis.maximum import LEAST_EFFECTIVE_DRAWS, Likelihood, Maximum, Search
from tractwise.inference.eis.profile import outlasts
from tractwise.inference.eis.region import max_eigenvalue
from tractwise.models.common.summaries import wald_table
from tractwise.models.panel.spec.specification import PanelInputs

_WHOLE_MAP = 0.95  # of rho
_VANISHING = 8  # below the median of X beta
_LOOSE = 0.8  # the width of a lag's interval
_NOISY = 0.4  # standard errors of Monte Carlo error, with which a 95% interval covers 93%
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
    resumed: bool = False  # from an earlier fit's maximum
    measured_on: int = 0  # the cells of the earlier fit whose errors were carried over; 0 if these are its own


@dataclass(frozen=True, eq=False)
class Estimates:
    """Of the parameters and then of the coefficients."""

    spec: PanelInputs
    run: Run
    values: Floats
    covariance: Floats
    noise: Floats  # the Monte Carlo variances

    @classmethod
    def of(cls, spec: PanelInputs, search: Search, fixed: dict[str, float], found: Maximum) -> "Estimates":
        natural, slopes, order = found.at.copy(), np.ones(len(found.at)), _named_order(spec)
        natural[TAU:BETA] = slopes[TAU:BETA] = np.exp(found.at[TAU:BETA])
        values, scales = natural[order], np.outer(slopes, slopes)
        for name, value in fixed.items():
            values[spec.parameters.index(name)] = value
        at_bound = [name for name, bound in zip(spec.parameters, found.at_bound[order], strict=False) if bound]
        solver, regressions = (
            "direct" if search.dense else "iterative",
            "simulated" if search.simulate else "closed_form",
        )
        outcome: Any = bool(found.reached), found.curved, list(found.likelihood), found.shock_test, _profiles(found)
        run, noise = (
            Run(solver, search.draws, regressions, fixed, at_bound, *outcome),
            found.simulation_covariance * scales,
        )
        return cls(spec, run, values, (found.covariance * scales)[np.ix_(order, order)], np.diag(noise)[order])

    def in_engine(self) -> tuple[Floats, Floats, Floats]:
        """The estimates, their covariance and their Monte Carlo covariance, as `of` was given them."""
        order = _named_order(self.spec)
        at = np.ones(BETA + self.spec.counts.X.shape[2])
        at[order] = self.values
        slopes = np.ones(len(at))
        slopes[TAU:BETA], at[TAU:BETA] = at[TAU:BETA], np.log(at[TAU:BETA])
        covariance, noise = np.zeros((2, len(at), len(at)))
        covariance[np.ix_(order, order)], noise[order, order] = self.covariance, self.noise
        return at, covariance / np.outer(slopes, slopes), noise / np.outer(slopes, slopes)

    @cached_property
    def table(self) -> pd.DataFrame:
        variances = np.diag(self.covariance)
        se, mcse = (np.sqrt(np.where(variances > 0, own, np.nan)) for own in (variances, self.noise))
        return wald_table(self.values, se, [*self.spec.parameters, *self.spec.terms]).assign(mcse=mcse)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        return self.table.iloc[len(self.spec.parameters) :].rename_axis("term")

    @cached_property
    def parameters(self) -> pd.DataFrame:
        table = self.table.iloc[: len(self.spec.parameters)].rename_axis("parameter").copy()
        for name, bounds in self.run.profiles.items():
            table.loc[name, ["lower", "upper"]] = bounds
        return table.assign(lower=table["lower"].mask(table.index.str.startswith("sigma") & (table["lower"] < 0), 0.0))

    @property
    def is_regular(self) -> bool:
        """Whether the maximum was reached, the likelihood curves down there, and no lag is at the end of its range."""
        run = self.run
        return run.reached and run.curved and all(name.startswith("sigma") for name in run.at_bound)

    def noise_faults(self) -> list[str]:
        """Apart from `faults`, since it harms the intervals of the estimates and not a backtest's forecasts."""
        noise = float((self.table["mcse"] / self.table["se"]).max())
        way_out = "Use more draws" if self.run.solver == "direct" else "Use solver='direct' if you have the time"
        return [
            f"Monte Carlo error is up to {noise:.0%} of a standard error, so the estimates depend on the "
            f"seed and their intervals are too narrow. {way_out}, or method='mcmc'."
        ] * (noise > _NOISY)

    def faults(self) -> list[str]:
        run, faults, likelihood = self.run, [], Likelihood(*self.run.likelihood)
        if not run.reached:
            faults.append("The search stopped short of a maximum. Hold a parameter with fixed=, or remove terms.")
        if not run.curved:
            faults.append("The likelihood is flat or bends upwards, so the errors are from the expected information.")
        if likelihood.degenerate:
            faults.append(
                f"The importance weights are degenerate: {likelihood.effective_draws:.0f} of "
                f"{counted(run.draws, 'draw')} count, and {LEAST_EFFECTIVE_DRAWS} are needed. The log likelihood is "
                "likely too low. Use more draws, solver='iterative', which needs no weights, or method='mcmc'."
            )
        if lags := [name for name in run.at_bound if not name.startswith("sigma")]:
            faults.append(f"The estimate of {first_few(lags)} is at the end of its range.")
        drift = self.spec.X @ self.coefficients["estimate"].to_numpy()
        if self.spec.separated or np.median(drift) - drift.min() > _VANISHING:
            term = (self.coefficients["se"] * np.ptp(self.spec.X, axis=(0, 1))).idxmax()
            faults.append(
                f"The term {term} drives some expected counts to zero, which distorts kappa and rho. If those cells "
                "went unreported, leave their counts blank; otherwise remove the term."
            )
        if (largest := max_eigenvalue(self.spec.counts, *self.values[:TAU])) >= 1:
            faults.append(
                f"The estimates are not stationary: the largest eigenvalue is {largest:.3f}. There is no "
                "long run, and far forecasts drift or explode. A trend or a break may be missing from the formula."
            )
        if loose := [name for name in ("kappa", "rho") if self._is_loose(name)]:
            faults.append(
                f"These counts say too little about {' and '.join(loose)} for maximum likelihood: its estimates can be "
                "biased, and its intervals can miss. Use method='mcmc', or more periods."
            )
        return faults + shock_faults(self.spec, self.parameters)

    def _is_loose(self, name: str) -> bool:
        """A lasting state that has taken the place of the area effects has a narrow interval, which often misses."""
        estimate, lower, upper = self.parameters.loc[name, ["estimate", "lower", "upper"]]
        no_effects = "sigma_tau" not in self.run.fixed and not self.parameters.loc["sigma_tau", "lower"] > 0
        mistaken = name == "kappa" and no_effects and upper > lower and outlasts(estimate, len(self.spec.counts.y))
        return bool(upper - lower > _LOOSE or mistaken)


@dataclass(frozen=True)
class Sampled:
    """How a posterior was sampled."""

    method: str
    tune: int
    likelihood: list[float] = field(default_factory=list)  # at the posterior mean, if the counts are Poisson
    shock_test: list[float] = field(default_factory=list)
    solver: str = "auto"
    thin: int = 1
    draws: int | None = None  # that were asked for, if fewer may be kept
    max_iterations: int | None = None
    ess: int | None = None
    run_up: int = 0  # blank periods, if they stood in for the unconditional start
    added_terms: list[str] = field(default_factory=list)  # that the user put in the graph


def shock_faults(spec: PanelInputs, parameters: pd.DataFrame) -> list[str]:
    """So near one, rho takes up a shared shock whole, and leaves the test for such shocks nothing to find."""
    rho, error = parameters.loc["rho", ["estimate", "se"]]
    if spec.options.period_effects or np.isnan(error) or rho < _WHOLE_MAP:
        return []
    return [
        f"rho is {rho:.3f}, which says that the whole map moves as one. That is the mark of shocks that all areas "
        "share, such as seasons, and not of spillover. Fit it again with period_effects=True."
    ]


def _named_order(inputs: PanelInputs) -> Integers:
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
