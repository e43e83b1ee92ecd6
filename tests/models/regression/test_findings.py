"""Hot spots, and the note that a slope and the spatial effect are confounded."""

import re

import numpy as np
import pandas as pd
import panels
import pytest
from maps import quiet_fit
from paths import FIXTURES

import tractwise as tw
from tractwise.diagnostics.false_discovery import discoveries
from tractwise.models.regression.summaries.confounding import without_pattern

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SPATIAL = {"spatial": "bym2", "weights": panels.lattice(12)[:-1, :-1], "ids": "area"}


@pytest.mark.parametrize(
    ("chances", "expected"),
    [
        ([0.9, 1.0, 0.8, np.nan, 0.97], [0, 1, 4]),  # the doubts average 0.043, and with the next 0.083
        ([0.9, 1.0, 0.9], [1]),
        ([1.0] * 30 + [0.4], range(30)),
        ([0.9, 0.8], []),
    ],
)
def test_discoveries(chances, expected):
    assert np.flatnonzero(discoveries(np.array(chances), 0.05)[0]).tolist() == list(expected)


@pytest.mark.parametrize("name", ["regression", "effects", "panel", "gce", "likelihood"])
def test_hot_spots_are_the_longest_list_within_the_limit(name):
    fit = tw.load(FIXTURES / f"{name}-format-1.nc")
    threshold = 0.7 * fit._overall_risk
    found, chances = fit.hot_spots(threshold, 0.1), fit.exceedance(threshold).dropna()
    assert len(found)
    assert found["exceedance"].is_monotonic_decreasing
    assert found["false_discovery"].iloc[-1] == pytest.approx(1 - chances[found.index].mean())
    assert found["false_discovery"].iloc[-1] <= 0.1
    following = max(chances.drop(found.index), default=0)
    assert following <= 0.5 or 1 - chances[chances >= following].mean() > 0.1
    assert fit.hot_spots(1e6).empty


def confounded_areas():
    rng, (north, east) = np.random.default_rng(0), np.divmod(np.arange(144), 12)
    hidden = np.sin(north / 3) + np.cos(east / 4)
    areas = pd.DataFrame({"follows": hidden + rng.normal(0, 0.5, 144), "other": rng.normal(size=144)})
    return areas.assign(count=rng.poisson(30 * np.exp(0.5 * hidden + 0.2 * areas["other"])), area=areas.index)


def test_for_a_normal_outcome_the_slope_without_pattern_is_generalised_least_squares():
    rows = confounded_areas().merge(pd.DataFrame({"sex": ["f", "m"]}), how="cross").drop(index=range(1, 100, 6))
    rows["level"] = np.log(rows["count"]) + np.random.default_rng(0).normal(0, 0.3, len(rows))
    fit = quiet_fit(tw.Regression("level ~ follows + sex", rows, "normal", strata="sex", **SPATIAL))
    posterior, sigma = fit._posterior, fit.parameters.loc["sigma", "median"]
    X, Z = np.column_stack([np.ones(len(rows)), rows["follows"], rows["sex"] == "m"]), pd.get_dummies(rows["area"])
    inverse = np.linalg.inv(
        sigma**2 * np.eye(len(rows)) + posterior["phi"].var(1).mean() * (1.0 * Z) @ Z.T.astype(float)
    )
    expected = np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ rows["level"])
    missed = without_pattern(fit._spec, fit._spec.spatial, posterior, sigma) - expected
    assert (np.abs(missed) < 0.1 * fit.coefficients["se"]).all()
    assert abs(expected[1] - fit.coefficients.loc["follows", "estimate"]) > 2 * fit.coefficients.loc["follows", "se"]


def test_only_the_covariate_that_follows_the_hidden_field_is_called_confounded():
    areas = confounded_areas()
    spatial = tw.Regression("count ~ follows + other", areas, "poisson", **SPATIAL)
    text = " ".join(str(quiet_fit(spatial)).split())
    ((term, without),) = re.findall(r"(\w+) and the spatial effect are confounded.*?about (\S+)", text)
    refitted = quiet_fit(tw.Regression("count ~ follows + other + (1 | area)", areas, "poisson")).coefficients
    assert term == "follows"
    assert float(without) == pytest.approx(refitted.loc[term, "estimate"], rel=0.1)
