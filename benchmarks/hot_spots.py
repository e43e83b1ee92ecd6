"""How often listed hot spots are false, and how often the report says that a slope is confounded.

The world is not the model: its field is a Gaussian process in distance, and its populations are skewed.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial.distance import pdist, squareform

import tractwise as tw
from benchmarks.tools import print_table

SIDE, MAPS = 14, 60
# The share of x's variance that is a smooth field of its own, and the share that is the risk's hidden field.
COVARIATES = {"No pattern": (0.0, 0.0), "A pattern of its own": (0.7, 0.0), "Shares the hidden field": (0.0, 0.5)}


def _rows() -> Iterator[dict[str, str]]:
    apart = squareform(pdist(np.argwhere(np.ones((SIDE, SIDE)))))
    root = np.linalg.cholesky((1 + apart / 2) * np.exp(-apart / 2))
    links, size = sp.csr_array(1.0 * (apart == 1)), SIDE**2
    for name, (own, shared) in COVARIATES.items():
        rng, found = np.random.default_rng(0), []
        for seed in range(MAPS):
            hidden, pattern = (root @ rng.normal(size=(size, 2))).T
            x = np.sqrt([own, shared, 1 - own - shared]) @ [pattern, hidden, rng.normal(size=size)]
            risk, people = (
                np.exp(0.2 * x + 0.4 * hidden + rng.normal(0, 0.1, size)) / 200,
                rng.lognormal(7.5, 0.8, size),
            )
            areas = pd.DataFrame({"count": rng.poisson(people * risk), "x": x, "people": people})
            model = tw.Regression("count ~ x", areas, "poisson", spatial="bym2", weights=links, exposure="people")
            with warnings.catch_warnings(action="ignore"):
                fit = model.fit(seed=seed, draws=500, chains=2, progress=False)
            hot, listed = risk > areas["count"].sum() / people.sum(), fit.hot_spots().index
            false = np.sum(~hot[listed]) / max(len(listed), 1)
            found.append(["confounded" in str(fit), false, hot[listed].sum() / hot.sum(), fit.converged])
        noted, false, caught, converged = np.mean(found, 0)
        yield {
            "The covariate": name,
            "Called confounded": f"{noted * MAPS:.0f} of {MAPS}",
            "False hot spots": f"{false:.1%}",
            "True ones listed": f"{caught:.0%}",
            "Converged": f"{converged * MAPS:.0f}",
        }


def main() -> None:
    print_table(_rows())
