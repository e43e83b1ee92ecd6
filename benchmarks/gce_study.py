"""Do GCE's tests keep their size, and its intervals cover, on counts made as the world makes them?

The simulator uses nothing of the package. Its mean is log-linear in the covariates and proportional to the population,
where GCE's is logistic, and its errors multiply that mean.
"""

import functools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import tractwise as tw
from benchmarks.tools import print_table

REPLICATIONS = 400
AREAS, ISLANDS, SIDE = 300, 6, 17.0  # km, so that there is about one area to the square km
FORMULA = "count ~ np.log(population) + poverty + bars + vacancy + transit"
EFFECTS = {"poverty": 0.35, "bars": 0.15}  # on the log rate; vacancy and transit have none
NULLS = ["vacancy", "transit"]
SLOPES = ["poverty", "bars", "np.log(population)"]


class World(NamedTuple):
    mean: float  # count in an area
    spread: float  # the sd of the log population
    shape: float  # of the gamma that multiplies each area's mean; small is overdispersed
    spatial: float = 0.0  # the sd of a spatially correlated error in the log rate


WORLDS = {
    "Rare": World(0.5, 0.6, 1),
    "Overdispersed": World(3, 0.6, 1),
    "Very uneven": World(10, 1.1, 0.5),
    "Correlated": World(3, 0.6, 3, 0.6),
}
DEFAULT = ("heteroskedastic", "sandwich")
EVERYWHERE = [("heteroskedastic", "hessian"), DEFAULT, ("none", "sandwich")]
ALSO = {
    "Overdispersed": [("contiguity", "sandwich")],
    "Correlated": [("heteroskedastic", "spatial"), ("none", "spatial")],
}


class Map:
    """Areas around random points, of which a few are islands."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.points = rng.uniform(0, SIDE, (AREAS, 2))
        self.points[:ISLANDS, 0] = SIDE + rng.uniform(4, 8, ISLANDS)
        apart, linked = cdist(self.points, self.points), np.zeros((AREAS, AREAS))
        corners = Delaunay(self.points[ISLANDS:]).simplices + ISLANDS
        linked[corners, np.roll(corners, 1, axis=1)] = 1
        self.weights = sp.csr_array(np.maximum(linked, linked.T) * (apart < 3))
        # Correlation falls to 1 / e at 3 km in the covariates, and at 1.5 km in the errors.
        self.persistent, self.local = (np.linalg.cholesky(np.exp(-apart / reach)) for reach in (3, 1.5))


def simulate(world: World, place: Map, rng: np.random.Generator, effects: float = 1) -> pd.DataFrame:
    """The areas, with their true `mean`, their `count`, and another count `again` from the same process."""
    size, poor, lively, empty = (place.persistent @ rng.normal(size=(AREAS, 4))).T
    own = rng.normal(size=(4, AREAS))
    table = pd.DataFrame(1000 * place.points, columns=["x", "y"]).assign(
        population=4000 * np.exp(world.spread * (0.6 * size + 0.8 * own[0])),
        poverty=poor,
        bars=np.exp(0.6 * (0.6 * lively + 0.8 * own[1])),
        vacancy=np.exp(0.5 * poor + 0.7 * empty + 0.4 * own[2]),
        transit=1.0 * (own[3] > 1.3),
    )
    mean = table["population"] ** effects * np.exp(effects * table[list(EFFECTS)] @ pd.Series(EFFECTS))
    mean *= world.mean / mean.mean()

    def counts() -> Any:
        shared = np.exp(world.spatial * place.local @ rng.normal(size=AREAS) - world.spatial**2 / 2)
        return rng.poisson(mean * shared * rng.gamma(world.shape, 1 / world.shape, AREAS))

    return table.assign(mean=mean, count=counts(), again=counts())


def _judge(fit: Any, table: pd.DataFrame) -> dict[str, Any]:
    """An effect is the slope of the mean count in a covariate, averaged over the areas."""
    effects, bounds = fit.marginal_effects("average").loc[SLOPES], fit.predict()
    truth = pd.Series(EFFECTS | {"np.log(population)": 1}) * table["mean"].mean()
    shares = effects[["estimate", "lower", "upper"]].div(truth, axis=0)
    return {f"{column} {term}": shares.loc[term, column] for column in shares for term in SLOPES} | {
        "t": fit.coefficients.loc["vacancy", "p"] < 0.05,
        "dummy": fit.coefficients.loc["transit", "p"] < 0.05,
        "ratio": fit.entropy_ratio_test("vacancy")["p"] < 0.05,
        "joint": fit.entropy_ratio_test(NULLS)["p"] < 0.05,
        "power": fit.coefficients.loc["poverty", "p"] < 0.05,
        "new": table["again"].between(bounds["lower"], bounds["upper"]).mean(),
    }


def _replicate(name: str, place: Map, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    tables = [simulate(WORLDS[name], place, rng, effects) for effects in (1, 0)]

    @functools.cache
    def models(errors: str) -> list[tw.GCE]:
        return [tw.GCE(FORMULA, table, errors=errors, weights=place.weights) for table in tables]

    for errors, covariance in EVERYWHERE + ALSO.get(name, []):
        fit, null = (model.fit(covariance) for model in models(errors))
        row = {"World": name, "Errors": errors, "Covariance": covariance, **_judge(fit, tables[0])}
        if (errors, covariance) == DEFAULT:
            report = " ".join(str(fit).split())
            row |= {"advice": "spatially correlated" in report, "pull": "error term biases" in report}
        yield row | {"all": null.statistics["entropy_ratio_p"] < 0.05}


def study(replications: int) -> pd.DataFrame:
    """Percentages, by world, errors and covariance. Each replication draws new covariates on the same map."""
    place, rows = Map(np.random.default_rng(0)), list[dict[str, Any]]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tw.ConvergenceWarning)  # a fit counts whether or not it warns
        for number, name in enumerate(WORLDS):
            rng = np.random.default_rng([1, number])
            rows += [row for _ in range(replications) for row in _replicate(name, place, rng)]
    table = pd.DataFrame(rows).set_index(["World", "Errors", "Covariance"]).astype(float)
    for term in SLOPES:
        estimate, lower, upper = (table[f"{column} {term}"] for column in ("estimate", "lower", "upper"))
        own = estimate.groupby(level=[0, 1, 2]).transform("mean")
        table[f"bias {term}"] = estimate - 1
        table[f"true {term}"], table[f"own {term}"] = ((lower <= value) & (value <= upper) for value in (1, own))
    return 100 * table.groupby(level=[0, 1, 2], sort=False).mean()


def main() -> None:
    results = study(REPLICATIONS)

    def shown(form: str, *columns: str) -> pd.Series:
        return results[list(columns)].map(form.format).agg(" / ".join, axis=1)

    def by_term(form: str, measure: str) -> pd.Series:
        return shown(form, *(f"{measure} {term}" for term in SLOPES))

    tests = {"Vacancy": ["t", "ratio"], "Transit": ["dummy"], "Both": ["joint"], "All slopes": ["all"]}
    sizes = {name: shown("{:.1f}", *columns) for name, columns in tests.items()} | {"Power": shown("{:.0f}", "power")}
    intervals = {"Bias": by_term("{:+.0f}", "bias"), "Covers the true effect": by_term("{:.0f}", "true")}
    intervals |= {"Covers its own mean": by_term("{:.0f}", "own"), "New count": shown("{:.0f}", "new")}
    notes = {"Advises spatial": shown("{:.1f}", "advice"), "Notes the bias": shown("{:.0f}", "pull")}
    for table in (pd.DataFrame(sizes), pd.DataFrame(intervals), pd.DataFrame(notes)[results["advice"].notna()]):
        print_table(dict(row) for _, row in table.reset_index().iterrows())
