"""Rows of totals are found by their label or by arithmetic, and rows that add up by chance are left alone."""

import numpy as np
import pandas as pd
import pytest

import tractwise as tw
from tractwise.data.totals import check_no_totals

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STATES = {"17": "Illinois", "18": "Indiana", "19": "Iowa", "20": "Kansas"}


def counties(seed=0):
    rng = np.random.default_rng(seed)
    people, ids = rng.integers(2000, 30000, 36), [f"{state}{2 * k + 1:03}" for state in STATES for k in range(9)]
    return pd.DataFrame({"area": ids, "people": people, "count": rng.poisson(people / 700)})


def total(rows, label):
    return pd.DataFrame([{"area": label, "people": rows["people"].sum(), "count": rows["count"].sum()}])


def states(data, label=STATES.get):
    return [(rows, total(rows, label(state))) for state, rows in data.groupby(data["area"].str[:2])]


LAYOUTS = {
    "last": (lambda d: [d, total(d, "Midwest")], "1 {}: Midwest"),
    "in the middle": (lambda d: [d[:9], total(d, "00000"), d[9:]], "1 {}: 00000"),
    "below each state": (lambda d: [part for both in states(d) for part in both], "4 {}s: Illinois"),
    "above each state": (lambda d: [part for both in states(d) for part in both[::-1]], "4 {}s: Illinois"),
    "states and nation": (lambda d: [total(d, "US"), *(part for both in states(d) for part in both)], "Illinois"),
    "states at the end": (lambda d: [d, *(own for _, own in states(d))], "4 {}s: Illinois"),
    "shuffled": (
        lambda d: [pd.concat([d, *(own for _, own in states(d, "{}000".format))]).sample(frac=1, random_state=0)],
        r"4 {}s: \d\d000",
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_totals_are_refused_whatever_their_label(layout):
    parts, message = LAYOUTS[layout]
    data = pd.concat(parts(counties()))
    for model in (tw.Regression, tw.diagnose):
        with pytest.raises(tw.InputError, match=f"total of .*{message.format('row')}"):
            model("count ~ 1", data, ids="area", exposure="people")
    with pytest.raises(tw.InputError, match="total of"):
        tw.GCE("count ~ np.log(people)", data, ids="area")
    long = pd.concat([pd.concat(parts(counties(seed))).assign(year=seed) for seed in range(4)])
    with pytest.raises(tw.InputError, match=f"total of .*{message.format('area')}"):
        tw.Panel("count ~ 1", long, ids="area", time="year", weights=np.zeros((len(data), len(data))))


@pytest.mark.parametrize("layout", ["last", "below each state"])
def test_counts_alone_show_a_total(layout):
    with pytest.raises(tw.InputError, match="total of"):
        tw.Regression("count ~ 1", pd.concat(LAYOUTS[layout][0](counties())).drop(columns="people"), ids="area")


def test_a_total_that_includes_hidden_counts_or_is_a_rate():
    data = pd.concat([counties(), total(counties(), "Midwest")], ignore_index=True)
    data = data.assign(shown=data["count"].mask(data["count"] < 10), rate=data["count"] / data["people"])
    for formula, options in (("shown ~ 1", {"exposure": "people"}), ("rate ~ 1", {"family": "normal"})):
        with pytest.raises(tw.InputError, match="1 row: Midwest"):
            tw.Regression(formula, data, ids="area", **options)


def test_a_total_of_more_than_the_table_holds_is_told():
    with pytest.warns(UserWarning, match="All counties may be the total"):
        tw.Regression("count ~ 1", pd.concat([counties()[:20], total(counties(), "All counties")]), ids="area")


@pytest.mark.parametrize(("label", "message"), [(13, "1 period: 13"), ("Total", "'Total' among its periods")])
def test_a_period_of_totals(label, message):
    months = pd.concat([counties(month).assign(month=month) for month in range(1, 13)])
    year = months.groupby("area", as_index=False).sum().assign(month=label)
    with pytest.raises(tw.InputError, match=message):
        tw.Panel("count ~ 1", pd.concat([months, year]), ids="area", time="month", weights=np.zeros((36, 36)))


def test_a_file_is_read_without_the_totals_that_it_names(tmp_path):
    data, parts = counties(), [part for both in states(counties(), "Total {}".format) for part in both]
    pd.concat([*parts, total(data, "Gesamt")]).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning, match="skipped the totals on lines 11, 21, 31, 41, 42"):
        pd.testing.assert_frame_equal(tw.read_table(path, "area"), data)
    data.loc[5, "area"] = "Total Wine"
    data.assign(sex="Total", damage=["total loss", "slight", "none"] * 12, n=[3, 1, 2, 1] * 9).to_csv(path, index=False)
    assert len(tw.Regression("count ~ 1", tw.read_table(path, "area"), ids="area")._spec.design.y) == 36


@pytest.mark.parametrize("size", [8, 40, 1000])
@pytest.mark.parametrize("mean", [0.3, 3, 100])
def test_sums_that_come_out_right_by_chance_are_left_alone(size, mean):
    for rng in map(np.random.default_rng, range(8)):
        people = rng.lognormal(7, 1, size).round()
        data = pd.DataFrame({"count": rng.poisson(mean * people / people.mean()), "people": people})
        data = data.assign(ward=rng.integers(0, size // 4, size), flag=rng.integers(0, 2, size))
        for sizes in (["count"], ["count", "people"]):
            assert check_no_totals(data, sizes, data.index) == []


def test_columns_that_are_neither_labels_nor_amounts_are_passed_over():
    data = pd.concat([counties(), total(counties(), "Midwest")]).assign(shape=b"\xff", tags=[[1]] * 37)
    with pytest.raises(tw.InputError, match="1 row: Midwest"):
        tw.Regression("count ~ 1", data, ids="area")
