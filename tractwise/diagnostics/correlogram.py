"""The Moran correlogram: how the likeness of two areas falls as they lie further apart."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.diagnostics.autocorrelation import at_most, moran
from tractwise.weights.decay import Decay

_RINGS, _STEPS = 10, 6
_MOST_RECORDS, _MOST_LINKS, _MOST_PATHS = 3000, 2e7, 5e8
_COLUMNS = ("pairs", "value", "expected", "z", "p", "areas")


def by_distance(values: Floats, decay: Decay, rng: np.random.Generator) -> pd.DataFrame:
    """In rings of equal width, up to the median distance between two records. Large data are sampled."""
    keep = at_most(~np.isnan(values), _MOST_RECORDS, rng)
    distances = decay.subset(keep).distances()
    np.fill_diagonal(distances, np.inf)
    edges = np.linspace(0, np.median(distances), _RINGS + 1)[1:]
    ring = np.searchsorted(edges, distances)
    rings = (sp.csr_array(ring == k, dtype=float) for k in range(_RINGS))
    return _table(values[keep], rings).set_axis(pd.Index(edges, name=f"up to ({decay.units})"))


def by_steps(values: Floats, C: sp.csr_array) -> pd.DataFrame:
    """Among the areas that are exactly one, two and more steps apart along the weights."""
    known = ~np.isnan(values)
    table = _table(values[known], (ring[known][:, known] for ring in _orders(C)))
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="steps"))


def _orders(C: sp.csr_array) -> Iterator[sp.csr_array]:
    links = sp.csr_array(C != 0, dtype=float)
    reached = ring = sp.eye_array(C.shape[0], format="csr")
    for _ in range(_STEPS):
        if np.minimum(ring @ links.sum(1), C.shape[0]).sum() > _MOST_PATHS:  # as when one area borders all the others
            return
        further = sp.csr_array((reached + ring @ links) != 0, dtype=float)
        reached, ring = further, further - reached
        if ring.nnz == 0:
            return
        yield ring
        if reached.nnz > _MOST_LINKS:
            return


def _table(values: Floats, rings: Iterator[Any]) -> pd.DataFrame:
    return pd.DataFrame([moran(values, ring) | {"pairs": ring.nnz // 2} for ring in rings], columns=_COLUMNS)
