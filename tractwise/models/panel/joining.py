"""From the user's long table, table of areas and weights to one grid with its neighbours."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.data.grid import Grid, area_rows, lay_out, long_table
from tractwise.data.ids import checked_table, require_column
from tractwise.data.panel_formula import PanelFormula
from tractwise.errors import InputError, counted, first_few
from tractwise.weights.align import align
from tractwise.weights.neighbours import Neighbours


def join(
    text: str, data: Any, ids: str, time: str, weights: Any, areas: Any, exposure: str | None
) -> tuple[Grid, Neighbours, pd.DataFrame | None, list[str]]:
    """Also the table of areas in the grid's order, and notes for the report."""
    table = long_table(data)
    require_column(table, ids, "ids")
    if ids == time:
        raise InputError(f"ids and time both name the column {ids!r}. A panel needs one of each.")
    grid, notes, shared = lay_out(table, ids, time), [], set()
    shapes = table.iloc[np.unique(grid.given % len(grid.ids), return_index=True)[1]]
    order = np.arange(len(grid.ids))
    if areas is not None:
        areas = checked_table(areas)
        rows = area_rows(areas, grid.ids)
        if len(areas) > len(rows):
            notes.append(f"The table of areas has {counted(len(areas) - len(rows), 'row')} that the panel lacks.")
        areas, order = areas.iloc[rows], np.argsort(rows)
        shared = set(areas.columns) & set(grid.table.columns) - {ids}
        own = [name for name in areas if name not in grid.table and str(areas[name].dtype) != "geometry"]
        by_cell = np.tile(np.arange(len(rows)), grid.shape[0])
        grid = grid.with_columns({name: areas[name].iloc[by_cell].set_axis(grid.table.index) for name in own})
        shapes = areas if hasattr(areas, "crs") or not hasattr(table, "crs") else shapes
    formula = PanelFormula(text, grid.table)
    used = [*formula.covariates, *([require_column(grid.table, exposure, "exposure").name] if exposure else [])]
    if twice := shared & {*used, *formula.outcome_columns}:
        raise InputError(f"The panel and the table of areas both have {first_few(sorted(twice))}. Drop one of each.")
    neighbours = _neighbours(weights, grid, shapes, order, areas is not None)
    return _with_absent_rows(grid, used, notes), neighbours, areas, [*neighbours.notes, *notes]


def _neighbours(weights: Any, grid: Grid, shapes: pd.DataFrame, order: Any, has_areas: bool) -> Neighbours:
    if weights is None:
        raise InputError("A panel needs weights: an edge table, a libpysal Graph, or 'queen' with outlines in areas=.")
    if (sp.issparse(weights) or isinstance(weights, np.ndarray)) and not has_areas:
        by_period = grid.given[np.argsort(grid.given // len(grid.ids), kind="stable")]
        if (np.diff(by_period) < 0).any():
            raise InputError(
                "The areas come in a different order in different periods, so a bare matrix cannot be matched to "
                "them. Pass areas= in the matrix's order, or weights that carry ids."
            )
    neighbours, back = align(weights, grid.ids[order], shapes.iloc[order]), np.argsort(order)
    return replace(neighbours, matrix=sp.csr_array(neighbours.matrix[back][:, back]))


def _with_absent_rows(grid: Grid, used: list[str], notes: list[str]) -> Grid:
    """A row that is absent has an unknown count. It takes the values that belong to its area or to its period."""
    absent = np.bincount(grid.given, minlength=len(grid.table)).reshape(grid.shape) == 0
    if not absent.any():
        return grid
    notes.append(
        f"{counted(int(absent.sum()), 'pair')} of area and period had no row ({first_few(grid.cells[absent.ravel()])})"
        ". Their counts are taken as unknown, not as zero: add the rows if they are zeros."
    )
    axes = {name: axis for name in used for axis in (1, 0) if grid.constant_over(name, axis)}
    return grid.with_columns({name: grid.filled_over(name, axis, absent) for name, axis in axes.items()})
