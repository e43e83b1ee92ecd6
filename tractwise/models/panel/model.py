"""`tw.Panel`: counts by area and period, over a latent state with a time lag and a spatial lag."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

import numpy as np
import pandas as pd

from tractwise.errors import ConvergenceWarning, InputError, check_option, check_whole, warn_of
from tractwise.inference.sampling import Bar, check_executor
from tractwise.models.common.added_terms import remember
from tractwise.models.common.backtest import Backtest
from tractwise.models.common.model import Model, refuse_keywords, refuse_misplaced, reopened
from tractwise.models.common.surprises import Update
from tractwise.models.panel import backtesting
from tractwise.models.panel.fits.exploration import Exploration, explore
from tractwise.models.panel.fits.maximum import MaximumFit
from tractwise.models.panel.fits.posterior import PosteriorFit
from tractwise.models.panel.fits.report import describe_panel
from tractwise.models.panel.methods import DRAWS, METHODS, FitOptions, likelihood_at
from tractwise.models.panel.spec.checks import check_eis, check_events, check_graph, check_maximum, checked_search
from tractwise.models.panel.spec.parameters import as_fixed, vector, with_a_start
from tractwise.models.panel.spec.reading import read_panel
from tractwise.models.panel.spec.specification import INITIAL, PANEL_FAMILIES, Options, PanelInputs
from tractwise.storage.saved_file import Record

if TYPE_CHECKING:
    import pymc


class Panel(Model[PanelInputs]):
    """The panel count model of Liesenfeld, Richard and Vogler (2015).

        rows, counties = tw.example("north_carolina_murders"), tw.example("north_carolina")
        model = tw.Panel("murders ~ lag(np.log(income))", rows, ids="county", time="year",
                         areas=counties, weights="queen", exposure="population")
        print(model.fit(seed=1))

    Parameters
    ----------
    formula : may use lag(x), lag(x, 2), area_mean(x) and spatial_lag(x).
    data : a row for each area and period, in any order. A blank count, or an absent row, is predicted.
    ids, time : the columns of areas and of periods. Periods are whole numbers, dates, or text such as 2014-03.
    weights : as for `tw.Regression`. They are row-standardised.
    areas : a table of the areas or its path, with outlines and time-constant columns that are joined by id.
    names : the column of the areas' names, for reports and maps. It may be in `areas`.
    exposure : the column of each cell's size.
    missing : what a missing covariate does: "raise", "drop" (its whole area) or "indicator".
    initial : "stationary" takes the first period to be an ordinary one of a running process. The paper's two starts
        bias kappa: "conditional" takes the first state from its counts, and "unconditional" is its eq. A-6.
    period_effects : add a shock for each period, shared by all areas, with sd `sigma_period`.
    family : "poisson", or "poisson_gamma" for negative binomial counts, which need method="mcmc" or "nuts".
    priors : for those methods, None for the defaults, or {"sigma_e": Prior, "beta": {"poverty": Prior}}.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        ids: str,
        time: str,
        weights: Any = None,
        areas: Any = None,
        names: str | None = None,
        exposure: str | None = None,
        missing: str = "raise",
        initial: str = "stationary",
        period_effects: bool = False,
        family: str = "poisson",
        priors: Any = None,
        **unknown: Any,
    ) -> None:
        refuse_keywords(unknown, Panel)
        check_option("initial", initial, INITIAL)
        check_option("family", family, PANEL_FAMILIES)
        if not isinstance(period_effects, bool | np.bool_):
            raise InputError(f"period_effects must be True or False, not {period_effects!r}.")
        options = Options(
            formula, ids, time, exposure, missing, initial, bool(period_effects), revised=True, family=family
        )
        self._spec = read_panel(options, data, weights, areas).named(names).with_priors(priors)

    @cached_property
    def pymc(self) -> "pymc.Model":
        """The model's PyMC graph, with the priors of a Bayesian fit."""
        from tractwise.models.panel.graph import build_graph

        check_graph(self._spec)
        remember(graph := build_graph(self._spec))
        return graph

    def explore(self, lags: int = 12) -> Exploration:
        """Moran's I by period, and the mean autocorrelation up to `lags`."""
        check_whole("lags", lags, 1)
        return explore(self._spec, lags)

    def log_likelihood(
        self,
        parameters: Mapping[str, Any],
        draws: int = DRAWS,
        seed: int = 0,
        *,
        regressions: str = "closed_form",
        solver: str = "auto",
    ) -> float:
        """The EIS estimate at {"kappa": ..., "rho": ..., "sigma_tau": ..., "sigma_e": ..., "beta": [...]}."""
        check_eis(self._spec, "log_likelihood")
        at = vector(parameters, self._spec)
        inputs = with_a_start(self._spec, at)
        warn_of(inputs.notes[len(self._spec.notes) :])
        found = likelihood_at(inputs, at, checked_search(self._spec, None, draws, seed, regressions, solver))
        if found.degenerate:
            doubt = f"Only {found.effective_draws:.0f} of the {draws:,} draws count, so the estimate is likely too low."
            warn_of([f"{doubt} Use more draws."], ConvergenceWarning)
        elif np.isnan(found.effective_draws):
            doubt = (
                f"The iterative solver's log likelihood is an approximation, with Monte Carlo error {found.error:.1f}."
            )
            warn_of([doubt])
        return found.log

    @overload
    def fit(self, method: Literal["eis"] = ..., **options: Unpack[FitOptions]) -> MaximumFit: ...
    @overload
    def fit(self, method: Literal["mcmc", "nuts"], **options: Unpack[FitOptions]) -> PosteriorFit: ...
    @overload
    def fit(self, method: str, **options: Unpack[FitOptions]) -> Any: ...
    def fit(
        self,
        method: str = "eis",
        *,
        fixed: Mapping[str, float] | None = None,
        draws: int | None = None,
        regressions: str = "closed_form",
        solver: str = "auto",
        chains: int | None = None,
        tune: int | None = None,
        max_iterations: int | None = None,
        ess: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        executor: Executor | None = None,
        **unknown: Any,
    ) -> Any:
        """Fit the model, and warn with `tw.ConvergenceWarning` if the result cannot be trusted.

        Parameters
        ----------
        method : "eis" for maximum likelihood; "mcmc" or "nuts" for the posterior.
        fixed : for "eis", parameters to hold, such as {"rho": 0}.
        draws : importance draws for "eis" (500), or each chain's draws (1000).
        regressions : for "eis", "closed_form" or the paper's "simulated".
        solver : "direct", or "iterative", which is approximate and needs no dense matrix. "auto" is direct up to
            300 areas. A sampler uses it only for the log likelihood that it reports.
        chains, tune, executor : for sampling: how many chains (4), each one's warm-up, and where they run.
        max_iterations : for "mcmc", how long a chain may go on until it has converged (32 times `draws`).
        ess : for "mcmc": sample until every coefficient and parameter has this many effective draws, in the bulk and
            in the tails, and a good R-hat. That may be sooner or later than `draws`, but not after `max_iterations`.
        seed : the same seed gives the same numbers.
        progress : show progress on standard error.
        """
        refuse_keywords(unknown, self.fit)
        check_option("method", method, METHODS)
        own: dict[str, Any] = {"draws": draws, "chains": chains, "tune": tune, "executor": executor}
        own |= {"max_iterations": max_iterations, "ess": ess}
        own |= {"fixed": as_fixed(fixed) or None, "regressions": None if regressions == "closed_form" else regressions}
        engine, given = METHODS[method], {name: value for name, value in own.items() if value is not None}
        refuse_misplaced(given, engine.options, f"method={method!r}", METHODS)
        check_events(self._spec)
        if not engine.reads_graph:
            self._refuse_additions(f"method={method!r}")
        return self._fitted(lambda bar: engine.run(self._spec, lambda: self.pymc, solver, seed, bar, **given), progress)

    def backtest(
        self,
        periods: int = 12,
        *,
        known: Sequence[str] = (),
        fixed: Mapping[str, float] | None = None,
        draws: int = DRAWS,
        solver: str = "auto",
        seed: int | None = None,
        progress: bool = True,
        executor: Executor | None = None,
    ) -> Backtest:
        """Forecast each of the last `periods` from a fit to the periods before it, beside exponential smoothing.

        A forecast takes from its own period only the exposure and the columns named in `known`. A column that has
        followed a fixed cycle or trend, such as a month, is continued. Any other keeps its last earlier value.
        The fits are by "eis". With a `family` or `priors` that it lacks they are by "mcmc", with `draws` in each chain.
        """
        check_whole("periods", periods, 1)
        check_executor(executor)
        fixed = as_fixed(fixed)
        check_events(self._spec)
        if not backtesting.is_sampled(self._spec):
            check_maximum(self._spec, fixed)
        elif fixed:
            raise InputError("A panel with its own family or priors is backtested by 'mcmc', which has no fixed=.")
        self._refuse_additions("A backtest")
        search = checked_search(self._spec, fixed, draws, seed, "closed_form", solver, errors=False)
        known = [known] if isinstance(known, str) else known
        with Bar(progress) as bar:
            return backtesting.backtest(self._spec, periods, known, search, fixed, executor, bar)

    def __repr__(self) -> str:
        return describe_panel(self._spec)


def restore(record: Record) -> MaximumFit | PosteriorFit:
    fit_class = METHODS[record.fields["method"]].fit_class
    fit = fit_class._from_record(PanelInputs.from_record(record), record)
    fit._update = Update.from_record(record)
    return reopened(Panel, fit)
