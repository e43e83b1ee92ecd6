"""Panels made as the world makes them, with no code and no shortcut of the model's.

The process has run for 200 periods before anyone looks. The map is irregular and has islands, the areas differ in
size, one covariate never changes and another may.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

TRUTH = {"kappa": 0.40, "rho": 0.35, "sigma_tau": 0.25, "sigma_e": 0.25}
BURN_IN = 200


class World(NamedTuple):
    areas: int
    periods: int
    mean_count: float
    slope: float = 0.0  # of a covariate that changes, beside the constant one
    persistence: float = 0.9  # of that covariate
    sigma_period: float = 0.0
    extra: float = 0.0  # the sd of gamma noise in each count, which the model lacks

    @property
    def formula(self) -> str:
        return "count ~ poverty" + " + jobs" * bool(self.slope)


def irregular_map(areas: int, rng: np.random.Generator, islands: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Contiguity, and the areas' places."""
    places, C = rng.random((areas, 2)), np.zeros((areas, areas))
    for corners in Delaunay(places[islands:]).simplices + islands:
        C[np.ix_(corners, corners)] = 1
    return C - np.diag(np.diag(C)), places


def simulate(world: World, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The table and the contiguity. An island takes its spillover from itself, as the manual's model says."""
    rng, (kappa, rho, sigma_tau, sigma_e), n = np.random.default_rng(seed), TRUTH.values(), world.areas
    C, places = irregular_map(n, rng)
    links = C + np.diag(C.sum(1) == 0)
    spread = np.linalg.inv(np.eye(n) - rho * links / links.sum(1, keepdims=True))
    people, poverty = rng.lognormal(8, 0.5, n).round(), 20 + 10 * (places[:, 0] - 0.5) + rng.normal(0, 6, n)
    lasting = 0.03 * (poverty - 20) + rng.normal(0, sigma_tau, n)
    state, jobs, states, paths = np.zeros(n), rng.normal(size=n), [], []
    for _ in range(BURN_IN + world.periods):
        jobs = world.persistence * jobs + np.sqrt(1 - world.persistence**2) * rng.normal(size=n)
        shocks = rng.normal(0, sigma_e, n) + rng.normal(0, world.sigma_period)
        state = spread @ (kappa * state + lasting + world.slope * jobs + shocks)
        states.append(state)
        paths.append(jobs)
    expected = people * np.exp(states)
    expected = world.mean_count * expected[BURN_IN:] / expected[BURN_IN // 2 : BURN_IN].mean()
    if world.extra:
        expected *= rng.gamma(world.extra**-2, world.extra**2, expected.shape)
    period, area = np.indices(expected.shape).reshape(2, -1)
    columns = {"count": rng.poisson(expected).ravel(), "people": people[area], "poverty": poverty[area]}
    return pd.DataFrame({"area": area, "period": period, **columns, "jobs": np.ravel(paths[BURN_IN:])}), C
