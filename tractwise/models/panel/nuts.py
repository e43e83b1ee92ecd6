"""NUTS on a panel's graph."""

from typing import Any

import numpy as np

from tractwise.inference import nuts
from tractwise.inference.panel.sampler import KEPT_STATES, Posterior
from tractwise.inference.sampling import Bar, Settings

OWN_NAMES = {"kappa", "rho", "sigma_tau", "sigma_e", "sigma_xi", "mu_xi", "beta", "beta_standard", "tau", "lambda", "y"}


def sample(graph: Any, settings: Settings, bar: Bar) -> Posterior:
    draws = nuts.sample(graph, {"kappa": 0.25, "rho": 0.25, "sigma_tau": 0.3, "sigma_e": 0.3}, settings, bar)
    drawn = draws.variables
    theta = np.dstack([drawn[name] for name in ("kappa", "rho", "sigma_tau", "sigma_e", "sigma_xi") if name in drawn])
    beta = np.dstack([drawn[name] for name in ("beta", "mu_xi") if name in drawn])
    thin = -(-theta[..., 0].size // KEPT_STATES)
    states = np.concatenate([drawn["lambda"][:, ::thin], drawn["tau"][:, ::thin, None]], axis=2, dtype=np.float32)
    by_cell = np.moveaxis(states.reshape(-1, *states.shape[2:]), 0, -1)
    added = {name: values for name, values in drawn.items() if name not in OWN_NAMES}
    last = drawn["lambda"][:, :, -1].copy()
    return Posterior(theta, beta, last, drawn["tau"], by_cell, draws.statistics, draws.tune, added, draws.interrupted)
