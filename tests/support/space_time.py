"""A small map over time, with two components and an island, and dense algebra on it."""

import numpy as np
import pandas as pd
from maps import OUTCOMES
from scipy.special import expit

import tractwise as tw

AREAS, PERIODS = 9, 5  # a lattice of two by three, a detached pair and an island
IDS = [f"{k:02}" for k in range(AREAS)]
PAIRS = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5), (6, 7)]
EDGES = pd.DataFrame([(IDS[a], IDS[b]) for a, b in PAIRS], columns=["id_a", "id_b"])
LINKS = np.zeros((AREAS, AREAS))
LINKS[tuple(np.transpose(PAIRS))] = LINKS[tuple(np.transpose(PAIRS))[::-1]] = 1


def walk_covariance(periods, order=1):
    """Scaled so that the geometric mean of its variances is 1."""
    differences = np.diff(np.eye(periods), order, axis=0)
    covariance = np.linalg.pinv(differences.T @ differences, rtol=1e-12)
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


def simulate(periods=PERIODS, seed=0):
    """A row for each month and area, in that order."""
    rng, shape = np.random.default_rng(seed), (periods, AREAS)
    months = pd.period_range("2019-11", periods=periods, freq="M").astype(str)
    rows = pd.MultiIndex.from_product([months, IDS], names=["month", "area"]).to_frame(index=False)
    poverty, people = np.tile(rng.uniform(5, 40, AREAS), periods), np.tile(rng.integers(1500, 4000, AREAS), periods)
    paths = rng.normal(0, 0.4, AREAS) + (rng.normal(0, 0.15, (periods, 1)) + rng.normal(0, 0.2, shape)).cumsum(0)
    eta = 0.02 * (poverty - 20) + paths.ravel()
    return rows.assign(
        poverty=poverty,
        rain=rng.normal(size=len(rows)),
        zone=np.tile(["north", "south", "west"] * 3, periods),
        people=people,
        tested=40,
        count=rng.poisson(people / 100 * np.exp(eta)),
        cases=rng.binomial(40, expit(eta - 1)),
        level=10 + eta + rng.normal(0, 0.3, len(rows)),
    )


def model(data, temporal="rw1", interaction="IV", spatial="bym2", family="poisson", terms="poverty", **options):
    outcome, size = OUTCOMES[family]
    options = {"weights": EDGES, "ids": "area", "time": "month"} | size | options
    return tw.Regression(
        f"{outcome} ~ {terms}", data, family, spatial=spatial, temporal=temporal, interaction=interaction, **options
    )
