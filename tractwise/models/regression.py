"""`tw.Regression`: CrimeStat's regressions on one row for each area."""

import inspect
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from tractwise.data.design import check_identified
from tractwise.data.ids import checked_table, require_column
from tractwise.errors import InputError, check_option, refuse_unknown
from tractwise.inference import nuts, recognition
from tractwise.inference.sampling import Bar, Draws, Settings
from tractwise.inference.whitened import sampler
from tractwise.models.families import FAMILIES
from tractwise.models.inputs import read_inputs
from tractwise.models.regression_priors import resolve
from tractwise.models.spatial import SPATIAL_PRIORS
from tractwise.models.specification import Specification, unknowns_of
from tractwise.report.regression import describe_model
from tractwise.results.regression import RegressionFit
from tractwise.results.storage import Record

if TYPE_CHECKING:
    import pymc


class Regression:
    """A regression of an outcome by area, with CAR or SAR area effects if asked.

        model = tw.Regression("count ~ poverty", areas, family="poisson_gamma", spatial="car",
                              weights="edges.csv", ids="area", exposure="households")
        print(model.fit(seed=1))

    Parameters
    ----------
    formula : such as "count ~ poverty + np.log(income) + spatial_lag(poverty)".
    data : one row for each area. An area whose outcome is blank is predicted.
    family : "normal", "poisson", "poisson_gamma", "poisson_lognormal" or "binomial".
    spatial : None, "car" or "sar".
    weights : "queen", "rook", a libpysal Graph or W, an edge table or its path, or a sparse matrix.
    ids : the column that joins the data to the weights. The default is the index.
    exposure, trials : the column of each area's size, for the Poisson families and for the binomial.
    priors : None for scaled defaults, "crimestat", or {"tau": Prior, "beta": {"poverty": Prior}}.
    missing : what a missing covariate does: "raise", "drop" or "indicator".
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
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, list(inspect.signature(Regression).parameters)[:-1])
        check_option("family", family, FAMILIES)
        check_option("spatial", spatial, [None, *SPATIAL_PRIORS])
        if spatial and weights is None:
            raise InputError(f"spatial={spatial!r} needs weights: 'queen', 'rook', an edge table or a libpysal Graph.")
        size = _size_column(checked_table(data), family, {"exposure": exposure, "trials": trials})
        inputs = read_inputs(formula, data, ids, weights, size, missing)
        outcome, effects = FAMILIES[family], SPATIAL_PRIORS[spatial] if spatial else None
        outcome.check(inputs.design, size)
        check_identified(inputs.design)
        if effects and inputs.neighbours:
            effects.check(inputs.neighbours, inputs.design.ids)
        chosen = resolve(priors, inputs.design, outcome, unknowns_of(inputs, outcome, effects))
        self._spec = Specification(inputs, family, spatial, chosen)

    @cached_property
    def pymc(self) -> "pymc.Model":
        """The model's PyMC graph. It is built on first use: the default sampler does not need it."""
        from tractwise.models.graph import build_graph

        return build_graph(self._spec)

    def fit(
        self,
        method: str = "mcmc",
        *,
        draws: int = 1000,
        chains: int = 4,
        tune: int | None = None,
        max_iterations: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        executor: Executor | None = None,
        **unknown: Any,
    ) -> RegressionFit:
        """Sample the posterior, and warn with `tw.ConvergenceWarning` if the result cannot be trusted.

        Parameters
        ----------
        method : "mcmc" for the whitened sampler, or "nuts".
        draws, chains : how many draws each chain keeps, and how many chains run.
        tune : each chain's warm-up iterations. The default suits the method.
        max_iterations : until the diagnostics pass, "mcmc" doubles each chain's length and thins it to
            `draws`, up to this many iterations. The default is 32 times `draws`.
        seed : the same seed gives the same numbers, whatever the executor.
        progress : show a progress bar on standard error.
        executor : where the chains run. The default is a thread for each core.
        """
        refuse_unknown(unknown, list(inspect.signature(self.fit).parameters)[:-1])
        check_option("method", method, _ENGINES)
        settings = Settings.checked(draws, chains, tune, max_iterations, seed, progress, executor)
        with Bar(progress) as bar:
            sampled = _ENGINES[method](self, settings, bar)
        fit = RegressionFit._from_draws(self, method, settings, sampled, self._additions())
        fit._warn()
        return fit

    def __repr__(self) -> str:
        return describe_model(self._spec)

    def _additions(self) -> list[str]:
        return recognition.additions(self.pymc) if "pymc" in vars(self) else []

    def _whitened(self, settings: Settings, bar: Bar) -> Draws:
        latent = recognition.recognise(self.pymc) if self._additions() else self._spec.latent
        return sampler.sample(latent, settings, bar)

    def _nuts(self, settings: Settings, bar: Bar) -> Draws:
        start = {parameter.name: parameter.start for parameter in self._spec.latent.parameters}
        return nuts.sample(self.pymc, start, settings, bar)


def restore(record: Record) -> RegressionFit:
    model = object.__new__(Regression)
    model._spec = Specification.from_record(record)
    return RegressionFit._from_record(model, record)


def _size_column(table: pd.DataFrame, family: str, given: dict[str, str | None]) -> str | None:
    wanted = FAMILIES[family].size_option
    for option, column in given.items():
        if column is not None and option != wanted:
            instead = f"Use {wanted}= instead." if wanted else "Model the rate itself, or choose a count family."
            raise InputError(f"family={family!r} takes no {option}. {instead}")
        if column is not None:
            require_column(table, column, option)
    return given[wanted] if wanted else None


_ENGINES = {"mcmc": Regression._whitened, "nuts": Regression._nuts}
