"""What a panel must pass before it is fitted: counts that can settle its parameters, and the limits on size."""

from typing import Any

import numpy as np

from tractwise.data import limits
from tractwise.data.columns import check_sampled
from tractwise.errors import InputError, check_option, check_whole, counted
from tractwise.inference.eis.likelihood import REGRESSIONS
from tractwise.inference.eis.maximum import Search
from tractwise.inference.sampling import checked_seed
from tractwise.models.panel.spec.parameters import held_values
from tractwise.models.panel.spec.specification import PanelInputs

_MOST_DIRECT_AREAS = 300  # for solver="auto"
_ENTRY = 100  # bytes at the peak, for each entry of the state's precision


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
    check_sampled(y.ravel(), inputs.family.largest_sampled, inputs.grid.cells[-y.size :], way_out)


def check_eis(inputs: PanelInputs, what: str) -> None:
    if inputs.extra_names:
        raise InputError(
            f"{what} needs the EIS likelihood, which is for Poisson counts and not for "
            f"family={inputs.options.family!r}. Fit this panel with method='mcmc'."
        )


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


def check_state(inputs: PanelInputs) -> None:
    """The sampler holds the state's precision, which ties each cell to its neighbours' neighbours."""
    (periods, areas, terms), links = inputs.X.shape, np.diff(inputs.W.indptr).astype(float)
    entries = periods * (min(links @ links / 2, areas**2) + 3 * links.sum() + 4 * terms * areas)
    what = f"The sampler, for {areas:,} areas with {links.mean():,.0f} neighbours each and {periods:,} periods,"
    limits.check_memory(what, _ENTRY * entries, "Use weights with fewer neighbours, or method='eis'.")


def check_stored_draws(inputs: PanelInputs, chains: int, draws: int) -> None:
    periods, areas, terms = inputs.X.shape
    limits.check_draws(chains, draws, areas * (3 + periods) + terms + 4, "Use fewer draws or chains, or method='eis'.")
