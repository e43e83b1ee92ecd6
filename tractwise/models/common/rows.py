"""From the user's tables to the rows that a model keeps, each with its label and its place on the map."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Integers
from tractwise.data import limits
from tractwise.data.area_table import area_rows, conformed_beside, joined
from tractwise.data.column_names import find_column, with_names
from tractwise.data.design import Suppressed
from tractwise.data.files.areas import read_areas
from tractwise.data.formulas.coding import usable_rows
from tractwise.data.formulas.effect_terms import EFFECTS
from tractwise.data.formulas.exposure import offset_column, with_offset
from tractwise.data.formulas.formula import Formula
from tractwise.data.formulas.rewriting import as_meant
from tractwise.data.ids import checked_table, require_column
from tractwise.data.matching import unified
from tractwise.data.periods.calendar import Calendar
from tractwise.data.periods.long_rows import check_cells, dated, with_time
from tractwise.data.periods.series import Series, with_rows
from tractwise.data.plain_tables import without_shapes
from tractwise.data.strata import (
    areas_of,
    checked_strata,
    distinct_codes,
    row_ids,
    stratum_codes,
    with_columns,
    with_index_column,
    with_named_levels,
)
from tractwise.data.strata_checks import absent_rows, check_no_total_strata
from tractwise.data.suppression import checked_range, unmarked
from tractwise.data.totals import check_no_totals
from tractwise.errors import InputError, counted, first_few
from tractwise.models.common.area_map import AreaMap, Link, by_area, check_order, linked, with_areas
from tractwise.models.common.cautions import blank_values, dropped
from tractwise.weights.align import place_columns
from tractwise.weights.distance import Distance
from tractwise.weights.neighbours import Neighbours

_LAG = ("spatial_lag",)
FUNCTIONS = (*_LAG, *EFFECTS, "season")


@dataclass(frozen=True)
class Rows:
    text: str
    formula: Formula
    id_column: str | None
    size: str | None
    exposed: bool  # whether the size is an exposure
    strata: tuple[str, ...]  # with any period first
    table: pd.DataFrame
    labels: pd.Index
    places: Integers
    suppressed: Suppressed | None
    area_map: AreaMap | None
    listed: Integers | None  # each area's row in the user's table of areas
    notes: list[str]
    read_as: list[str]  # the notes on the formula
    calendar: Calendar | None
    given: int  # how many of the rows are the user's. The absent ones follow.


def size_column(table: pd.DataFrame, sizes: Mapping[str, Any]) -> str | None:
    """The column that exposure= or trials= names, if either does."""
    given = {option: column for option, column in sizes.items() if column is not None}
    if len(given) > 1:
        raise InputError("Pass exposure= for counts or trials= for proportions, not both.")
    for option, column in given.items():
        require_column(table, column, option)
    return next(iter(given.values()), None)


def read_rows(
    text: str,
    data: Any,
    ids: str | None,
    weights: Any,
    sizes: Mapping[str, Any],
    areas: Any,
    strata: Any,
    suppressed: Any,
    plain: bool,
    time: Any,
) -> Rows:
    """The arguments are those of `read_inputs`."""
    table, strata, functions = checked_table(data), checked_strata(strata, ids), _LAG if plain else FUNCTIONS
    strata, calendar = with_time(time, ids, strata), None
    limits.check_areas(len(table))
    if strata or areas is not None:
        ids = _id_column(table, ids, "time" if time else "strata" if strata else "areas")
        table, areas = with_columns(table, [ids, *strata]), read_areas(areas, ids)
    (text, read_as), exposed = (
        as_meant(text, [table, areas], functions),
        "exposure" in sizes and not sizes.get("trials"),
    )
    text, size = with_offset(text, size_column(_holder(table, areas, sizes), sizes), functions, exposed)
    formula = Formula(text, None, functions)
    table, hidden, notes = _without_marks(with_index_column(table, formula.groups), formula, suppressed)
    places = place_columns(weights, table if areas is None else areas) if isinstance(weights, Distance) else []
    names, numbers = [ids, *strata, *formula.columns], [*formula.quantities, size, *places]
    table, told = conformed_beside(table, areas, names, numbers)
    notes = told + notes
    table = with_named_levels(table, strata[time is not None :])
    if time is not None:
        table, calendar = dated(table, time)
        notes += calendar.notes
    if strata and ids in table.columns and set(strata) <= set(table.columns):
        cells = pd.Series(stratum_codes(table, strata), table.index)
        table[ids], merged = unified(
            require_column(table, ids, "ids"), cells, f"In some {'periods' if time else 'strata'} the data set"
        )
        notes += merged
    if calendar and len(strata) == 1:
        check_cells(table, ids, calendar)
    labels, area_map, listed = row_ids(table, ids, strata, advise=not plain), None, None
    on_map = distinct_codes(areas_of(labels)) if strata else np.arange(len(table))
    if strata or areas is not None:
        area_map = by_area(table, labels, places)
        table = without_shapes(table)
    if area_map and areas is not None:
        areas, told = conformed_beside(with_names(areas, [ids]), table, names, numbers)
        own, respelt = area_rows(areas, area_map.ids)
        before, table = table.columns, joined(table, areas, own[on_map], {*formula.columns, size} - {ids})
        area_map, listed = with_areas(area_map, areas, own, table.columns.difference(before))
        notes += [*told, *respelt]
    formula = Formula(text, table, functions)
    table = table.assign(**offset_column(formula, table, labels))
    rows = Rows(
        text,
        formula,
        ids,
        size,
        exposed,
        strata,
        table,
        labels,
        on_map,
        hidden,
        area_map,
        listed,
        notes,
        read_as,
        calendar,
        len(table),
    )
    rows = replace(rows, notes=notes + _notes_on_counts(rows))
    return _with_absent(rows, calendar) if calendar else rows


def placed(rows: Rows, weights: Any, link: Link, missing: str) -> tuple[Rows, Neighbours | None]:
    """The rows that are kept, and their areas' neighbours. An area that loses every row stays only if it is listed."""
    areas = rows.area_map or AreaMap(rows.labels, rows.table)
    neighbours = None if weights is None else linked(link, weights, areas, rows.listed)
    if neighbours and rows.strata and rows.listed is None:
        check_order(
            weights, neighbours, rows.places[: rows.given], stratum_codes(rows.table[: rows.given], rows.strata)
        )
    notes = [*rows.notes, *(neighbours.notes if neighbours else ())]
    keep = usable_rows(rows.table, rows.labels, rows.formula.covariates, rows.size, missing)
    if not keep.all():
        notes.append(dropped(rows.labels[~keep], "row"))
        places, order = pd.factorize(rows.places[keep])
        if rows.listed is not None:
            order = np.append(order, np.setdiff1d(np.arange(len(areas.ids)), order))
        elif rows.strata and len(lost := areas.ids.delete(order)):
            notes.append(f"That leaves no row for {counted(len(lost), 'area')}, now off the map: {first_few(lost)}.")
        areas, neighbours = areas.taken(order), neighbours and neighbours.subset(order)
        hidden = rows.suppressed and rows.suppressed._replace(rows=rows.suppressed.rows[keep])
        rows = replace(rows, table=rows.table[keep], labels=rows.labels[keep], places=places, suppressed=hidden)
        rows = replace(rows, given=int(keep[: rows.given].sum()))
    if len(empty := areas.ids[rows.places.max() + 1 :]):
        notes.append(f"On the map but without rows: {counted(len(empty), 'area')} ({first_few(empty)}).")
    return replace(rows, notes=notes, area_map=rows.area_map and areas), neighbours


def _with_absent(rows: Rows, calendar: Calendar) -> Rows:
    formula, ids = rows.formula, str(rows.id_column)
    series = Series(rows.table, ids, calendar, rows.strata[1:])
    needed = list(dict.fromkeys([*formula.covariates, *formula.offset_columns, *filter(None, [rows.size])]))
    absent, notes = series.absent(formula.outcome_columns[0], [name for name in needed if name != formula.outcome])
    if absent.empty:
        return replace(rows, notes=rows.notes + notes)
    table, hidden = with_rows(rows.table, absent), rows.suppressed
    labels = row_ids(table, ids, rows.strata)
    hidden = hidden and hidden._replace(rows=np.append(hidden.rows, np.zeros(len(absent), bool)))
    places = distinct_codes(areas_of(labels))
    return replace(rows, table=table, labels=labels, places=places, suppressed=hidden, notes=rows.notes + notes)


def _id_column(table: pd.DataFrame, ids: str | None, option: str) -> str | None:
    """An index can stand for the ids, unless it only numbers the rows."""
    index = table.index
    if ids is None and index.name is None and (index.nlevels > 1 or index.dtype.kind in "iu"):
        raise InputError(f"{option}= needs to know each row's area. Name the column of ids with ids=.")
    return index.name if ids is None else ids


def _holder(table: pd.DataFrame, areas: pd.DataFrame | None, sizes: Mapping[str, Any]) -> pd.DataFrame:
    """The table that has the column of sizes."""
    names = [name for name in sizes.values() if isinstance(name, str)]
    return areas if areas is not None and any(find_column(areas, name) is not None for name in names) else table


def _without_marks(
    table: pd.DataFrame, formula: Formula, suppressed: Any
) -> tuple[pd.DataFrame, Suppressed | None, list[str]]:
    if suppressed is None:
        return table, None, []
    (low, high), name = checked_range(suppressed), formula.outcome_columns[0]
    if formula.outcome != name:
        raise InputError(f"suppressed= is a range of counts, so the outcome must be a column, not {formula.outcome}.")
    if name in formula.covariates:
        raise InputError(f"{name} has suppressed counts, so it cannot be among the terms too. Remove that term.")
    own = str(require_column(table, name, "The formula").name)
    counts, hidden, notes = unmarked(table, own, low, high)
    return table.assign(**{own: counts.array}), hidden, notes


def _notes_on_counts(rows: Rows) -> list[str]:
    """Refuse totals, and tell of counts that are blank or absent."""
    table, outcome = rows.table, rows.formula.outcome_columns[0]
    sizes = [outcome, rows.size]
    if rows.strata:
        notes = check_no_total_strata(table, sizes, rows.labels, rows.places)
        notes += [] if rows.calendar else absent_rows(table, outcome, rows.labels, rows.places)
    else:
        notes = check_no_totals(table, sizes, rows.labels)
    explained = table.drop(columns=outcome) if rows.suppressed else table
    return notes + blank_values(explained, outcome, rows.formula.quantities, rows.size)
