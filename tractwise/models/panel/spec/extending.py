"""A panel's checked data, with the rows of an update."""

from dataclasses import replace

import pandas as pd

from tractwise.data.formulas.exposure import offset_column
from tractwise.data.periods.grid import lay_out
from tractwise.errors import first_few, warn_of
from tractwise.models.common.merging import History
from tractwise.models.panel.spec.assembling import assemble
from tractwise.models.panel.spec.reading import blank_notes
from tractwise.models.panel.spec.specification import PanelInputs


def history_of(spec: PanelInputs) -> History:
    grid, formula = spec.grid, spec.covariates.formula
    sizes = formula.offset_columns or filter(None, [spec.options.exposure])
    needed = list(dict.fromkeys([*formula.outcome_columns[1:], *formula.covariates, *sizes]))
    table, outcome = grid.table.iloc[grid.given].reset_index(drop=True), formula.outcome_columns[0]
    return History(table, spec.options.ids, grid.calendar, outcome, needed, left_out=spec.left_out, areas=spec.areas)


def extended_to(spec: PanelInputs, table: pd.DataFrame) -> PanelInputs:
    """The same model on the same map. `table` starts with the fitted rows, so the areas keep their order."""
    options, formula = spec.options, spec.covariates.formula
    options = replace(options, initial="stationary") if spec.fell_back else options
    grid = lay_out(table, options.ids, options.time)
    grid = grid.with_columns(offset_column(formula, grid.table, grid.cells))
    grid = grid.with_absent_filled([*formula.covariates, *filter(None, [options.exposure])])
    notes = blank_notes(grid, formula, options.exposure)
    found = assemble(options, grid, spec.neighbours, spec.areas, notes, spec.left_out)
    if len(lost := found.left_out[len(spec.left_out) :]):
        warn_of([f"The new rows lack covariates, so missing='drop' takes out of the whole fit: {first_few(lost)}."])
    return replace(found, notes=(*spec.lasting_notes, *found.notes), lasting_notes=spec.lasting_notes)
