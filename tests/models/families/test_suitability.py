"""When the family does not suit the outcome, the message names the one that does."""

import warnings

import numpy as np
import pandas as pd
import pytest

import tractwise as tw
from tractwise.cli.main import main

AREAS, PERIODS = 40, 10
EDGES = pd.DataFrame({"id_a": range(AREAS - 1), "id_b": range(1, AREAS)})


@pytest.fixture
def rows():
    rng, (period, area) = np.random.default_rng(0), np.divmod(np.arange(AREAS * PERIODS), AREAS)
    x, people = rng.normal(size=len(area)), rng.integers(500, 4000, AREAS)[area]
    count = rng.poisson(people / 200 * np.exp(0.3 * x + rng.normal(0, 0.3, len(area))))
    outcomes = {
        "count": count,
        "risk": 1000 * count / people,
        "share": rng.random(len(area)),
        "change": rng.normal(size=len(area)),
        "miles": rng.gamma(2, 30, len(area)),
        "crime_rate": (1e5 * count / people).round(),
        "any": 1 * (rng.random(len(area)) < 0.4),
        "rare": 1 * (rng.random(len(area)) < 0.03),
        "patchy": count * (rng.random(len(area)) > 0.3),
        "wild": rng.negative_binomial(0.2, 0.02, len(area)),
        "explained": count * (area % 2),
    }
    return pd.DataFrame({"area": area, "period": period, "odd": area % 2, "x": x, "people": people} | outcomes)


def regression(outcome, rows, family="poisson_gamma", **options):
    size = {"binomial": {"trials": "people"}, "normal": {}}.get(family, {"exposure": "people"})
    return tw.Regression(f"{outcome} ~ x + odd", rows, family, **size, **options)


def panel(outcome, rows):
    return tw.Panel(f"{outcome} ~ x", rows, weights=EDGES, ids="area", time="period", exposure="people")


REFUSED = {
    "risk": r"risk \* people / 1000 gives whole counts",
    "share": "family='binomial' and trials=",
    "change": "family='normal'",
    "miles": "family='poisson_gamma' and continuous=True",
}
WARNED = {"crime_rate": "named like a rate", "any": "family='binomial'", "patchy": "zero_inflated=True"}


@pytest.mark.parametrize("build", [regression, panel])
def test_the_message_names_the_family(build, rows):
    for outcome, words in REFUSED.items():
        with pytest.raises(tw.InputError, match=words):
            build(outcome, rows)
    for outcome, words in WARNED.items():
        with pytest.warns(UserWarning, match=words):
            assert words in " ".join(str(build(outcome, rows)).split())


def test_the_other_families(rows):
    cases = [("any", "normal", "family='binomial'"), ("wild", "poisson", "family='poisson_gamma'")]
    for outcome, family, words in [*cases, ("patchy", "binomial", "zero_inflated=True")]:
        with pytest.warns(UserWarning, match=words):
            regression(outcome, rows, family)
    with pytest.raises(tw.InputError, match="no upper limit, use family='poisson_gamma'"):
        tw.Regression("count ~ x", rows, "binomial")
    assert "gives whole counts" in tw.diagnose("risk ~ x", rows, exposure="people").reason


def test_outcomes_that_suit_get_no_warning(rows):
    with warnings.catch_warnings(action="error"):
        for outcome in ("count", "rare", "wild", "explained"):
            regression(outcome, rows), panel(outcome, rows)
        regression("patchy", rows, zero_inflated=True), tw.Regression("any ~ x", rows, "binomial")


@pytest.mark.filterwarnings("always")
def test_the_shell_gives_the_same_advice(rows, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows.to_csv("rows.csv", index=False), EDGES.to_csv("edges.csv", index=False)
    of_panel = ["panel", "rows.csv", "--weights", "edges.csv", "--ids", "area", "--time", "period"]
    for command in (["fit", "rows.csv", "--method", "ml"], of_panel):
        assert main([*command, "--exposure", "people", "--formula", "share ~ x"]) == 2
        assert REFUSED["share"] in capsys.readouterr().err
    assert main(["fit", "rows.csv", "--method", "ml", "--formula", "patchy ~ x"]) == 0
    assert WARNED["patchy"] in capsys.readouterr().err
