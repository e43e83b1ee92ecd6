"""What a panel must pass before it is fitted: counts that can settle its parameters, and the limits on size."""

import numpy as np

from tractwise.data import limits
from tractwise.errors import InputError, counted
from tractwise.inference.panel.sampler import KEPT_STATES
from tractwise.inference.sampling import Settings
from tractwise.models.families import FAMILIES, check_sampled
from tractwise.models.panel.inputs import PanelInputs


def check_counts(inputs: PanelInputs, method: str, fixed: dict[str, float]) -> None:
    y = inputs.counts.y
    if not y.any():
        raise InputError("Every count in the modelled periods is zero, so there is nothing to fit.")
    way_out = "Check those counts, and leave any that is unknown blank."
    check_sampled(y.ravel(), FAMILIES["poisson"].largest_sampled, inputs.grid.cells[-y.size :], way_out)
    if method != "eis":
        return
    if inputs.neighbours.islands.all() and "rho" not in fixed:
        raise InputError("No area has a neighbour, so rho cannot be estimated. Check the weights, or fix rho at 0.")
    if (cells := int(np.count_nonzero(y))) < (free := len(inputs.terms) + 4 + 2 * inputs.unconditional - len(fixed)):
        raise InputError(
            f"There are events in only {counted(cells, 'modelled cell')}, too few for the maximum likelihood of "
            f"{counted(free, 'parameter')}. Add periods or areas, hold parameters with fixed=, or use method='mcmc'."
        )


def check_dense(inputs: PanelInputs, draws: int) -> None:
    limits.check_direct(len(inputs.X), len(inputs.grid.ids), int(draws), inputs.unconditional)


def check_stored_draws(inputs: PanelInputs, method: str, settings: Settings) -> None:
    """NUTS keeps every cell of every draw. Our sampler keeps the last period, and a few whole states."""
    periods, areas, terms = inputs.X.shape
    whole = 1 if method == "nuts" else min(KEPT_STATES / 2 / settings.chains / settings.draws, 1)
    values = round(areas * (2 + whole * periods)) + terms + 4
    limits.check_draws(settings.chains, settings.draws, values, "Use fewer draws or chains, or method='eis'.")
