"""A panel's checked data, and its place in a saved fit."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.data.area_names import area_names, names_column
from tractwise.data.categories import recovered
from tractwise.data.columns import refuse
from tractwise.data.formulas.panel_formula import PanelFormula
from tractwise.data.ids import keys, require_column, storable
from tractwise.data.periods.calendar import read_calendar
from tractwise.data.periods.grid import Grid
from tractwise.inference.eis.counts import Counts
from tractwise.models.families import FAMILIES, Family
from tractwise.models.panel.spec.covariates import Covariates
from tractwise.models.panel.spec.priors import Priors, checked_priors
from tractwise.storage.saved_file import Record
from tractwise.weights.neighbours import Neighbours

INITIAL = ("stationary", "conditional", "unconditional")
PANEL_FAMILIES = {
    "poisson": "Poisson({mean})",
    "poisson_gamma": "NegativeBinomial(mean mu = {mean}, variance mu + mu^2 / psi)",
}
_FALLBACK = "so there is no stationary start. The conditional start is used instead."


@dataclass(frozen=True)
class Options:
    formula: str
    ids: str
    time: str
    exposure: str | None
    missing: str
    initial: str
    period_effects: bool = False
    # A saved fit that lacks this field keeps the rules that it was made under: an island has a row of zeros in W,
    # the priors are on the scale of one period, and random numbers follow the order of the ids.
    revised: bool = False
    names: str | None = None
    family: str = "poisson"
    priors: dict[str, Any] = field(default_factory=dict)  # as `checked_priors` gives them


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
    lasting_notes: tuple[str, ...] = ()  # those of the notes that an update does not make anew
    left_out: tuple[str, ...] = ()  # the ids of the areas that missing="drop" took out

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

    @property
    def stationary(self) -> bool:
        return self.options.initial == "stationary"

    @property
    def parameters(self) -> tuple[str, ...]:
        """Their names, in the order of a fit's table."""
        own = ("sigma_period",) * self.options.period_effects + ("mu_xi", "sigma_xi") * self.unconditional
        return ("kappa", "rho", "sigma_tau", "sigma_e", *own, *self.extra_names)

    @property
    def family(self) -> Family:
        return FAMILIES[self.options.family]

    @property
    def extra_names(self) -> tuple[str, ...]:
        """The family's own parameters. EIS is for the family that has none."""
        return tuple(unknown.name for unknown in self.family.unknowns(1.0))

    @cached_property
    def W(self) -> sp.csr_array:
        """Were an island's row zero, it alone would lack rho W lambda, whose size depends on the exposure's unit."""
        alone = sp.diags_array(1.0 * self.neighbours.islands * self.options.revised)
        return sp.csr_array(self.neighbours.standardised + alone)

    @cached_property
    def priors(self) -> Priors:
        return Priors.of(self.counts, self.terms, self.options.priors, self.options.revised)

    def conditional(self, reason: str) -> "PanelInputs":
        """The same panel from the conditional start, which a process that is not stationary can have."""
        note = f"{reason}, {_FALLBACK}"
        return replace(self, options=replace(self.options, initial="conditional"), notes=(*self.notes, note))

    @property
    def fell_back(self) -> bool:
        """Whether the stationary start was asked for, and could not be had."""
        return any(note.endswith(_FALLBACK) for note in self.notes)

    @cached_property
    def covariates(self) -> Covariates:
        formula = PanelFormula(self.options.formula, self.grid.table)
        return Covariates(formula, self.grid, self.neighbours, self.first, self.options.exposure, self.X)

    @cached_property
    def counts(self) -> Counts:
        start = self._given_state() if self.options.initial == "conditional" else self.options.initial
        # Random numbers go to the areas by their counts, so that neither the rows' order nor the ids' names matter.
        by_id, first = keys(self.grid.ids).argsort().argsort(), self.first - self.stationary
        rank = np.lexsort([by_id, *np.nan_to_num(self.y[::-1], nan=-1)]).argsort() if self.options.revised else by_id
        cells = self.y[first:], np.nan_to_num(self.size[first:])
        return Counts.of(*cells, self.X, self.W, start, rank, self.options.period_effects)

    @property
    def starts(self) -> list[Counts]:
        """The counts under this start and, for the stationary one, under the start to fall back on."""
        return [self.counts, self.conditional("").counts] if self.stationary else [self.counts]

    @cached_property
    def outcomes(self) -> dict[str, tuple[Floats, tuple[str, ...]]]:
        """The graph's observed variables, with their dimensions. `y_start` is the stationary start's own period."""
        y, start = self.observed[self.first :], self.observed[self.first - 1]
        found = {"y": (y[~np.isnan(y)], ("observed_cell",)) if np.isnan(y).any() else (y, ("period", "area"))}
        if self.stationary and not np.isnan(start).all():
            found["y_start"] = start[~np.isnan(start)], ("start_area",)
        return {name: (counts.astype(np.int64), dimensions) for name, (counts, dimensions) in found.items()}

    @cached_property
    def coordinates(self) -> dict[str, list[Any]]:
        """Labels for ArviZ."""
        axes = {"period": self.grid.calendar.labels[self.first :], "area": self.grid.ids}
        if "y_start" in self.outcomes:
            axes["start_area"] = self.grid.ids[~np.isnan(self.observed[self.first - 1])]
        labels = {name: storable(own).tolist() for name, own in axes.items()}
        seen = ~np.isnan(self.observed[self.first :].ravel())
        cells = {} if seen.all() else {"observed_cell": self.grid.cells[-len(seen) :][seen].tolist()}
        return {"term": list(self.terms), **labels, **cells}

    @property
    def area_names(self) -> pd.Series | None:
        """By id, if the model has names."""
        name = self.options.names
        return None if name is None else area_names(self.grid.table[name], self.grid.ids, self._places)

    def named(self, names: Any) -> "PanelInputs":
        """With the column that `names=` gives, of the data or of the table of areas."""
        column, notes = names_column(self.grid.table, names, self.grid.ids, self._places)
        return replace(self, options=replace(self.options, names=column), notes=(*self.notes, *notes))

    def with_priors(self, priors: Any) -> "PanelInputs":
        return replace(self, options=replace(self.options, priors=checked_priors(priors, self.parameters, self.terms)))

    @property
    def _places(self) -> Integers:
        return np.arange(len(self.grid.table)) % len(self.grid.ids)

    def area_column(self, name: str) -> pd.Series:
        """A column that has one value for each area, by id."""
        values = require_column(self.grid.table, name, "by").groupby(self._places)
        way_out = "A total needs groups that keep their areas."
        refuse((values.nunique() > 1).to_numpy(), self.grid.ids, f"Column {name!r} changes over time", way_out)
        return values.first().set_axis(self.grid.ids)

    def _given_state(self) -> Floats:
        """log(max(y, 0.5) / exposure); where that is unknown, the area's mean rate stands in, or else the panel's."""
        seen = ~np.isnan(self.y) & (self.size > 0)
        y, size = np.where(seen, self.y, 0), np.where(seen, self.size, 0)
        state = np.full(y.shape[1], np.log(max(y.sum(), 0.5) / size.sum()))
        for events, exposure in ((y.sum(0), size.sum(0)), (y[self.first - 1], size[self.first - 1])):
            state[exposure > 0] = np.log(np.maximum(events, 0.5)[exposure > 0] / exposure[exposure > 0])
        return state

    def to_record(self) -> Record:
        arrays = {"y": self.y, "size": self.size, "X": self.X, "given": self.grid.given}
        tables = {"data": self.grid.table} | ({} if self.areas is None else {"areas": self.areas})
        fields = {
            "options": asdict(self.options),
            "terms": self.terms,
            "notes": self.notes,
            "separated": self.separated,
            "lasting_notes": self.lasting_notes,
            "left_out": self.left_out,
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
        lasting, left_out = (tuple(record.fields.get(name, ())) for name in ("lasting_notes", "left_out"))
        areas = record.tables.get("areas")
        return cls(options, grid, neighbours, areas, *cells, terms, notes, separated, lasting, left_out)
