"""The condition numbers that CrimeStat prints for distance weights."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.weights.distance_neighbours import MOST_DENSE
from tractwise.weights.neighbours import Neighbours


def condition_numbers(neighbours: Neighbours | None) -> pd.Series:
    if neighbours is None or neighbours.decay is None:
        return pd.Series(dtype=float)
    if len(neighbours) > MOST_DENSE:
        raise InputError(
            f"Condition numbers need whole matrices, which would take {24e-9 * len(neighbours) ** 2:,.0f} GB and are "
            f"limited to {MOST_DENSE:,} records. Compute them for a sample of the records."
        )
    weights = neighbours.held.toarray() if sp.issparse(neighbours.held) else neighbours.held
    return pd.Series({"distances": _condition(neighbours.decay.distances()), "weights": _condition(weights)})


def _condition(symmetric: Floats) -> float:
    sizes = np.abs(np.linalg.eigvalsh(symmetric))
    return float(sizes.max() / sizes.min()) if sizes.min() > 1e-15 * sizes.max() else np.inf
