"""The report's sentences and lists, against statsmodels and the data's own arithmetic."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from maps import EDGES, model, quiet_fit
from paths import FIXTURES
from scipy import stats

import tractwise as tw


@pytest.fixture(scope="module")
def towns():
    rng, size = np.random.default_rng(0), 400
    data = pd.DataFrame({"poverty_pct": rng.uniform(5, 30, size), "income": rng.lognormal(10, 0.3, size)})
    data = data.assign(age=rng.uniform(20, 60, size), zone=rng.choice(["north", "south"], size))
    data = data.assign(people=rng.integers(2000, 6000, size), month=rng.integers(1, 13, size))
    eta = 0.02 * data["poverty_pct"] * (1 + (data["zone"] == "south")) - 0.5 * np.log(data["income"] / 2e4)
    eta += ((data["age"] - 40) / 20) ** 2 + 0.3 * (data["month"] == 7) - 0.3 * (data["month"] == 2) - 6
    return data.assign(count=rng.poisson(data["people"] * np.exp(eta)))


def flat(fit):
    return " ".join(str(fit).split())


def said(fit, change):
    """The three figures of a sentence, with a minus for "less"."""
    sentence = re.search(rf"- {re.escape(change)}: (.*?)\.(?: |$)", flat(fit))[1]
    figures = np.array([float(number.replace(",", "")) for number in re.findall(r"\d[\d,.]*(?<!,)", sentence)])
    return -figures[[0, 2, 1]] if re.search("less|lower", sentence) else figures


def listed(fit, title):
    """The rows of a list of places, as lists of cells."""
    block = next(block for block in str(fit).split("\n\n") if block.startswith(title))
    return [re.split(r"\s{2,}", line.strip()) for line in block.splitlines() if re.search(r"\d to -?\d.*\d$", line)]


@pytest.mark.slow
def test_each_sentence_is_the_change_that_statsmodels_gives(towns):
    formula = "count ~ poverty_pct * zone + np.log(income) + age + I(age ** 2) + C(month)"
    fit = tw.Regression(formula, towns, "poisson", exposure="people").fit("ml")
    reference = smf.glm(formula, towns, family=sm.families.Poisson(), exposure=towns["people"]).fit()

    def expected(moves):
        test = reference.t_test(pd.Series(moves).reindex(reference.params.index, fill_value=0).to_numpy())
        return 100 * np.expm1([test.effect[0], *test.conf_int()[0]])

    slope, extra = "poverty_pct", "poverty_pct:zone[T.south]"
    cases = {
        "10 points more poverty_pct, where zone is north": {slope: 10},
        "10 points more poverty_pct, where zone is south": {slope: 10, extra: 10},
        "10% more income": {"np.log(income)": np.log(1.1)},
        "month 7, against 2 (the highest and the lowest of 12)": {"C(month)[T.7]": 1, "C(month)[T.2]": -1},
    }
    for after, before in re.findall(r"- age at (\d+), against (\d+)", flat(fit)):
        moves = {"age": int(after) - int(before), "I(age ** 2)": int(after) ** 2 - int(before) ** 2}
        cases[f"age at {after}, against {before}"] = moves
    assert len(cases) == 6
    for change, moves in cases.items():
        np.testing.assert_allclose(said(fit, change), expected(moves), rtol=0.04, err_msg=change)  # two digits


def test_a_step_beyond_the_quartiles_is_not_missed(towns):
    fit = tw.Regression("count ~ I(age > 57)", towns, "poisson", exposure="people").fit("ml")
    counts = towns.groupby(towns["age"] > 57)[["count", "people"]].sum()
    change = re.search(r"- (age at [\d.]+, against [\d.]+):", flat(fit))[1]
    rates = counts["count"] / counts["people"]
    assert said(fit, change)[0] == pytest.approx(100 * (rates[True] / rates[False] - 1), abs=0.5)


def test_a_sentence_does_not_depend_on_how_its_term_is_scaled(towns):
    fits = (
        tw.Regression(f"count ~ {term}", towns, exposure="people").fit("ml")
        for term in ("poverty_pct", "scale(poverty_pct)")
    )
    np.testing.assert_array_equal(*(said(fit, "10 points more poverty_pct") for fit in fits))


def test_the_sentence_follows_the_link(towns):
    odds = tw.Regression("count ~ poverty_pct", towns, "binomial", trials="people").fit("ml")
    logit = sm.GLM(
        towns[["count"]].assign(rest=towns["people"] - towns["count"]),
        sm.add_constant(towns["poverty_pct"]),
        sm.families.Binomial(),
    ).fit()
    assert "change in the odds" in flat(odds)
    assert said(odds, "10 points more poverty_pct")[0] == round(100 * np.expm1(10 * logit.params.iloc[1]))
    level, line = (
        tw.Regression("count ~ poverty_pct", towns, "normal").fit("ml"),
        smf.ols("count ~ poverty_pct", towns).fit(),
    )
    expected = 10 * np.array([line.params.iloc[1], *line.conf_int().iloc[1]])
    np.testing.assert_allclose(said(level, "10 points more poverty_pct"), expected, atol=0.051)


@pytest.mark.slow
def test_a_smooth_is_told_with_its_bend(towns):
    fit = quiet_fit(tw.Regression("count ~ s(age)", towns, exposure="people"), chains=2, draws=500)
    found = re.findall(r"- age at (\d+), against (\d+)", flat(fit))
    assert len(found) == 2
    for after, before in found:
        truth = 100 * np.expm1(((int(after) - 40) / 20) ** 2 - ((int(before) - 40) / 20) ** 2)
        _, lower, upper = said(fit, f"age at {after}, against {before}")
        assert lower * truth > 0 and lower - (upper - lower) / 2 < truth < upper + (upper - lower) / 2


def test_a_lagged_outcome_is_told_with_its_spillover(areas):
    fit = tw.Regression("level ~ poverty", areas, "normal", spatial="lag", weights=EDGES, ids="area").fit("ml")
    assert said(fit, "10 units more poverty")[0] == pytest.approx(
        10 * fit.impacts["estimate"]["poverty", "total"], abs=0.02
    )


def test_a_panels_sentences_say_where_and_when():
    text = flat(tw.load(FIXTURES / "panel-format-1.nc"))
    assert re.search(r"- minor in the period before at \d+, against \d+:", text)
    assert (
        text.index("Forecast for")
        < text.index("What the covariates do")
        < text.index("Highest forecasts")
        < text.index("Formula")
    )


def test_a_tiny_exposure_is_marked_and_heads_no_list(areas):
    areas = areas.assign(town="Town " + areas["area"])
    areas.loc[3, ["people", "count"]] = 4, 30
    fit = quiet_fit(model(areas, spatial=None, terms="poverty", names="town"))
    risks = fit.area_risks.set_axis(areas["town"]).sort_values("estimate", ascending=False)
    assert risks.index[0] == areas["town"][3]
    rows = listed(fit, "Highest risk")
    assert [row[0] for row in rows] == [*risks.index[1:6], f"{risks.index[0]} *"]
    assert rows[-1][-2:] == ["30", "4"]
    shown = [float(cell) for cell in (rows[0][1], *rows[0][2].split(" to "))]
    np.testing.assert_allclose(shown, 1000 * risks.iloc[1][["estimate", "lower", "upper"]], rtol=0.01)
    assert all(not listed(fit, title)[0][0].endswith("*") for title in ("Most excess events", "Hot spots"))
    hot = {row[0].removesuffix(" *") for row in listed(fit.report(), "Hot spots")}
    assert len(hot) >= min(len(fit.hot_spots()), 5) and hot <= {f"Town {id}" for id in fit.hot_spots().index}


def test_hot_spots_carry_the_names(areas):
    towns = areas.assign(town="Town " + areas["area"])
    found = model(towns, "poisson", None, names="town").fit("ml").hot_spots()
    assert len(found) > 1 and list(found["name"]) == [f"Town {id}" for id in found.index]
    assert "name" not in model(towns, "poisson", None).fit("ml").hot_spots()


def test_risks_from_the_covariates_alone_name_no_hot_spot_and_count_the_excess(towns):
    fit = tw.Regression("count ~ poverty_pct", towns, "poisson", exposure="people").fit("ml")
    excess = towns["count"] - towns["people"] * towns["count"].sum() / towns["people"].sum()
    name, estimate, interval, *_ = listed(fit, "Most excess events")[0]
    assert int(name) == excess.idxmax() and float(estimate) == pytest.approx(excess.max(), rel=0.01)
    count = towns["count"][int(name)]
    exact = stats.chi2.ppf([0.025, 0.975], [2 * count, 2 * count + 2]) / 2 - count + excess.max()
    np.testing.assert_allclose([float(end) for end in interval.split(" to ")], exact, rtol=0.01)
    assert not listed(fit, "Hot spots")
    assert "TAKE CARE: the counts vary" in flat(fit) and "can be trusted" not in flat(fit)
    assert "can be trusted" in flat(
        tw.Regression("count ~ poverty_pct", towns, "quasi_poisson", exposure="people").fit("ml")
    )


@pytest.mark.filterwarnings("ignore")
def test_a_category_with_no_events_gets_no_figure(towns):
    data = towns.assign(count=towns["count"] * (towns["zone"] == "north"))
    text = flat(tw.Regression("count ~ zone", data, "poisson").fit("ml"))
    assert "zone south, against north: the data cannot tell" in text and "Findings (in doubt" in text
