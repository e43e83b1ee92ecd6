"""A small simulated map, and dense algebra on it that shares no code with the package."""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

import tractwise as tw

SIDE = 5
SIZE = SIDE**2 + 3  # a lattice, a detached pair and an island
IDS = [f"{k:03}" for k in range(SIZE)]
PAIRS = [(k, k + 1) for k in range(SIDE**2) if (k + 1) % SIDE]
PAIRS += [(k, k + SIDE) for k in range(SIDE**2 - SIDE)] + [(SIDE**2, SIDE**2 + 1)]
EDGES = pd.DataFrame([(IDS[a], IDS[b]) for a, b in PAIRS], columns=["id_a", "id_b"])
OUTCOMES = {
    "normal": ("level", {}),
    "poisson": ("count", {"exposure": "people"}),
    "poisson_gamma": ("count", {"exposure": "people"}),
    "poisson_lognormal": ("count", {"exposure": "people"}),
    "binomial": ("cases", {"trials": "tested"}),
}
COMBINATIONS = [(family, spatial) for family in OUTCOMES for spatial in (None, "car", "sar")]


def adjacency():
    C = np.zeros((SIZE, SIZE))
    C[tuple(np.transpose(PAIRS))] = 1
    return C + C.T


def precision(C, spatial, rho, tau):
    sums = C.sum(1)
    D = np.diag(np.where(sums > 0, sums, C[C > 0].mean()))
    B = np.eye(len(C)) - rho * np.linalg.solve(D, C)
    return tau * (D - rho * C if spatial == "car" else B.T @ D @ B)


def intrinsic_covariance(C):
    """Of an ICAR whose variances have a geometric mean of 1 in each component. An island is standard normal."""
    covariance, (count, component) = np.eye(len(C)), connected_components(C)
    for members in (np.flatnonzero(component == k) for k in range(count) if np.sum(component == k) > 1):
        links = C[np.ix_(members, members)]
        own = np.linalg.inv(np.diag(links.sum(1)) - links + 1 / len(members)) - 1 / len(members)
        covariance[np.ix_(members, members)] = own / np.exp(np.log(np.diag(own)).mean())
    return covariance


def stratified(areas, ages=2, seed=0):
    """A row for each area, age and sex, among which the areas' people and counts are shared out."""
    rng = np.random.default_rng(seed)
    strata = pd.MultiIndex.from_product([[f"age {k}" for k in range(ages)], ["f", "m"]])
    rows = areas.merge(strata.to_frame(name=["age", "sex"]), how="cross")
    shares = rng.dirichlet(np.full(len(strata), 20), len(areas))
    counts = rng.multinomial(areas["count"], shares).ravel()
    return rows.assign(people=rows["people"] * shares.ravel(), count=counts)


def simulate(seed=0):
    rng = np.random.default_rng(seed)
    phi = rng.multivariate_normal(np.zeros(SIZE), np.linalg.inv(precision(adjacency(), "car", 0.9, 2)))
    poverty, income = rng.uniform(5, 40, SIZE), rng.lognormal(10.5, 0.3, SIZE)
    people, tested = rng.integers(500, 4000, SIZE), rng.integers(15, 60, SIZE)
    eta = 0.03 * (poverty - 20) + phi
    return pd.DataFrame(
        {
            "area": IDS,
            "poverty": poverty,
            "income": income,
            "zone": rng.choice(["north", "south", "west"], SIZE),
            "people": people,
            "tested": tested,
            "count": rng.poisson(people / 200 * np.exp(eta + rng.normal(0, 0.3, SIZE))),
            "cases": rng.binomial(tested, expit(eta - 1)),
            "level": 10 + eta + rng.normal(0, 0.3, SIZE),
        }
    )


def model(data, family="poisson_gamma", spatial="car", terms="poverty + income", **options):
    outcome, size = OUTCOMES[family.removeprefix("quasi_")]
    options = {"weights": EDGES if spatial else None, "ids": "area"} | size | options
    return tw.Regression(f"{outcome} ~ {terms}", data, family, spatial=spatial, **options)


def quiet_fit(regression, **options):
    return regression.fit(**{"seed": 1, "progress": False} | options)
