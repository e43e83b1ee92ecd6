"""From the user's long table, table of areas and weights to one grid with its neighbours."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.data.area_table import area_rows, conformed_beside
from tractwise.data.columns import as_floats, lookalike_categories
from tractwise.data.design import Design
from tractwise.data.files.areas import read_areas
from tractwise.data.formulas.coding import MISSING_RULES
from tractwise.data.formulas.exposure import logged_already, offset_column, with_offset
from tractwise.data.formulas.panel_formula import PANEL_FUNCTIONS, PanelFormula
from tractwise.data.formulas.rewriting import as_meant
from tractwise.data.ids import require_column
from tractwise.data.marked_numbers import is_real
from tractwise.data.matching import unified
from tractwise.data.periods.grid import Grid, lay_out, long_table
from tractwise.data.totals import check_no_totals
from tractwise.errors import InputError, check_option, counted, first_few, warn_of
from tractwise.models.common.cautions import blank_values, logs_at_islands
from tractwise.models.families.suitability import unsuited_to_panel
from tractwise.models.panel.spec.assembling import assemble
from tractwise.models.panel.spec.specification import Options, PanelInputs
from tractwise.weights.align import align
from tractwise.weights.decay import check_within
from tractwise.weights.neighbours import Neighbours

_COPIES_OF_WEIGHTS = 4  # that a fit holds, beside the memory that building them takes


def read_panel(options: Options, data: Any, weights: Any, areas: Any) -> PanelInputs:
    """The way in for `tw.Panel`."""
    check_option("missing", options.missing, MISSING_RULES)
    data, areas = long_table(data), read_areas(areas, options.ids)
    text, read_as = as_meant(options.formula, [data, areas], PANEL_FUNCTIONS)
    text, exposure = with_offset(text, options.exposure, PANEL_FUNCTIONS)
    options, ids, time = replace(options, formula=text, exposure=exposure), options.ids, options.time
    table, notes = _prepared(data, areas, text, [ids, time], exposure)
    labels = require_column(table, ids, "ids")
    if ids == time:
        raise InputError(f"ids and time both name the column {ids!r}. A panel needs one of each.")
    table[ids], merged = unified(labels, require_column(table, time, "time"))
    grid, shared = lay_out(table, ids, time), set()
    notes += [*merged, *grid.calendar.notes]
    shapes = table.iloc[np.unique(grid.given % len(grid.ids), return_index=True)[1]]
    order = np.arange(len(grid.ids))
    notes += _totals(grid, shapes, PanelFormula(text, None).outcome_columns[0], exposure)
    if areas is not None:
        areas, told = _prepared(areas, table, text, [ids], exposure)
        rows, respellings = area_rows(areas, grid.ids, "panel")
        notes += [*told, *respellings]
        if len(areas) > len(rows):
            notes.append(f"The table of areas has {counted(len(areas) - len(rows), 'row')} that the panel lacks.")
        areas, order = areas.iloc[rows], np.argsort(rows)
        shared = set(areas.columns) & set(grid.table.columns) - {ids}
        own = [name for name in areas if name not in grid.table and str(areas[name].dtype) != "geometry"]
        by_cell = np.tile(np.arange(len(rows)), grid.shape[0])
        grid = grid.with_columns({name: areas[name].iloc[by_cell].set_axis(grid.table.index) for name in own})
        shapes = areas if hasattr(areas, "crs") or not hasattr(table, "crs") else shapes
    formula = PanelFormula(text, grid.table)
    grid = grid.with_columns(offset_column(formula, grid.table, grid.cells))
    used = [*formula.covariates, *([require_column(grid.table, exposure, "exposure").name] if exposure else [])]
    if outcomes := sorted(shared & set(formula.outcome_columns)):
        notes.append(f"The table of areas has {first_few(outcomes)} too. The outcome is the panel's own.")
    if twice := shared & {*used, *formula.columns} - {*outcomes}:
        raise InputError(f"The panel and the table of areas both have {first_few(sorted(twice))}. Drop one of each.")
    neighbours = _neighbours(weights, grid, shapes, order, areas is not None)
    warn_of(alike := lookalike_categories(grid.table, formula.covariates))
    lasting, grid = [*neighbours.notes, *notes, *alike, *read_as], grid.with_absent_filled(used)
    inputs = assemble(options, grid, neighbours, areas, [*lasting, *blank_notes(grid, formula, exposure)])
    more = logged_already(inputs.grid.table, exposure, inputs.y.ravel()) + logs_at_islands(
        inputs.terms, inputs.neighbours
    )
    y, size = inputs.y.ravel(), inputs.size.ravel()
    more += unsuited_to_panel(
        Design(inputs.grid.cells, formula.outcome, y, size, np.empty((0, 0)), ()), inputs.y.shape[1]
    )
    return replace(inputs, notes=(*inputs.notes, *more), lasting_notes=(*lasting, *more))


def _prepared(
    table: pd.DataFrame, other: Any, text: str, names: list[str], exposure: str | None
) -> tuple[pd.DataFrame, list[str]]:
    formula = PanelFormula(text, None)
    return conformed_beside(table, other, [*names, *formula.columns], [*formula.quantities, exposure])


def _neighbours(weights: Any, grid: Grid, shapes: pd.DataFrame, order: Any, has_areas: bool) -> Neighbours:
    if weights is None:
        raise InputError("A panel needs weights: an edge table, a libpysal Graph, or 'queen' with outlines in areas=.")
    neighbours, back = align(weights, grid.ids[order], shapes.iloc[order]), np.argsort(order)
    if (sp.issparse(weights) or isinstance(weights, np.ndarray) or neighbours.by_row) and not has_areas:
        by_period = grid.given[np.argsort(grid.given // len(grid.ids), kind="stable")]
        if (np.diff(by_period) < 0).any():
            raise InputError(
                "The areas come in a different order in different periods, so weights with no ids cannot be matched "
                "to them. Pass areas= in the weights' order, or weights that carry ids."
            )
    if neighbours.decay:
        check_within(neighbours.decay, neighbours.decay.cutoff, "Give the rule a short cutoff.", _COPIES_OF_WEIGHTS)
    return Neighbours(sp.csr_array(neighbours.matrix[back][:, back]), neighbours.notes, neighbours.by_row)


def _totals(grid: Grid, first_rows: pd.DataFrame, outcome: str, exposure: str | None) -> list[str]:
    """Of areas that add up other areas, and of periods that add up other periods."""
    names = [name for name in (outcome, exposure) if name and name in grid.table and is_real(grid.table[name])]
    if outcome not in names:
        return []
    cells = {name: np.nan_to_num(as_floats(grid.table[name]), posinf=0, neginf=0).reshape(grid.shape) for name in names}
    labels = pd.DataFrame(first_rows).select_dtypes(["str", object, "category"])
    by_area = labels.assign(**{name: values.sum(0) for name, values in cells.items()})
    by_period = pd.DataFrame({outcome: cells[outcome].sum(1)})
    notes = check_no_totals(by_area, names, grid.ids, "area")
    return notes + check_no_totals(by_period, names, grid.periods, "period")


def blank_notes(grid: Grid, formula: PanelFormula, exposure: str | None) -> list[str]:
    outcome, absent = formula.outcome_columns[0], grid.absent.ravel()
    if not absent.any():
        return blank_values(grid.table, outcome, formula.quantities, exposure)
    note = (
        f"{counted(int(absent.sum()), 'pair')} of area and period had no row ({first_few(grid.cells[absent])}). "
        "Their counts are taken as unknown, not as zero: add the rows if they are zeros."
    )
    if pd.to_numeric(grid.table[outcome], errors="coerce").min() not in (1, 2):
        return [note, *blank_values(grid.table, outcome, (), exposure)]
    warn_of([f"No count is zero, and {note}"])  # as in a table that was counted from incidents
    return [note]
