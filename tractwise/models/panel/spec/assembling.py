"""From a grid and its neighbours to a panel's checked arrays."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.columns import refuse
from tractwise.data.design import Design, check_identified
from tractwise.data.formulas.coding import read_outcome, read_sizes
from tractwise.data.formulas.panel_formula import PanelFormula
from tractwise.data.ids import keys
from tractwise.data.periods.grid import Grid
from tractwise.errors import InputError
from tractwise.models.common.cautions import all_at_bound, dominant_outcome, dropped, separating_terms, unfitted
from tractwise.models.families import FAMILIES
from tractwise.models.panel.spec.covariates import Covariates
from tractwise.models.panel.spec.specification import Options, PanelInputs
from tractwise.weights.neighbours import Neighbours


def assemble(
    options: Options, grid: Grid, neighbours: Neighbours, areas: Any, notes: list[str], left_out: tuple[str, ...] = ()
) -> PanelInputs:
    formula, exposure = PanelFormula(options.formula, grid.table), options.exposure
    first = max(formula.longest_lag, int(options.initial != "unconditional"))
    if len(grid.calendar) < first + 2:
        raise InputError(
            f"The data have too few periods: {len(grid.calendar)}, and this model needs at least {first + 2}. "
            "Add periods, use shorter lags, or fit one period with tw.Regression."
        )
    covariates = Covariates(formula, grid, neighbours, first, exposure)
    if options.missing == "drop" and (incomplete := covariates.incomplete_areas()).any():
        if incomplete.all():
            raise InputError("Every area lacks a covariate in some period, so none is left. Try missing='indicator'.")
        left_out += tuple(keys(grid.ids[incomplete]))
        kept = grid.subset(len(grid.calendar), ~incomplete), neighbours.subset(~incomplete)
        return assemble(options, *kept, areas if areas is None else areas[~incomplete], notes, left_out)
    notes += [dropped(pd.Index(left_out), "area")] if left_out else []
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
    return PanelInputs(
        options, grid, neighbours, areas, *cells, terms, tuple(notes), bool(separation), left_out=left_out
    )


def _outcome(formula: PanelFormula, grid: Grid, exposure: str | None) -> tuple[Floats, Floats]:
    y = read_outcome(formula, grid.table, grid.cells, {})
    size = read_sizes(grid.table, exposure, grid.cells, allow_blank=True)
    way_out = "Fill them in, leave those counts blank, or pass missing='drop'."
    refuse(~np.isnan(y) & np.isnan(size), grid.cells, f"Column {exposure!r} is missing", way_out)
    return y, size


def until(spec: PanelInputs, periods: int) -> PanelInputs:
    """What would have been built from the first so many periods alone."""
    grid = spec.grid.subset(periods, np.ones(len(spec.grid.ids), bool))
    options = replace(spec.options, missing=spec.options.missing.replace("drop", "raise"))
    return assemble(options, grid, spec.neighbours, spec.areas, [])
