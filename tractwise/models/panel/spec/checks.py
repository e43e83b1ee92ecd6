"""What a panel must pass before it is fitted: counts that can settle its parameters, and the limits on size."""

from typing import Any

import numpy as np

from tractwise.data import limits
from tractwise.data.columns import check_sampled
from tractwise.errors import InputError, check_option, check_whole, counted
from tractwise.inference.eis.likelihood import REGRESSIONS
from tractwise.inference.eis.maximum import Search
from tractwise.inference.sampling import Settings, checked_seed
from tractwise.models.families import FAMILIES
from tractwise.models.panel.spec.parameters import held_values
from tractwise.models.panel.spec.specification import PanelInputs

_MOST_DIRECT_AREAS = 300  # for solver="auto"


def checked_search(
    inputs: PanelInputs, fixed: Any, draws: int, seed: Any, regressions: str, solver: str, errors: bool = True
) -> Search:
    check_whole("draws", draws, 8)
    check_option("regressions", regressions, REGRESSIONS)
    check_option("solver", solver, ("auto", "direct", "iterative"))
    dense = solver == "direct" or (solver == "auto" and len(inputs.grid.ids) <= _MOST_DIRECT_AREAS)
    if dense:
        check_dense(inputs, draws)
    elif regressions == "simulated":
        raise InputError("regressions='simulated' needs solver='direct'.")
    else:
        periods, areas, terms = inputs.X.shape
        limits.check_iterative(periods, areas, terms, int(draws))
    held = held_values(fixed, inputs)
    return Search(held, dense, int(draws), checked_seed(seed), regressions == "simulated", errors)


def check_events(inputs: PanelInputs) -> None:
    y = inputs.counts.y
    if not y[int(inputs.stationary) :].any():
        raise InputError("Every count in the modelled periods is zero, so there is nothing to fit.")
    way_out = "Check for a code that stands for a missing value, or for an id in the wrong column."
    check_sampled(y.ravel(), FAMILIES["poisson"].largest_sampled, inputs.grid.cells[-y.size :], way_out)


def check_maximum(inputs: PanelInputs, fixed: dict[str, float]) -> None:
    """With no prior to lean on, the data must settle every parameter that is not fixed."""
    if inputs.neighbours.islands.all() and "rho" not in fixed:
        raise InputError("No area has a neighbour, so rho cannot be estimated. Check the weights, or fix rho at 0.")
    cells, free = (
        int(np.count_nonzero(inputs.counts.y[int(inputs.stationary) :])),
        len(inputs.terms) + len(inputs.parameters) - len(fixed),
    )
    if cells < free:
        raise InputError(
            f"There are events in only {counted(cells, 'modelled cell')}, too few for the maximum likelihood of "
            f"{counted(free, 'parameter')}. Add periods or areas, hold parameters with fixed=, or use method='mcmc'."
        )


def check_dense(inputs: PanelInputs, draws: int) -> None:
    limits.check_direct(len(inputs.X), len(inputs.grid.ids), int(draws), inputs.unconditional)


def check_graph(inputs: PanelInputs) -> None:
    areas = len(inputs.grid.ids)
    if inputs.unconditional:
        limits.check_stationary_graph(areas)
    elif inputs.stationary:
        way_out = "Use initial='conditional', or method='eis'."
        limits.check_memory(f"The PyMC graph of the stationary start, for {areas:,} areas,", 64 * areas**2, way_out)


def check_stored_draws(inputs: PanelInputs, settings: Settings, states: float) -> None:
    """Each draw keeps its first and last periods, and up to `states` of all the draws keep every cell."""
    periods, areas, terms = inputs.X.shape
    whole = min(states / settings.chains / settings.draws, 1)
    values = round(areas * (3 + whole * periods)) + terms + 4
    limits.check_draws(settings.chains, settings.draws, values, "Use fewer draws or chains, or method='eis'.")
