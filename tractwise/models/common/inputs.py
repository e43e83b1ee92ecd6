"""The checked data of a model with one row for each area, and its place in a saved fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats
from tractwise.data import limits
from tractwise.data.categories import recovered
from tractwise.data.column_names import conformed
from tractwise.data.columns import as_floats, holds_numbers, lookalike_categories
from tractwise.data.design import Design
from tractwise.data.formulas.coding import MISSING_RULES, build_design, usable_rows
from tractwise.data.formulas.exposure import logged_already, offset_column, with_offset
from tractwise.data.formulas.formula import Formula, Functions
from tractwise.data.formulas.rewriting import as_meant
from tractwise.data.ids import area_ids, checked_table, require_column
from tractwise.data.totals import check_no_totals
from tractwise.errors import InputError, check_option, first_few, warn_of
from tractwise.models.common.cautions import blank_values, dropped, logs_at_islands, unfitted
from tractwise.storage.saved_file import Record
from tractwise.weights.align import align, place_columns, rule_behind
from tractwise.weights.distance import Distance, rule_to_json
from tractwise.weights.neighbours import Neighbours

_FUNCTIONS = ("spatial_lag",)
_OPTIONS = ("formula", "id_column", "size_column", "missing")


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

    @property
    def areas(self) -> pd.Index:
        """The ids of the map's areas, in the order of `neighbours`."""
        return self.design.ids

    @property
    def area_table(self) -> pd.DataFrame:
        """A row for each of those, with its outline or coordinates."""
        return self.table

    def parsed(self) -> Formula:
        return Formula(self.formula, self.table, _FUNCTIONS)

    @cached_property
    def is_lagged(self) -> bool:
        """Whether a row's terms depend on its neighbours."""
        return "spatial_lag" in self.parsed().called

    def with_formula(self, text: str) -> "Inputs":
        """Another formula on the same rows."""
        changed, functions = replace(self, formula=text), formula_functions(self.neighbours)
        design = build_design(changed.parsed(), self.table, self.design.ids, self.size_column, functions)
        return replace(changed, design=design)

    def subset(self, keep: Flags) -> "Inputs":
        """Some of the rows, with their terms as they were computed on all of them."""
        neighbours = self.neighbours and self.neighbours.subset(keep)
        return replace(self, table=self.table[keep], design=self.design.subset(keep), neighbours=neighbours)

    def hiding(self, hidden: Flags) -> "Inputs":
        """With these outcomes blank. Their areas stay on the map."""
        return replace(self, design=replace(self.design, y=np.where(hidden, np.nan, self.design.y)))

    def to_record(self) -> Record:
        design = self.design
        fields = {name: getattr(self, name) for name in (*_OPTIONS, "notes")}
        arrays = {"y": design.y, "size": design.size, "X": design.X}
        fields["rule"] = rule_to_json(self.rule) if isinstance(self.rule, Distance) else self.rule
        record = Record(fields | {"outcome": design.outcome, "terms": design.terms}, arrays, {"data": self.table})
        if self.neighbours is None or isinstance(self.rule, Distance):
            return record
        return record.with_neighbours(self.neighbours)

    @classmethod
    def from_record(cls, record: Record) -> "Inputs":
        """The design is read as it was saved, so no formula is evaluated."""
        fields, arrays, table = record.fields, record.arrays, recovered(record.tables["data"], record.fields["terms"])
        ids = area_ids(table, fields["id_column"])
        design = Design(ids, fields["outcome"], arrays["y"], arrays["size"], arrays["X"], tuple(fields["terms"]))
        rule = Distance(**fields["rule"]) if isinstance(fields.get("rule"), dict) else fields.get("rule")
        neighbours = align(rule, ids, table) if isinstance(rule, Distance) else None
        if "link_weight" in arrays:
            neighbours = record.neighbours(len(ids))
        options = {name: fields[name] for name in _OPTIONS}
        return cls(
            **options, table=table, design=design, neighbours=neighbours, notes=tuple(fields["notes"]), rule=rule
        )


def formula_functions(neighbours: Neighbours | None) -> Functions:
    def spatial_lag(values: Any) -> Floats:
        if neighbours is None:
            raise InputError("spatial_lag() needs to know the neighbours. Pass weights=.")
        if not holds_numbers(pd.Series(values)):
            raise InputError("spatial_lag() takes numbers. For a category, lag a dummy: spatial_lag(zone == 'a').")
        return neighbours.lag(as_floats(pd.Series(values)))

    return {"spatial_lag": spatial_lag}


def size_column(table: pd.DataFrame, sizes: Mapping[str, Any]) -> str | None:
    """The column that exposure= or trials= names, if either does."""
    given = {option: column for option, column in sizes.items() if column is not None}
    if len(given) > 1:
        raise InputError("Pass exposure= for counts or trials= for proportions, not both.")
    for option, column in given.items():
        require_column(table, column, option)
    return next(iter(given.values()), None)


def read_inputs(
    text: str,
    data: Any,
    ids: str | None,
    weights: Any,
    sizes: Mapping[str, Any],
    missing: str,
    link: Callable[[Any, pd.Index, pd.DataFrame], Neighbours] = align,
) -> Inputs:
    """The way in for `tw.Regression`, `tw.GCE` and `tw.diagnose`. `link` joins the weights to the areas.

    The formula may have an offset if "exposure" is among the `sizes`.
    """
    check_option("missing", missing, MISSING_RULES)
    table = checked_table(data)
    limits.check_areas(len(table))
    (text, read_as), exposed = as_meant(text, [table], _FUNCTIONS), "exposure" in sizes and sizes.get("trials") is None
    text, size = with_offset(text, size_column(table, sizes), _FUNCTIONS, exposed)
    formula = Formula(text, table, _FUNCTIONS)
    places = place_columns(weights, table) if isinstance(weights, Distance) else []
    table, notes = conformed(table, [ids, *formula.columns], [*formula.quantities, size, *places])
    areas = area_ids(table, ids)
    table = table.assign(**offset_column(formula, table, areas))
    notes += check_no_totals(table, [formula.outcome_columns[0], size], areas)
    notes += blank_values(table, formula.outcome_columns[0], formula.quantities, size)
    neighbours = None if weights is None else link(weights, areas, table)
    notes += neighbours.notes if neighbours else ()
    keep = usable_rows(table, areas, formula.covariates, size, missing)
    if not keep.all():
        notes.append(dropped(areas[~keep], "row"))
        table, areas, neighbours = table[keep], areas[keep], neighbours and neighbours.subset(keep)
    design = build_design(formula, table, areas, size, formula_functions(neighbours))
    notes += warn_of(lookalike_categories(table, formula.covariates))
    notes += read_as + logged_already(table, size if exposed else None, design.y)
    if neighbours and "spatial_lag" in formula.called and neighbours.islands.any():
        notes.append(f"spatial_lag() is 0 for the areas with no neighbour: {first_few(areas[neighbours.islands])}.")
    notes += logs_at_islands(design.terms, neighbours)
    if set(formula.outcome_columns) <= set(formula.covariates):
        notes.append("The outcome is also among the covariates, and is taken there as fixed. The errors are too small.")
    notes += unfitted(areas[np.isnan(design.y)], "area", f"no {design.outcome}")
    notes += unfitted(areas[design.size == 0], "area", f"zero {size}")
    return Inputs(text, ids, size, missing, table, design, neighbours, tuple(notes), rule_behind(weights, neighbours))


def input_facts(inputs: Inputs) -> dict[str, str]:
    design = inputs.design
    unfitted = "" if design.observed.all() else f", {design.observed.sum():,} of them fitted"
    facts = {"Formula": inputs.formula, "Areas": f"{len(design.y):,}{unfitted}"}
    return facts | ({"Weights": str(inputs.neighbours)} if inputs.neighbours else {})
