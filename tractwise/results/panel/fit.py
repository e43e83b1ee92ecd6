"""What every fit of a `tw.Panel` can do."""

import warnings
from abc import abstractmethod
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.future import future_positions
from tractwise.data.grid import long_table
from tractwise.errors import ConvergenceWarning, check_whole
from tractwise.inference.panel.region import max_eigenvalue
from tractwise.results.panel.effects import EffectsRegression, explain
from tractwise.results.panel.elasticities import Elasticities
from tractwise.results.panel.forecast import Forecast, simulate
from tractwise.results.panel.plots import PanelPlots
from tractwise.results.panel.smoothing import Origins, Smoothed
from tractwise.results.storage import Record
from tractwise.results.summaries import SUMMARY
from tractwise.results.tails import marked, tail_notes

if TYPE_CHECKING:
    from tractwise.models.panel.model import Panel

_WHOLE_MAP = 0.95  # of rho


@dataclass(frozen=True)
class Latent:
    """What a fit keeps of the state."""

    smoothed: Smoothed
    origins: Origins
    uncertain: Origins | None = None  # under maximum likelihood, with the parameters' uncertainty too

    def to_arrays(self) -> dict[str, Floats]:
        return {f"{part}_{name}": array for part, own in asdict(self).items() for name, array in (own or {}).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Floats]) -> "Latent":
        def part(prefix: str) -> dict[str, Any]:
            return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

        uncertain = Origins(**own) if (own := part("uncertain_")) else None
        return cls(Smoothed(**part("smoothed_")), Origins(**part("origins_")), uncertain)


class PanelFit(PanelPlots):
    """A fitted panel. Printing it gives the report. Tables by cell cover the modelled periods, in the data's order."""

    model: "Panel"
    _kind = "panel"
    _fault_heading = "This fit needs care."

    def __init__(self, model: "Panel", latent: Latent, seed: int) -> None:
        super().__init__(model)
        self._latent, self._seed = latent, seed

    @cached_property
    @abstractmethod
    def parameters(self) -> pd.DataFrame:
        """kappa, rho, sigma_tau and sigma_e; sigma_period, mu_xi and sigma_xi too where the model has them."""

    @cached_property
    def intensities(self) -> pd.DataFrame:
        """exp(lambda) given all the counts: the smoothed count for each unit of exposure."""
        return self._by_cell(dict(zip(SUMMARY, self._latent.smoothed.rates, strict=True)))

    @cached_property
    def fitted(self) -> pd.Series:
        """The smoothed expected count."""
        expected = self._latent.smoothed.rates[0] * self._spec.size[self._spec.first :]
        return self._by_cell({"fitted": expected})["fitted"]

    @cached_property
    def area_effects(self) -> pd.DataFrame:
        """tau by area."""
        return pd.DataFrame(self._latent.smoothed.effects.T, self._spec.grid.ids, SUMMARY)

    def predict(self, new_data: pd.DataFrame | None = None) -> pd.DataFrame:
        """The mean and the 95% interval of a new count: in the fitted cells, or through `new_data`'s periods."""
        if new_data is not None:
            return self.forecast(
                int(future_positions(self._spec.grid, long_table(new_data, "new_data")).max()) + 1, new_data
            )
        bounds = self._by_cell(dict(zip(("lower", "upper"), self._latent.smoothed.outcome_bounds, strict=True)))
        return marked(pd.concat([self.fitted.rename("mean"), bounds], axis=1), self._medians.to_numpy())

    def forecast(self, steps: int = 1, new_data: pd.DataFrame | None = None) -> pd.DataFrame:
        """The mean and the 95% interval of each area's count in the next `steps` periods.

        `new_data` gives the covariates that the data do not settle, by period and, where they vary, by area.
        """
        return self.forecast_distribution(steps, new_data).table()

    def forecast_distribution(self, steps: int = 1, new_data: pd.DataFrame | None = None) -> Forecast:
        """The same forecast with its `cdf`, `quantile`, the `probability` of any range, and any `total` of areas."""
        check_whole("steps", steps, 1)
        inputs, latent = self._spec, self._latent
        X, size, grid = inputs.covariates.future(steps, new_data)
        paths = partial(simulate, W=inputs.W, X=X, size=size, rank=inputs.counts.rank, seed=self._seed)
        expected, joint = paths(latent.origins), latent.uncertain or (None if self._idata is None else latent.origins)
        return Forecast(
            grid.index[-len(expected) :].remove_unused_levels(),
            expected,
            inputs.area_column,
            partial(paths, joint) if joint else None,
        )

    def elasticities(self, covariate: str) -> pd.DataFrame:
        """For a 1% rise of a covariate in each area, the % rise of the expected count there and in all areas together.

        The short run is a change in one period, and the long run a lasting one. Without stationarity it is NaN.
        """
        return self._elasticities(covariate).by_area()

    def spillovers(self, covariate: str, area: Any) -> pd.DataFrame:
        """For a 1% rise of a covariate in one area, the % rise of the expected count in every area."""
        number = self._area_number(area)
        return self._elasticities(covariate).from_area(number)

    def explain_effects(
        self, terms: str, *, eliminate: float | None = None, missing: str | None = None
    ) -> EffectsRegression:
        """Regress the area effects on time-constant `terms`, such as "poverty + area_mean(np.log1p(part2))".

        With `eliminate`, the least significant term leaves until every p-value is at most that. `missing` defaults
        to the model's.
        """
        tau = self._latent.smoothed.effects[0]
        return explain(self._spec, tau, terms, eliminate, missing or self._spec.options.missing)

    @property
    def _outcome(self) -> Floats:
        return self._by_cell({"y": self._spec.y[self._spec.first :]})["y"].to_numpy()

    @property
    def _medians(self) -> pd.Series:
        """Whether each cell's median stands in for its mean."""
        smoothed = self._latent.smoothed
        return self._by_cell({"is": np.isin(np.arange(smoothed.rates[0].size), smoothed.medians)})["is"]

    def _tail_notes(self) -> list[str]:
        return tail_notes([f"{area} in {period}" for area, period in self._medians.index[self._medians]], "cell")

    def _shock_faults(self) -> list[str]:
        """So near one, rho takes up a shared shock whole, and leaves the test for such shocks nothing to find."""
        rho, error = self.parameters.loc["rho", ["estimate", "se"]]
        if self._spec.options.period_effects or np.isnan(error) or rho < _WHOLE_MAP:
            return []
        return [
            f"rho is {rho:.3f}, which says that the whole map moves as one. That is the mark of shocks that all areas "
            "share, such as seasons, and not of spillover. Fit it again with period_effects=True."
        ]

    @cached_property
    def _max_eigenvalue(self) -> float:
        return max_eigenvalue(self._spec.counts, *self.parameters["estimate"].iloc[:2])

    def _elasticities(self, covariate: str) -> Elasticities:
        theta, beta = self.parameters["estimate"].to_numpy()[:4], self.coefficients["estimate"].to_numpy()
        found = Elasticities(self._spec, covariate, theta, beta, self._max_eigenvalue < 1)
        if not found.stationary:
            warnings.warn("The fit is not stationary, so it has no long-run elasticities.", ConvergenceWarning, 3)
        return found

    def _by_cell(self, columns: dict[str, Any]) -> pd.DataFrame:
        grid = self._spec.grid
        skipped = self._spec.first * len(grid.ids)
        rows = np.concatenate([grid.given, np.setdiff1d(np.arange(len(grid.table)), grid.given)])
        rows = rows[rows >= skipped]
        index = grid.index[rows].remove_unused_levels()
        return pd.DataFrame({name: cells.ravel()[rows - skipped] for name, cells in columns.items()}, index)

    def _record(self) -> Record:
        return super()._record().with_fields(seed=self._seed).with_arrays(**self._latent.to_arrays())

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"parameters": self.parameters}
