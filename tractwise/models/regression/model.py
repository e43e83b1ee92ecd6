"""`tw.Regression`: regression on outcomes by area."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

import numpy as np
import pandas as pd

from tractwise.data.design import check_identified
from tractwise.errors import InputError, check_option, check_whole, warn_of
from tractwise.inference.sampling import Bar, Settings
from tractwise.models.common.backtest import Backtest
from tractwise.models.common.inputs import read_inputs
from tractwise.models.common.model import Model, refuse_keywords, reopened
from tractwise.models.effects import SPATIAL_PRIORS, effects_of
from tractwise.models.effects.spatial import LAG
from tractwise.models.families import FAMILIES, check_size_options, checked_variant, family_of
from tractwise.models.families.suitability import unsuited_to_regression
from tractwise.models.regression.backtesting import backtest
from tractwise.models.regression.fit_types import AnyLikelihoodFit, AnySampledFit, FitOptions
from tractwise.models.regression.fits.base import RegressionFit
from tractwise.models.regression.fits.blocks import BlockFit
from tractwise.models.regression.fits.report import describe_model
from tractwise.models.regression.methods import METHODS, checked_method, fit_class
from tractwise.models.regression.spec.checks import (
    biased_lag,
    cautions_of,
    check_effects,
    check_lag,
    check_samplable,
    check_stored_draws,
    checked_in_time,
    lacking_main_effects,
    refuse_extensions,
    strata_cautions,
)
from tractwise.models.regression.spec.priors import resolve
from tractwise.models.regression.spec.specification import Specification, unknowns_of
from tractwise.models.regression.summaries.prior_draws import plot_prior
from tractwise.storage.saved_file import Record

if TYPE_CHECKING:
    import pymc
    from matplotlib.figure import Figure


class Regression(Model[Specification]):
    """A regression of an outcome by area: a family over the covariates and any sum of Gaussian effects.

        model = tw.Regression("homicides ~ deprivation", tw.example("st_louis"), family="poisson",
                              spatial="bym2", weights="queen", ids="county", exposure="person_years")
        print(model.fit(seed=1))

    Parameters
    ----------
    formula : such as "count ~ poverty + np.log(income) + spatial_lag(poverty)". `(1 | g)` adds an intercept for each
        level of g, `s(x)` a smooth curve in x, and `varying(x)` a slope that varies over the map. With `time`,
        `season(2)` adds two waves over the year.
    data : one row for each area, or for each of its periods and strata. A row whose outcome is blank is predicted.
    family : "normal", "poisson", "quasi_poisson", "poisson_gamma", "poisson_lognormal" or "binomial".
    spatial : None; "bym2", "icar", "leroux", "car" or "sar" for area effects; or "lag" to regress a "normal" outcome
        on its neighbours' mean.
    weights : "queen", "rook", a libpysal Graph or W, an edge table or its path, a sparse matrix, or a
        `tw.weights.Contiguity` or `Distance`.
    ids : the column that joins the data to the weights. The default is the index.
    exposure, trials : the column of each area's size, for the Poisson families and for the binomial.
    priors : None for scaled defaults, "crimestat", or {"tau": Prior, "beta": {"poverty": Prior}}.
    missing : what a missing covariate does: "raise", "drop" or "indicator".
    continuous : let "poisson_gamma" take amounts that are not whole numbers, such as vehicle miles.
    independent_error : give each row of a grouped "binomial" a normal error of its own.
    areas : a table of the areas or its path, with outlines and columns that are joined to the data by id.
        An area without rows stays on the map.
    names : the column of the areas' names, for reports and maps. It may be in `areas`.
    strata : the columns that tell an area's rows apart, such as ["age", "sex"].
    time : the column of periods, which must be evenly spaced.
    temporal : None, or "rw1", "rw2", "ar1" or "iid" for an effect that all the areas share in each period.
    interaction : None; Knorr-Held's "I", "II", "III" or "IV" for each area's departures from that; or "ar1", in which
        the area effects themselves follow an AR(1).
    suppressed : such as (1, 9): the range of a count that is blank, or marked as "<10", "Suppressed" or "*".
    zero_inflated : let a share of the counts be zero whatever their risk.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        family: str = "poisson_gamma",
        *,
        spatial: str | None = None,
        weights: Any = None,
        ids: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        priors: Any = None,
        missing: str = "raise",
        continuous: bool = False,
        independent_error: bool = False,
        areas: Any = None,
        names: str | None = None,
        strata: str | Sequence[str] | None = None,
        time: str | None = None,
        temporal: str | None = None,
        interaction: str | None = None,
        suppressed: tuple[int, int] | None = None,
        zero_inflated: bool = False,
        **unknown: Any,
    ) -> None:
        refuse_keywords(unknown, Regression)
        check_option("family", family, FAMILIES)
        check_option("spatial", spatial, [None, *SPATIAL_PRIORS, LAG])
        in_time = checked_in_time(time, temporal, interaction)
        if spatial and weights is None:
            raise InputError(f"spatial={spatial!r} needs weights: 'queen', 'rook', an edge table or a libpysal Graph.")
        variant = checked_variant(family, {"continuous": continuous, "independent_error": independent_error})
        check_size_options(family, sizes := {"exposure": exposure, "trials": trials})
        sizes = {option: name for option, name in sizes.items() if option == FAMILIES[family].size_option}
        outcome = family_of(family, variant, zero_inflated)
        if suppressed is not None and not (outcome.outcome_type is np.int64 and outcome.has_posterior):
            raise InputError(
                f"suppressed= needs the probability of each count, which family={family!r}"
                f"{f' with {variant}=True' * bool(variant)} does not give. Use 'poisson', 'poisson_gamma', "
                "'poisson_lognormal' or 'binomial', for whole counts."
            )
        inputs = read_inputs(
            formula, data, ids, weights, sizes, missing, areas=areas, strata=strata, suppressed=suppressed, time=time
        ).named(names)
        if spatial == LAG:
            check_lag(inputs, outcome, family)
        outcome.check(inputs.design, inputs.size_column)
        check_identified(inputs.design)
        check_effects(effects_of(inputs, spatial, in_time))
        chosen = resolve(priors, inputs.design, outcome, unknowns_of(inputs, outcome, spatial, in_time))
        spec = Specification(inputs, family, spatial, chosen, variant, zero_inflated, in_time)
        if spatial == LAG:
            refuse_extensions(spec, "spatial='lag'", "Use spatial='sar', which lags the area effects.")
        warn_of(strata_cautions(inputs, outcome))
        unsuited = unsuited_to_regression(outcome, inputs.design, bool(spec.effects))
        self._spec = spec.with_notes([*inputs.notes, *unsuited, *cautions_of(spec)])
        warn_of(biased_lag(spec) + lacking_main_effects(spec))

    @cached_property
    def pymc(self) -> "pymc.Model":
        """The model's PyMC graph. It is built on first use: the default sampler does not need it."""
        from tractwise.models.regression.graph import build_graph

        self._check_posterior()
        return build_graph(self._spec)

    @overload
    def fit(self, method: Literal["mcmc", "nuts", "slice"] = ..., **options: Unpack[FitOptions]) -> AnySampledFit: ...
    @overload
    def fit(self, method: Literal["ml"], **options: Unpack[FitOptions]) -> AnyLikelihoodFit: ...
    @overload
    def fit(self, method: Literal["block"], **options: Unpack[FitOptions]) -> BlockFit: ...
    @overload
    def fit(self, method: str, **options: Unpack[FitOptions]) -> Any: ...
    def fit(
        self,
        method: str = "mcmc",
        *,
        draws: int = 1000,
        chains: int = 4,
        tune: int | None = None,
        max_iterations: int | None = None,
        ess: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        executor: Executor | None = None,
        iterations: int | None = None,
        burn_in: int | None = None,
        start: Any = None,
        blocks: int | None = None,
        block_size: int | None = None,
        block_shape: str | None = None,
        block_method: str | None = None,
        select: str | None = None,
        p_to_remove: float | None = None,
        p_to_enter: float | None = None,
        **unknown: Any,
    ) -> Any:
        """Fit the model, and warn with `tw.ConvergenceWarning` if the result cannot be trusted.

        Parameters
        ----------
        method : "mcmc" for the whitened sampler, "nuts", "slice" for CrimeStat's scheme, "block" for its
            block sampling, or "ml" for maximum likelihood.
        draws, chains : how many draws each chain keeps, and how many chains run.
        tune : each chain's warm-up iterations. The default suits the method.
        max_iterations : until the diagnostics pass, "mcmc" doubles each chain's length and thins it to
            `draws`, up to this many iterations. The default is 32 times `draws`.
        ess : for "mcmc": sample until every coefficient and parameter has this many effective draws, in the bulk and
            in the tails, and a good R-hat. That may be sooner or later than `draws`, but not after `max_iterations`.
        seed : the same seed gives the same numbers, whatever the executor.
        progress : show a progress bar on standard error.
        executor : where the chains or blocks run. The default is a thread for each core.
        iterations, burn_in : for "slice": each chain's length (25,000), and how much of it is dropped (5,000).
        start : for "slice": "ml", or values such as {"beta": [4.5, 0.3], "rho": 0.9}.
        blocks, block_size : for "block": how many (25), and of how many records (400).
        block_shape, block_method : for "block": "random" or "compact", and "mcmc" or "slice".
        select, p_to_remove, p_to_enter : for "ml": "backward" or "forward" selection, and its level (0.01).
        """
        refuse_keywords(unknown, self.fit)
        own: dict[str, Any] = {"iterations": iterations, "burn_in": burn_in, "start": start, "blocks": blocks}
        own |= {"block_size": block_size, "block_shape": block_shape, "block_method": block_method}
        own |= {"select": select, "p_to_remove": p_to_remove, "p_to_enter": p_to_enter}
        own |= {"tune": tune, "max_iterations": max_iterations, "ess": ess}
        given = {name: value for name, value in own.items() if value is not None}
        engine, options = checked_method(method, given, self._spec)
        settings = Settings.checked(draws, chains, tune, max_iterations, seed, executor, ess)
        if engine.samples:
            self._check_posterior()
            check_samplable(self._spec)
            check_stored_draws(self._spec, settings, options)
        if not engine.reads_graph:
            self._refuse_additions(f"method={method!r}")
        return self._fitted(lambda bar: engine.run(self._spec, lambda: self.pymc, settings, bar, **options), progress)

    def backtest(
        self,
        periods: int = 12,
        *,
        known: Sequence[str] = (),
        draws: int = 500,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        executor: Executor | None = None,
    ) -> Backtest:
        """With `time`: forecast each of the last `periods` from a fit to those before it, beside exponential smoothing.

        A forecast takes from its own period only the sizes and the columns named in `known`. A column that has
        followed a fixed cycle or trend, such as a month, is continued. Any other keeps its last earlier value.
        """
        check_whole("periods", periods, 1)
        settings = Settings.checked(draws, chains, None, None, seed, executor)
        self._check_posterior()
        self._refuse_additions("A backtest")
        check_samplable(self._spec)
        check_stored_draws(self._spec, settings, {})
        fit = partial(METHODS["mcmc"].run, graph=None, settings=settings, bar=Bar(shown=False))
        with Bar(progress) as bar:
            return backtest(self._spec, periods, [known] if isinstance(known, str) else known, fit, bar)

    def plot_prior(self, *, seed: int | None = 0) -> "Figure":
        """The observed outcome beside data sets simulated from the priors alone."""
        return plot_prior(self._spec, seed)

    def __repr__(self) -> str:
        return describe_model(self._spec)

    def _check_posterior(self) -> None:
        if not self._spec.family.has_posterior:
            raise InputError(
                f"family={self._spec.family_name!r} corrects the errors of a maximum, and has no posterior. "
                "Use method='ml', or family='poisson_gamma'."
            )


def restore(record: Record) -> RegressionFit:
    spec = Specification.from_record(record)
    return reopened(Regression, fit_class(record.fields["run"]["method"], spec)._from_record(spec, record))
