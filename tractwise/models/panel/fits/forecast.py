"""Predictive distributions (eq. 21 and 22): Poisson counts, mixed over simulated paths of the state."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.errors import check_whole
from tractwise.models.common.forecast import Forecast
from tractwise.models.common.paths import PATHS, Paths
from tractwise.models.panel.fits.smoothing import Origins, evenly, with_own_noise
from tractwise.models.panel.spec.specification import PanelInputs


def forecast_from(
    inputs: PanelInputs, origins: Origins, uncertain: Origins | None, seed: int, steps: int, new_data: Any
) -> Forecast:
    check_whole("steps", steps, 1)
    X, size, grid = inputs.covariates.future(steps, new_data)
    paths = partial(simulate, W=inputs.W, X=X, size=size, rank=inputs.counts.rank, seed=seed)
    index = grid.index[-size.size :].remove_unused_levels()
    return Forecast(index, paths(origins), inputs.area_column, partial(paths, uncertain) if uncertain else None)


def simulate(origins: Origins, W: sp.csr_array, X: Floats, size: Floats, rank: Integers, seed: int) -> Paths:
    """Expected counts by cell and path, from eq. 2. Each origin has a pair of paths with opposite shocks."""
    chosen, paths, rng = np.repeat(evenly(origins.weights, PATHS // 2), 2), [], np.random.default_rng([seed, 5])
    (kappa, rho, _, sigma_e, *sigma_period), beta = origins.theta[:, chosen], origins.beta[:, chosen]
    state, tau = origins.last[:, chosen], origins.tau[:, chosen]
    terms = int(np.log(1e-7) / np.log(np.abs(rho).max() + 1e-9)) + 1  # of the series for (I - rho W)^-1
    for design, exposure in zip(X, size, strict=True):
        shocks = np.kron(rng.standard_normal((len(rank), PATHS // 2))[rank], [1, -1])
        common = sum(sigma * np.kron(rng.standard_normal(PATHS // 2), [1, -1]) for sigma in sigma_period)
        state = own = kappa * state + design @ beta + tau + common + sigma_e * shocks
        for _ in range(terms):
            state = own + rho * (W @ state)
        paths.append(np.minimum(exposure[:, None] * np.exp(np.minimum(state, 300)), 1e17))
    if origins.psi is None:
        return Paths(np.concatenate(paths))
    # A stream of its own, so that a longer forecast begins as a shorter one does.
    noise = with_own_noise(np.ones((len(paths), *state.shape)), origins.psi[chosen], np.random.default_rng([seed, 8]))
    return Paths(np.minimum(np.concatenate(paths * noise[:, rank]), 1e17), np.concatenate(paths))
