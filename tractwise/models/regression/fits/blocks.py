"""A regression that is the average of fits to blocks of its records."""

from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tractwise.arrays import Floats
from tractwise.errors import counted, first_few, warn_of
from tractwise.models.common.draws import interruption, mixing_faults
from tractwise.models.common.summaries import by_term, estimates, wald_table
from tractwise.models.common.tails import rests_on_tail
from tractwise.models.regression.fits.block_report import WITHOUT_SPREAD, BlockRun, block_report
from tractwise.models.regression.fits.point import PointFit
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.areas import AreaDraws
from tractwise.models.regression.summaries.block_effects import PooledDraws
from tractwise.models.regression.summaries.expanded import expanded_table
from tractwise.models.regression.summaries.posterior import quantities
from tractwise.report.document import Report
from tractwise.storage.saved_file import Record

_MOST_EXCESS = 1.5


class BlockFit(PointFit):
    """`blocks` has a row for each block. In `idata` each variable has a dimension `block`."""

    idata: xr.DataTree  #: The draws, as ArviZ takes them.
    blocks: pd.DataFrame  #: A row for each block.

    def __init__(
        self,
        spec: Specification,
        idata: xr.DataTree,
        blocks: pd.DataFrame,
        members: pd.DataFrame,
        run: BlockRun,
        pool: Floats | None,
    ) -> None:
        super().__init__(spec, run.seed)
        self.idata, self.blocks, self._members, self._run = idata, blocks, members, run
        self._pool = pool  # of area effects

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The means over blocks. `se` and the intervals allow for the variance between them."""
        return self._combined(self.block_coefficients)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        table, parameters = self._combined(self.block_parameters), self._spec.unknowns
        lower, upper = (np.array([self._spec.parameter(p).prior[side] for p in parameters]) for side in (0, 1))
        table = table.assign(lower=np.maximum(table["lower"], lower), upper=np.minimum(table["upper"], upper))
        return table.assign(median=self.block_parameters.groupby(level=1)["median"].mean())

    @cached_property
    def block_coefficients(self) -> pd.DataFrame:
        """Each block's own coefficients, by block and term."""
        return self._by_block(lambda draws: estimates(by_term(self._spec.design.terms, draws["beta"]), "term"))

    @cached_property
    def block_parameters(self) -> pd.DataFrame:
        """Each block's own parameters."""
        names = self._spec.priors.parameters
        return self._by_block(lambda draws: estimates({name: draws[name] for name in names}, "parameter"))

    @cached_property
    def block_members(self) -> pd.Series:
        """The ids in each block."""
        return pd.Series(self._spec.design.ids[self._members["row"]], pd.Index(self._members["block"]))

    @cached_property
    def expanded(self) -> pd.DataFrame:
        """The means over blocks of CrimeStat's checks and percentiles. `t` and `p` use the blocks' mean sd."""
        table = self._by_block(lambda draws: expanded_table(quantities(self._spec, draws)))
        table = table.groupby(level="quantity", sort=False).mean()
        tests = wald_table(table["mean"].to_numpy(), table["sd"].to_numpy(), table.index)
        return table.assign(t=tests["z"], p=tests["p"])

    def predict(self, new_data: pd.DataFrame | None = None, *, weights: Any = None) -> pd.DataFrame:
        """For each area, or each row of `new_data`: the expected outcome, and the 95% interval of a new outcome.

        No area keeps its own effect. Each may have any of those that the blocks found.
        """
        if self._spec.spatial and self._pool is None:
            warn_of([WITHOUT_SPREAD])
        return super().predict(new_data, weights=weights)

    @property
    def _areas(self) -> AreaDraws:
        areas = super()._areas
        return areas if self._pool is None else PooledDraws(**vars(areas), pool=self._pool)

    def _centre(self, areas: AreaDraws) -> AreaDraws:
        centre = super()._centre(areas)
        if self._pool is None:
            return centre
        held = np.full(len(areas.design.y), not self._overshoots)
        return replace(centre, beta=centre.beta.repeat(len(self._pool), 0), held=held)

    @cached_property
    def _overshoots(self) -> bool:
        """Whether the pool's few largest effects take the expected total far above the observed one."""
        if self._pool is None or not rests_on_tail(self._pool, log=True):
            return False
        design, (beta, _, extra) = self._spec.design.only_observed(), self._estimate
        totals = [design.size @ self._spec.family.rate(design.X @ beta + effect, extra) for effect in self._pool]
        return bool(np.mean(totals) > _MOST_EXCESS * design.y.sum())

    @property
    def _share(self) -> float:
        """The mean block's share of the records."""
        return float(self.blocks["observations"].mean() / self._spec.design.observed.sum())

    def _by_block(self, summarise: Any) -> pd.DataFrame:
        posterior = {str(name): draws.to_numpy() for name, draws in self.idata["posterior"].data_vars.items()}
        tables = {
            label: summarise({name: draws[:, :, k] for name, draws in posterior.items()})
            for k, label in enumerate(self.blocks.index)
        }
        return pd.concat(tables, names=["block"])

    def _combined(self, table: pd.DataFrame) -> pd.DataFrame:
        groups, count = table.groupby(level=1, sort=False), len(self.blocks)
        estimate, unadjusted = groups["estimate"].mean(), groups["se"].mean()
        adjusted, between = unadjusted * np.sqrt(self._share), groups["estimate"].var() / count
        se = np.sqrt(adjusted**2 + between)
        freedom = (count - 1) * se**4 / between**2  # Satterthwaite's
        adjusted_tests = wald_table(estimate, adjusted, estimate.index)
        return wald_table(estimate, se, estimate.index, freedom).assign(
            ess=groups["ess"].min(),
            r_hat=groups["r_hat"].max(),
            mcse=groups["mcse"].mean() / np.sqrt(count),
            unadjusted_se=unadjusted,
            adjusted_se=adjusted,
            adjusted_z=adjusted_tests["z"],
            adjusted_p=adjusted_tests["p"],
        )

    @cached_property
    def _estimate(self) -> tuple[Floats, Floats, float]:
        posterior, name = self.idata["posterior"], next(iter(self._spec.extra_names), None)
        beta = posterior["beta"].to_numpy().reshape(-1, *posterior["beta"].shape[2:])
        means = beta.mean(0)
        within = np.einsum("dbi,dbj->ij", beta - means, beta - means) / beta[..., 0].size
        covariance = self._share * within + np.cov(means.T) / len(means)
        return means.mean(0), covariance, float(posterior[name].median(("chain", "draw")).mean()) if name else 1.0

    def _statistics(self) -> pd.Series:
        return pd.concat([super()._statistics(), self.blocks[["dic"]].mean()])

    def _faults(self) -> list[str]:
        tables = pd.concat([self.block_coefficients, self.block_parameters]).groupby(level="block")
        faults = {label: found for label, table in tables if (found := mixing_faults(table.droplevel("block")))}
        cut_short = [interruption(counted(len(self.blocks), "finished block"))] if self._interrupted else []
        if not faults:
            return cut_short
        first = next(iter(faults))
        failed = f"{counted(len(faults), 'block')} fell short ({first_few(faults)})."
        return [*cut_short, failed, f"In block {first}:", *faults[first], "Try longer chains, or a larger block_size."]

    def _report(self, full: bool = False) -> Report:
        return block_report(self, self._run, full)

    def _record(self) -> Record:
        record = super()._record().with_fields(run=asdict(self._run))
        record = record.with_tables(blocks=self.blocks, members=self._members)
        return record if self._pool is None else record.with_arrays(effect_pool=self._pool)

    @classmethod
    def _from_record(cls, spec: Specification, record: Record) -> "BlockFit":
        assert record.idata is not None
        tables, run = record.tables, BlockRun(**record.fields["run"])
        return cls(spec, record.idata, tables["blocks"], tables["members"], run, record.arrays.get("effect_pool"))
