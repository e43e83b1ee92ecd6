"""What the simulated data sets have in common: a map, and the form of a problem."""

from typing import Protocol

import numpy as np
from scipy.spatial import Delaunay

from tractwise.arrays import Floats
from tractwise.inference.sampling import Settings

type Values = dict[str, Floats]  # of the model's variables, with or without a leading axis of draws


class Problem(Protocol):
    """A model whose prior and data are drawn by dense algebra that shares no code with the package."""

    def simulate(self, rng: np.random.Generator) -> tuple[Values, Floats]:
        """A draw from the prior, and outcomes given it."""

    def sample(self, y: Floats, settings: Settings) -> Values:
        """The package's draws, one chain after another."""

    def quantities(self, values: Values, y: Floats) -> Values:
        """The scalars whose ranks are tested."""


def irregular_map(areas: int) -> Floats:
    """Contiguity among the Voronoi cells of random points, and a last area that is an island."""
    C = np.zeros((areas, areas))
    for corners in Delaunay(np.random.default_rng(0).random((areas - 1, 2))).simplices:
        C[np.ix_(corners, corners)] = 1
    np.fill_diagonal(C, 0)
    return C


def poisson(rng: np.random.Generator, mean: Floats) -> Floats:
    """The priors reach beyond what NumPy's generator takes. Such a data set is far too large to be kept."""
    return rng.poisson(np.fmin(mean, 1e15)).astype(float)
