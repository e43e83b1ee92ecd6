"""Moran's I and Getis and Ord's (1992) G, with envelopes from permutations."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator

from tractwise.arrays import Flags, Floats
from tractwise.errors import check_whole
from tractwise.weights.distance_neighbours import MOST_DENSE
from tractwise.weights.neighbours import Neighbours

_ENVELOPE = {f"{level:g}%": level for level in (0.5, 2.5, 97.5, 99.5)}
_COLUMNS = ("value", "expected", "z", "p", *_ENVELOPE, "areas")
_SAMPLE = 5000  # records, where all their weights cannot be held
_WILD = 0.01  # the share of residuals at each end
_BATCH = 2**21  # permuted values held at once


def autocorrelation(
    named: Mapping[str, Floats], neighbours: Neighbours, permutations: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Both statistics of each variable, over the areas where it is not NaN. NaN where they are undefined."""
    check_whole("permutations", permutations, 19)
    rows = {}
    for name, values in named.items():
        known = ~np.isnan(values)
        if neighbours.is_dense and len(neighbours) > MOST_DENSE:
            known = at_most(known, _SAMPLE, rng)
        C = (neighbours if known.all() else neighbours.subset(known)).held
        rows[name, "moran"], rows[name, "getis_ord"] = _tests(values[known], C, permutations, rng)
    index = pd.MultiIndex.from_tuples(rows, names=["variable", "statistic"])
    return pd.DataFrame(rows.values(), index, _COLUMNS, float)


def clipped(residuals: Floats) -> Floats:
    """With the outermost pulled in, or a few areas with hardly any residents and wild rates would drown the rest.

    Ranks would not do: among zero counts they follow the fitted values, and so show the covariates' pattern.
    """
    low, high = np.nanquantile(residuals, _WILD, method="lower"), np.nanquantile(residuals, 1 - _WILD, method="higher")
    return residuals.clip(low, high)


def at_most(keep: Flags, count: int, rng: np.random.Generator) -> Flags:
    """A random `count` of the flagged rows, or all of them."""
    return np.isin(np.arange(len(keep)), rng.permutation(np.flatnonzero(keep))[:count])


def moran(values: Floats, C: Any) -> dict[str, float]:
    """Moran's I under row-standardised weights, and its test under randomisation."""
    from esda import Moran

    if not _is_testable(values, C):
        return {"areas": len(values)}
    with np.errstate(all="ignore"):
        test = Moran(values, _weights_class()(C), permutations=0)
    return {"value": test.I, "expected": test.EI, "z": test.z_rand, "p": test.p_rand, "areas": len(values)}


def _tests(values: Floats, C: Any, permutations: int, rng: np.random.Generator) -> list[dict[str, float]]:
    """esda's permutations take no seed and its G no dense weights, so those two are computed here."""
    if not _is_testable(values, C):
        return [{"areas": len(values)}] * 2
    sums, centred = C.sum(1), values - values.mean()
    level = values.mean() - min(values.min(), 0)  # G means nothing unless every value is at least zero
    inverse, both_sums, size = _reciprocal(sums), sums + C.sum(0), len(values)
    pairs = (size * level) ** 2 - np.sum((centred + level) ** 2)

    def statistics(columns: Floats) -> Floats:
        products = columns * (C @ columns)
        linked = products.sum(0) + level * (both_sums @ columns) + level**2 * sums.sum()
        getis_ord = linked / pairs if pairs > 1e-9 * (size * level) ** 2 else np.nan * linked
        return np.stack([size / np.count_nonzero(sums) * (inverse @ products) / (centred @ centred), getis_ord])

    observed = statistics(centred[:, None])[:, 0]
    simulated = np.hstack([statistics(batch) for batch in _shuffles(centred, permutations, rng)])
    expected = (-1 / (size - 1), sums.sum() / (size * (size - 1)))
    return [_against(*arguments) | {"areas": size} for arguments in zip(observed, expected, simulated, strict=True)]


def _shuffles(values: Floats, count: int, rng: np.random.Generator) -> Iterator[Floats]:
    width = max(_BATCH // len(values), 1)
    for start in range(0, count, width):
        yield rng.permuted(np.tile(values, (min(width, count - start), 1)), axis=1).T


def _against(value: float, expected: float, simulated: Floats) -> dict[str, float]:
    spread = simulated.std()
    if not spread > 1e-9 * abs(expected):  # every area is linked alike to every other
        return {"value": value, "expected": expected}
    beyond = min(np.sum(simulated >= value - 1e-9 * spread), np.sum(simulated <= value + 1e-9 * spread))
    envelope = {name: np.percentile(simulated, level) for name, level in _ENVELOPE.items()}
    p = min(2 * (beyond + 1) / (len(simulated) + 1), 1)
    return {"value": value, "expected": expected, "z": (value - expected) / spread, "p": p, **envelope}


def _is_testable(values: Floats, C: Any) -> bool:
    return len(values) > 3 and np.ptp(values) > 1e-12 * np.abs(values).max() and C.sum() > 0


def _reciprocal(sums: Floats) -> Floats:
    return np.divide(1, sums, out=np.zeros(len(sums)), where=sums > 1e-150)


@functools.cache
def _weights_class() -> type:
    from libpysal.weights import W

    class Standardised(W):
        """What esda reads of a W. A real one holds each link as a Python object, too much for distance weights."""

        s0 = s1 = s2 = sparse = transform = None

        def __init__(self, C: Any) -> None:
            inverse = _reciprocal(C.sum(1))
            rows = (inverse > 0).astype(float)
            self.sparse = LinearOperator(C.shape, lambda x: inverse * (C @ x), dtype=float)
            self.s0, self.s2 = rows.sum(), np.sum((rows + inverse @ C) ** 2)
            self.s1 = inverse**2 @ (C * C).sum(1) + inverse @ ((C * C.T) @ inverse)

    return Standardised
