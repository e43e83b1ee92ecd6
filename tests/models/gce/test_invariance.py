"""No conclusion of a GCE fit moves with a unit, the rows' order or the ids' names, on maps with islands."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import tractwise as tw
from tests.models.gce.test_estimator import STRUCTURES

AREAS, ISLANDS = 70, 3
FORMULA = "count ~ np.log(people) + income + spatial_lag(income) + spatial_lag(center(np.log(people))) + zone"
IN_INCOME = ["income", "spatial_lag(income)", "total(income)"]
RULE = tw.weights.Distance(alpha=1, units="km")


def world(rng):
    """Overdispersed counts with a pattern in space, a blank, and a few islands."""
    points = rng.uniform(0, 7000, (AREAS, 2))
    points[:ISLANDS, 0] = 10_000 + 2000 * np.arange(ISLANDS)
    ids = np.array([f"{k:03}" for k in range(AREAS)])
    edges = pd.DataFrame(ids[np.argwhere(np.triu(cdist(points, points) < 1300, 1))], columns=["id_a", "id_b"])
    people, income = rng.lognormal(8, 0.6, AREAS), rng.lognormal(0, 0.5, AREAS)
    mean = people / 800 * np.exp(np.sin(points[:, 0] / 900) - 0.3 * income) * rng.gamma(4, 1 / 4, AREAS)
    count = np.where(np.arange(AREAS) == 10, np.nan, rng.poisson(mean))
    columns = {"area": ids, "people": people, "income": income, "zone": rng.choice(["a", "b"], AREAS), "count": count}
    return pd.DataFrame(points, columns=["x", "y"]).assign(**columns), edges


def conclusions(data, edges, errors, distance, names, unit=1):
    """In the first units and order. Only the intercept and the condition number are left out."""
    model = tw.GCE(FORMULA, data, errors=errors, weights=edges, distance=distance, ids="area")
    found = {"structures": model.compare_errors()}
    for covariance in ("sandwich", "spatial", "hessian"):
        fit = model.fit(covariance)
        tables = {at: fit.marginal_effects(at) for at in ("mean", "average", "mean_probability")}
        for name, table in (tables | {"coefficients": fit.coefficients.drop("Intercept")}).items():
            table.loc[table.index.isin(IN_INCOME), ["estimate", "se", "lower", "upper"]] *= unit
            found[covariance, name] = table
        found[covariance, "areas"] = fit.predict().join(fit.recovered_errors).loc[names].reset_index(drop=True)
        tests = [fit.statistics.drop("condition_number"), fit.entropy_ratio_test(IN_INCOME[:2])]
        found[covariance, "tests"] = pd.concat(tests).to_frame()
        advice = re.findall(r"NOT CONVERGED|CAUTION: .*? Findings|biases .*? standard", " ".join(str(fit).split()))
        found[covariance, "advice"] = pd.DataFrame(advice)
    return found


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
@pytest.mark.parametrize(("seed", "errors"), list(enumerate(STRUCTURES)))
def test_no_conclusion_moves(seed, errors):
    rng, distance = np.random.default_rng(seed), RULE if "distance" in errors else None
    data, edges = world(rng)
    per_person, unit = 10 ** rng.uniform(-6, -2), 10 ** rng.uniform(3, 9)
    names = dict(zip(data["area"], (f"tract {k}" for k in rng.permutation(AREAS)), strict=True))
    moved = data.assign(people=data["people"] * per_person, income=data["income"] * unit, area=data["area"].map(names))
    moved, links = (table.sample(frac=1, random_state=rng) for table in (moved, edges.map(names.get)))
    before = conclusions(data, edges, errors, distance, list(names))
    after = conclusions(moved, links, errors, distance, list(names.values()), unit)
    for name, table in before.items():
        pd.testing.assert_frame_equal(after[name], table, rtol=1e-6, atol=1e-9, obj=str(name))
