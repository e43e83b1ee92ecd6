"""A panel's checked data, and its place in a saved fit."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.categories import recovered
from tractwise.data.coding import read_outcome, read_sizes
from tractwise.data.columns import check_no_total, refuse
from tractwise.data.design import Design, check_identified
from tractwise.data.grid import Grid
from tractwise.data.ids import keys, storable
from tractwise.data.panel_formula import PanelFormula
from tractwise.data.periods import read_calendar
from tractwise.errors import InputError
from tractwise.inference.panel.counts import Counts
from tractwise.models.cautions import all_at_bound, dominant_outcome, dropped, separating_terms, unfitted
from tractwise.models.families import FAMILIES
from tractwise.models.panel.covariates import Covariates
from tractwise.results.storage import Record
from tractwise.weights.neighbours import Neighbours

INITIAL = ("conditional", "unconditional")


@dataclass(frozen=True)
class Options:
    formula: str
    ids: str
    time: str
    exposure: str | None
    missing: str
    initial: str


@dataclass(frozen=True, eq=False)
class PanelInputs:
    options: Options
    grid: Grid
    neighbours: Neighbours
    areas: pd.DataFrame | None
    y: Floats  # by period and area, NaN where it is missing
    size: Floats
    X: Floats  # for the modelled periods, which are the last ones
    terms: tuple[str, ...]
    notes: tuple[str, ...]
    separated: bool  # whether some coefficient has no finite maximum

    @property
    def first(self) -> int:
        """The first modelled period."""
        return len(self.y) - len(self.X)

    @property
    def observed(self) -> Floats:
        """`y`, with NaN too where there is no exposure."""
        return np.where(self.size > 0, self.y, np.nan)

    @property
    def unconditional(self) -> bool:
        return self.options.initial == "unconditional"

    @cached_property
    def covariates(self) -> Covariates:
        formula = PanelFormula(self.options.formula, self.grid.table)
        return Covariates(formula, self.grid, self.neighbours, self.first, self.options.exposure, self.X)

    @cached_property
    def counts(self) -> Counts:
        before = None if self.unconditional else self._given_state()
        rank = keys(self.grid.ids).argsort().argsort()
        modelled = self.y[self.first :], np.nan_to_num(self.size[self.first :])
        return Counts.of(*modelled, self.X, self.neighbours.standardised, before, rank)

    @cached_property
    def coordinates(self) -> dict[str, list[Any]]:
        """Labels for ArviZ."""
        axes = {"period": self.grid.calendar.labels[self.first :], "area": self.grid.ids}
        labels = {name: storable(own).tolist() for name, own in axes.items()}
        seen = self.counts.size.ravel() > 0
        cells = {} if seen.all() else {"observed_cell": self.grid.cells[-len(seen) :][seen].tolist()}
        return {"term": list(self.terms), **labels, **cells}

    @property
    def outcome_dimensions(self) -> tuple[str, ...]:
        return ("period", "area") if self.counts.size.all() else ("observed_cell",)

    def _given_state(self) -> Floats:
        """log(max(y, 0.5) / exposure); where that is unknown, the area's mean rate stands in, or else the panel's."""
        seen = ~np.isnan(self.y) & (self.size > 0)
        y, size = np.where(seen, self.y, 0), np.where(seen, self.size, 0)
        state = np.full(y.shape[1], np.log(max(y.sum(), 0.5) / size.sum()))
        for events, exposure in ((y.sum(0), size.sum(0)), (y[self.first - 1], size[self.first - 1])):
            state[exposure > 0] = np.log(np.maximum(events, 0.5)[exposure > 0] / exposure[exposure > 0])
        return state

    def until(self, periods: int) -> "PanelInputs":
        """What would have been built from the first so many periods alone."""
        grid = self.grid.subset(periods, np.ones(len(self.grid.ids), bool))
        options = replace(self.options, missing=self.options.missing.replace("drop", "raise"))
        return assemble(options, grid, self.neighbours, self.areas, [])

    def to_record(self) -> Record:
        arrays = {"y": self.y, "size": self.size, "X": self.X, "given": self.grid.given}
        tables = {"data": self.grid.table} | ({} if self.areas is None else {"areas": self.areas})
        fields = {
            "options": asdict(self.options),
            "terms": self.terms,
            "notes": self.notes,
            "separated": self.separated,
        }
        return Record(fields, arrays, tables).with_neighbours(self.neighbours)

    @classmethod
    def from_record(cls, record: Record) -> "PanelInputs":
        """The design is read as it was saved, so no formula is evaluated."""
        options, arrays, table = Options(**record.fields["options"]), record.arrays, record.tables["data"]
        ids = pd.Index(table[options.ids].iloc[: arrays["y"].shape[1]])
        grid = Grid(recovered(table, record.fields["terms"]), ids, read_calendar(table[options.time]), arrays["given"])
        neighbours = record.neighbours(len(ids))
        terms, notes = tuple(record.fields["terms"]), tuple(record.fields["notes"])
        cells = arrays["y"], arrays["size"], arrays["X"]
        # The field is optional: a file without it says the same in a note.
        separated = record.fields.get("separated", any(note.startswith("There is separation") for note in notes))
        return cls(options, grid, neighbours, record.tables.get("areas"), *cells, terms, notes, separated)


def assemble(options: Options, grid: Grid, neighbours: Neighbours, areas: Any, notes: list[str]) -> PanelInputs:
    formula, exposure = PanelFormula(options.formula, grid.table), options.exposure
    first = max(formula.longest_lag, int(options.initial == "conditional"))
    if len(grid.calendar) < first + 2:
        raise InputError(
            f"The data have too few periods: {len(grid.calendar)}, and this model needs at least {first + 2}. "
            "Add periods, use shorter lags, or fit one period with tw.Regression."
        )
    covariates = Covariates(formula, grid, neighbours, first, exposure)
    if options.missing == "drop" and (incomplete := covariates.incomplete_areas()).any():
        if incomplete.all():
            raise InputError("Every area lacks a covariate in some period, so none is left. Try missing='indicator'.")
        notes.append(dropped(grid.ids[incomplete], "area"))
        kept = grid.subset(len(grid.calendar), ~incomplete), neighbours.subset(~incomplete)
        return assemble(options, *kept, areas if areas is None else areas[~incomplete], notes)
    if options.missing == "raise":
        covariates.refuse_blanks()
    y, size = _outcome(formula, grid, exposure)
    every = Design(grid.cells, formula.outcome, y, size, np.zeros((len(y), 0)), ())
    FAMILIES["poisson"].check(every, exposure)
    (X, terms), skipped = covariates.design, first * len(grid.ids)
    modelled = Design(
        grid.cells[skipped:], formula.outcome, y[skipped:], size[skipped:], X.reshape(-1, len(terms)), terms
    )
    check_identified(modelled)
    notes += unfitted(modelled.ids[~modelled.observed], "cell", "no count or no exposure")
    side = FAMILIES["poisson"].sides(modelled.y, modelled.size)
    separation = separating_terms(modelled, side, "cell")
    notes += dominant_outcome(every) + all_at_bound(modelled, side, "cell") + separation
    cells = y.reshape(grid.shape), size.reshape(grid.shape), X
    return PanelInputs(options, grid, neighbours, areas, *cells, terms, tuple(notes), bool(separation))


def _outcome(formula: PanelFormula, grid: Grid, exposure: str | None) -> tuple[Floats, Floats]:
    y = read_outcome(formula, grid.table, grid.cells, {})
    check_no_total(np.nansum(y.reshape(grid.shape), axis=0), grid.ids)
    size = read_sizes(grid.table, exposure, grid.cells, allow_blank=True)
    way_out = "Fill them in, leave those counts blank, or pass missing='drop'."
    refuse(~np.isnan(y) & np.isnan(size), grid.cells, f"Column {exposure!r} is missing", way_out)
    return y, size
