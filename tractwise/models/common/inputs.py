"""The checked data of a model with a row for each area or stratum, and its place in a saved fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Integers
from tractwise.data.area_names import area_names, names_column
from tractwise.data.categories import recovered
from tractwise.data.columns import lookalike_categories
from tractwise.data.design import Design
from tractwise.data.formulas.coding import MISSING_RULES, build_design
from tractwise.data.formulas.effect_values import check_effects
from tractwise.data.formulas.exposure import is_called_expected, logged_already
from tractwise.data.formulas.formula import Formula
from tractwise.data.ids import area_ids, require_column
from tractwise.data.periods.calendar import Calendar, read_calendar
from tractwise.data.strata import adjusted_for, determines, distinct_codes, row_ids
from tractwise.data.suppression import check_suppressed
from tractwise.errors import InputError, check_option, counted, first_few, warn_of
from tractwise.models.common.area_map import AreaMap, Link
from tractwise.models.common.cautions import logs_at_islands, unfitted
from tractwise.models.common.rows import FUNCTIONS, placed, read_rows, size_column
from tractwise.models.common.saved_design import saved_design, with_design
from tractwise.models.common.spatial_lags import Surroundings, formula_functions, surroundings
from tractwise.storage.saved_file import Record
from tractwise.weights.align import align, rule_behind
from tractwise.weights.distance import Distance, rule_to_json
from tractwise.weights.neighbours import Neighbours

__all__ = ["Inputs", "formula_functions", "input_facts", "read_inputs", "size_column"]

_OPTIONS = ("formula", "id_column", "size_column", "missing")
_OF_ROWS = ("suppressed", "on_map", "in_time", "absent")  # what a design holds that no formula changes


@dataclass(frozen=True)
class Inputs:
    formula: str
    id_column: str | None
    size_column: str | None
    missing: str
    table: pd.DataFrame  # the rows that were kept
    design: Design
    neighbours: Neighbours | None
    notes: tuple[str, ...]
    rule: Distance | str | None = None  # that made the weights from the table
    strata: tuple[str, ...] = ()
    area_map: AreaMap | None = None  # with strata or a table of areas
    names_column: str | None = None
    calendar: Calendar | None = None

    @property
    def row_keys(self) -> tuple[str, ...]:
        """The columns that tell an area's rows apart: any period, and then any strata."""
        return (self.calendar.name, *self.strata) if self.calendar else self.strata

    @property
    def periods(self) -> pd.Index:
        """In the calendar's order, if the rows have any."""
        return self.calendar.labels if self.calendar else pd.Index([])

    @property
    def areas(self) -> pd.Index:
        """The ids of the map's areas, in the order of `neighbours`."""
        return self.area_map.ids if self.area_map else self.design.ids

    @property
    def area_table(self) -> pd.DataFrame:
        """A row for each of those, with its outline or coordinates."""
        return self.area_map.table if self.area_map else self.table

    @property
    def area_names(self) -> pd.Series | None:
        """By the ids of `areas`, if the model has names."""
        if (name := self.names_column) is None:
            return None
        if name in self.area_table:
            return area_names(self.area_table[name], self.areas, np.arange(len(self.areas)))
        return area_names(self.table[name], self.areas, self.design.places)

    def named(self, names: Any) -> "Inputs":
        """With the column that `names=` gives, of the data or of the table of areas."""
        column, notes = names_column(self.table, names, self.areas, self.design.places)
        return replace(self, names_column=column, notes=(*self.notes, *notes))

    def parsed(self) -> Formula:
        return Formula(self.formula, self.table, FUNCTIONS)

    @cached_property
    def is_lagged(self) -> bool:
        """Whether a row's terms depend on its neighbours."""
        return "spatial_lag" in self.parsed().called

    @cached_property
    def shared_strata(self) -> list[str]:
        """Without any that only name an area's parts, and so cannot be compared between areas."""
        return [name for name in self.strata if not determines(distinct_codes(self.table[name]), self.design.places)]

    @cached_property
    def adjusted_strata(self) -> list[str]:
        """Those that the formula or an exposure of expected counts allows for. Risks are standardised by them."""
        if not self.shared_strata or is_called_expected(self.size_column):
            return self.shared_strata
        try:
            formula = self.parsed()
        except InputError:  # a saved fit opens whatever its formula is
            return self.shared_strata
        columns = [str(require_column(self.table, name, "The formula").name) for name in formula.covariates]
        return adjusted_for(self.table, self.shared_strata, columns)

    def surroundings(self, formula: Formula) -> Surroundings:
        """The rows on which a formula is evaluated."""
        return surroundings(formula, self.table, self.design.ids, self.design.places, self.row_keys, self.area_map)

    def with_formula(self, text: str) -> "Inputs":
        """Another formula on the same rows."""
        changed, before = replace(self, formula=text), self.design
        around = self.surroundings(formula := changed.parsed())
        functions = around.functions(self.neighbours, self.calendar)
        design = build_design(formula, self.table, before.ids, self.size_column, functions, around[:2])
        return replace(changed, design=replace(design, **{name: getattr(before, name) for name in _OF_ROWS}))

    def subset(self, keep: Flags) -> "Inputs":
        """Some of the rows and only their areas, with their terms as they were computed on all of them."""
        design, stays = self.design.subset(keep), np.zeros(len(self.areas), bool)
        stays[self.design.places[keep]] = True
        on_map: Integers | None = (stays.cumsum() - 1)[design.places] if self.row_keys else None
        return replace(
            self,
            table=self.table[keep],
            design=replace(design, on_map=on_map),
            neighbours=self.neighbours and self.neighbours.subset(stays),
            area_map=self.area_map and self.area_map.taken(stays),
        )

    def hiding(self, hidden: Flags) -> "Inputs":
        """With these outcomes blank, and not even known to be suppressed. Their areas stay on the map."""
        design = self.design
        suppressed = design.suppressed and design.suppressed._replace(rows=design.suppressed.rows & ~hidden)
        return replace(self, design=replace(design, y=np.where(hidden, np.nan, design.y), suppressed=suppressed))

    def to_record(self) -> Record:
        fields = {name: getattr(self, name) for name in (*_OPTIONS, "notes", "names_column")}
        fields["rule"] = rule_to_json(self.rule) if isinstance(self.rule, Distance) else self.rule
        record = with_design(Record(fields, {}, {"data": self.table}), self.design, self.area_map is not None)
        if self.area_map:
            record = record.with_fields(strata=self.row_keys, joined=self.area_map.joined)
            record = record.with_tables(areas=self.area_table).with_arrays(on_map=self.design.places)
        if self.calendar:
            record = record.with_tables(periods=self.periods.to_frame(index=False))
        if self.neighbours is None or isinstance(self.rule, Distance):
            return record
        return record.with_neighbours(self.neighbours)

    @classmethod
    def from_record(cls, record: Record) -> "Inputs":
        """The design is read as it was saved, so no formula is evaluated."""
        fields, table = record.fields, recovered(record.tables["data"], record.fields["terms"])
        strata, area_map = tuple(fields.get("strata", ())), None
        design = saved_design(record, row_ids(table, fields["id_column"], strata))
        if (areas := record.tables.get("areas")) is not None:
            area_map = AreaMap(area_ids(areas, fields["id_column"]), areas, tuple(fields["joined"]))
            design = replace(design, on_map=record.arrays["on_map"] if strata or len(areas) > len(table) else None)
        rule = Distance(**fields["rule"]) if isinstance(fields.get("rule"), dict) else fields.get("rule")
        formula, ids, size, missing = (fields[name] for name in _OPTIONS)
        inputs = cls(formula, ids, size, missing, table, design, None, tuple(fields["notes"]), rule, strata, area_map)
        inputs = replace(inputs, names_column=fields.get("names_column"))
        if (periods := record.tables.get("periods")) is not None:
            calendar = read_calendar(periods[strata[0]])
            design = replace(design, in_time=calendar.positions(table[calendar.name]))
            inputs = replace(inputs, design=design, calendar=calendar, strata=strata[1:])
        if "link_weight" in record.arrays:
            return replace(inputs, neighbours=record.neighbours(len(inputs.areas)))
        if isinstance(rule, Distance):
            return replace(inputs, neighbours=align(rule, inputs.areas, inputs.area_table))
        return inputs


def read_inputs(
    text: str,
    data: Any,
    ids: str | None,
    weights: Any,
    sizes: Mapping[str, Any],
    missing: str,
    link: Link = align,
    *,
    areas: Any = None,
    strata: Any = None,
    suppressed: Any = None,
    plain: bool = False,
    time: Any = None,
) -> Inputs:
    """The way in for `tw.Regression`, `tw.GCE` and `tw.diagnose`. `link` joins the weights to the areas.

    The formula may have an offset if "exposure" is among the `sizes`. A `plain` model has no effects and no strata.
    """
    check_option("missing", missing, MISSING_RULES)
    rows = read_rows(text, data, ids, weights, sizes, areas, strata, suppressed, plain, time)
    if weights is None and (slopes := [own.text for own in rows.formula.effects if own.kind == "varying"]):
        raise InputError(f"{slopes[0]} varies over the map, and needs to know the neighbours. Pass weights=.")
    rows, neighbours = placed(rows, weights, link, missing)
    formula, table, labels, size = rows.formula, rows.table, rows.labels, rows.size
    around = surroundings(formula, table, labels, rows.places, rows.strata, rows.area_map)
    design = build_design(formula, table, labels, size, around.functions(neighbours, rows.calendar), around[:2])
    areas = rows.area_map.ids if rows.area_map else labels
    on_map = rows.places if rows.strata or len(areas) > len(labels) else None
    in_time = rows.calendar.positions(table[rows.calendar.name]) if rows.calendar else None
    absent = np.arange(len(table)) >= rows.given if rows.given < len(table) else None
    design = replace(design, suppressed=rows.suppressed, on_map=on_map, in_time=in_time, absent=absent)
    notes = [*rows.notes, *warn_of(lookalike_categories(table, dict.fromkeys([*formula.covariates, *rows.strata])))]
    notes += check_suppressed(design, size, not rows.exposed) if design.suppressed else []
    check_effects(design)
    notes += rows.read_as + logged_already(table, size if rows.exposed else None, design.y)
    if neighbours and "spatial_lag" in formula.called and neighbours.islands.any():
        notes.append(f"spatial_lag() is 0 for the areas with no neighbour: {first_few(areas[neighbours.islands])}.")
    notes += logs_at_islands(design.terms, neighbours)
    if set(formula.outcome_columns) <= set(formula.covariates):
        notes.append("The outcome is also among the covariates, and is taken there as fixed. The errors are too small.")
    unit, blank = "row" if rows.strata else "area", np.isnan(design.y)
    notes += unfitted(
        labels[blank & ~design.suppressed.rows if design.suppressed else blank], unit, f"no {design.outcome}"
    )
    notes += unfitted(labels[design.size == 0], unit, f"zero {size}")
    rule = rule_behind(weights, neighbours)
    return Inputs(
        rows.text,
        rows.id_column,
        size,
        missing,
        table,
        design,
        neighbours,
        tuple(notes),
        rule,
        rows.strata[bool(rows.calendar) :],
        rows.area_map,
        calendar=rows.calendar,
    )


def input_facts(inputs: Inputs) -> dict[str, str]:
    design = inputs.design

    def fitted(some: int, of: int) -> str:
        return f"{of:,}" + f", {some:,} of them fitted" * (some < of)

    facts = {"Formula": inputs.formula}
    facts["Areas"] = fitted(len(np.unique(design.places[design.informative])), len(inputs.areas))
    if len(periods := inputs.periods):
        facts["Periods"] = f"{len(periods):,}, from {periods[0]} to {periods[-1]}".replace(" 00:00:00", "")
    if inputs.row_keys:
        facts["Rows"] = fitted(int(design.informative.sum()), len(design.y))
    if strata := inputs.strata:
        facts["Strata"] = " by ".join(f"{name} ({inputs.table[name].nunique():,})" for name in strata)
    if hidden := design.suppressed:
        facts["Suppressed"] = f"{counted(int(hidden.rows.sum()), 'count')}, each from {hidden.low} to {hidden.high}"
    return facts | ({"Weights": str(inputs.neighbours)} if inputs.neighbours else {})
