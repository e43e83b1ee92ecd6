"""Expected counts by indirect standardisation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from stratified import STRATA, simulate_rows

import tractwise as tw

# The young have 3 events in 300 people, and the old 12 in 150.
ROWS = pd.DataFrame(
    {"area": list("bbaa"), "age": [1, 2, 1, 2], "count": [1, 2, 2, 10], "population": [200, 50, 100, 100]},
    index=[7, 5, 3, 1],
)


def test_the_rows_own_rates():
    by_area = pd.Series([6.0, 9.0], pd.Index(["b", "a"], name="area"), name="expected")
    pd.testing.assert_series_equal(tw.expected_counts(ROWS, strata="age", ids="area"), by_area)
    by_row = pd.Series([2.0, 4.0, 1.0, 8.0], ROWS.index, name="expected")
    pd.testing.assert_series_equal(tw.expected_counts(ROWS, strata="age"), by_row)
    np.testing.assert_allclose(tw.expected_counts(ROWS, ids="area"), [250 / 30, 200 / 30])
    np.testing.assert_allclose(tw.expected_counts(pd.concat([ROWS, ROWS]), strata="age", ids="area"), 2 * by_area)


@pytest.mark.parametrize(
    "rates",
    [
        {1: 0.1, 2: 0.5},
        pd.Series([0.5, 0.1, 0.9], pd.Index(["2", "1", "3"], name="Age")),
        pd.DataFrame({"age": [2.0, 1.0], "rate": [0.5, 0.1], "year": 2020}),
        pd.DataFrame({"age": [1, 2], "national": [0.1, 0.5]}),
        pd.DataFrame({"age": [1, 2, 2], "count": [1, 1, 4], "population": [10, 5, 5]}),
    ],
)
def test_given_rates(rates):
    found = tw.expected_counts(ROWS.drop(columns="count"), strata=["age"], ids="area", rates=rates)
    np.testing.assert_allclose(found, [45, 60])


def test_rates_are_matched_by_the_names_of_their_levels():
    rows = simulate_rows()
    sums = rows.groupby(STRATA[::-1])[["count", "people"]].sum()
    own, given = (
        tw.expected_counts(rows, "count", "people", STRATA, "area", rates)
        for rates in (None, sums["count"] / sums["people"])
    )
    pd.testing.assert_series_equal(own, given)


def test_suppressed_counts_enter_by_their_likelihood():
    rows = simulate_rows().query("age == 'middle'")
    y, people, hidden = rows["count"], rows["people"], rows["count"].between(1, 9)

    def loss(rate):
        ranges = stats.poisson.cdf(9, rate * people[hidden]) - stats.poisson.cdf(0, rate * people[hidden])
        return -np.log(ranges).sum() - stats.poisson.logpmf(y, rate * people)[~hidden].sum()

    best = optimize.minimize_scalar(loss, bounds=(0.004, 0.016), options={"xatol": 1e-10}).x
    marked = rows.assign(count=y.astype(object).mask(hidden, "<10"))
    np.testing.assert_allclose(tw.expected_counts(marked, population="people", suppressed=(1, 9)), best * people, 1e-6)
    with pytest.raises(tw.InputError, match="suppressed="):
        tw.expected_counts(marked, population="people")


def test_warnings():
    with pytest.warns(UserWarning, match="1 blank.*suppressed="):
        found = tw.expected_counts(ROWS.assign(count=[None, 2, 2, 10]), strata="age")
    np.testing.assert_allclose(found, [4, 4, 2, 8])
    with pytest.warns(UserWarning, match="100,000"):
        tw.expected_counts(ROWS, rates=450)


TOTALS = ROWS.groupby("area", as_index=False).sum().assign(age="All ages")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"rates": {1: 0.1}}, "no rate of zero or more for 2"),
        (ROWS, {"rates": pd.Series([0.1, 0.2, 0.3], [1, 2, 2])}, "several rates for 2"),
        (ROWS, {"rates": [0.1, 0.5]}, "must be a Series"),
        (ROWS, {"rates": ROWS[["age", "population"]]}, "needs a column 'rate'"),
        (ROWS, {"population": "people"}, "population names the column 'people'"),
        (ROWS.assign(population=[0, 1, 1, 1]), {}, "is zero but"),
        (ROWS.assign(population=[None, 1, 1, 1]), {}, "'population' is missing"),
        (ROWS.assign(age=[None, 1, 1, 2]), {}, "blank"),
        (ROWS.assign(count=["*", 12, "*", 10]), {"suppressed": (0, 9)}, "rate for 1"),
        (pd.concat([ROWS, TOTALS]), {}, "'All ages'.*total"),
        (pd.concat([ROWS, TOTALS]), {"ids": None}, "'All ages'.*total"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(tw.InputError, match=message):
        tw.expected_counts(rows, **{"strata": "age", "ids": "area"} | options)


def test_pennsylvania_as_moraga_published_it(shared_data):
    rows = tw.read_table(shared_data / "pennsylvania_lung" / "rows.csv", "area")
    expected = tw.expected_counts(rows, strata=["race", "sex", "age"], ids="area")
    np.testing.assert_allclose(
        expected[:6], [69.62730, 1182.42804, 67.61012, 172.55806, 44.19013, 300.70598], atol=1e-5
    )
