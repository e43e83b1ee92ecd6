"""Counts that are hidden for being small."""

import numpy as np
import pandas as pd
import pytest
from stratified import STRATA, read, reopened, simulate_rows

import tractwise as tw

ROWS = simulate_rows()
SMALL = ROWS["count"].between(1, 9).to_numpy()


def marked(mark, **cells):
    counts = ROWS["count"].astype(object).mask(SMALL, mark)
    for place, cell in cells.items():
        counts[int(place[1:])] = cell
    return ROWS.assign(count=counts)


def inputs_of(table, suppressed=(1, 9), text="count ~ age", **options):
    return read(text, table, strata=STRATA, suppressed=suppressed, **options)


def assert_as_published(design):
    np.testing.assert_array_equal(design.censored, SMALL)
    np.testing.assert_array_equal(design.y, ROWS["count"].mask(SMALL))
    assert design.suppressed[1:] == (1, 9)


@pytest.mark.parametrize(
    "mark", [np.nan, None, "", "NA", "<10", "< 10", "≤9", "<=9", "1-9", "Suppressed", "*", "**", "(D)", "x", "..", "-"]
)
def test_marks_in_a_table_and_in_a_file(mark, tmp_path, recwarn):
    assert_as_published(inputs_of(marked(mark)).design)
    assert not recwarn
    marked(mark).to_csv(tmp_path / "rows.csv", index=False)
    assert_as_published(inputs_of(tw.read_table(tmp_path / "rows.csv", "area")).design)


@pytest.mark.parametrize("kind", ["str", "category"])
@pytest.mark.parametrize("large", ["1,234", "1.234", "1 234"])
def test_counts_as_text(kind, large):
    table = marked("<10", r5=large).astype({"count": "str"}).astype({"count": kind})
    assert inputs_of(table).design.y[5] == 1234


def test_an_unknown_count_is_not_suppressed():
    inputs = inputs_of(marked("Suppressed", r5="Missing"))
    assert not inputs.design.informative[5]
    assert any("'Missing'" in note for note in inputs.notes)


def test_a_word_that_a_file_has_lost_is_told(tmp_path):
    marked("", r5="Missing").to_csv(tmp_path / "rows.csv", index=False)
    with pytest.warns(UserWarning, match="read as missing"):
        table = tw.read_table(tmp_path / "rows.csv", "area")
    with pytest.warns(UserWarning, match="so is taken as suppressed"):
        inputs_of(table)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (marked("<5"), r"suppressed=\(1, 4\)"),
        (marked("*", r5=4), "shows 1 count from 1 to 9"),
        (marked("*", r5=None), "1 blank beside its marks"),
    ],
)
def test_warnings(table, message):
    with pytest.warns(UserWarning, match=message):
        inputs_of(table)


@pytest.mark.parametrize(
    "bad", [9, (9, 1), (-1, 9), (1, 9.5), (1, 5000), "19", (1, 5, 9), True, (1, np.inf), (1, None)]
)
def test_bad_ranges(bad):
    with pytest.raises(tw.InputError, match="two whole numbers"):
        inputs_of(marked("*"), bad)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (ROWS, {}, "no count of 'count' is suppressed"),
        (ROWS.assign(count="*"), {}, "Every count"),
        (marked("<20"), {}, r"'<20', which contradicts.*\(1, 19\)"),
        (marked("0-9"), {}, "contradicts"),
        (marked("*", r5="-"), {}, "dashes"),
        (marked("*", r5=">100"), {}, "not a number.*>100"),
        (marked("*", r5="twelve"), {}, "not a number.*twelve"),
        (marked("*").assign(people=ROWS["people"] * ~SMALL), {}, "exposure 'people' is zero"),
        (marked("*").assign(people=ROWS["people"] * ~SMALL), {"sizes": {"trials": "people"}}, "trials are fewer"),
        (marked("*"), {"text": "np.sqrt(count) ~ age"}, "must be a column"),
        (marked("<10"), {"suppressed": None}, r"suppressed=\(1, 9\)"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(tw.InputError, match=message):
        inputs_of(table, **options)


@pytest.mark.parametrize("options", [{"family": "normal"}, {"family": "quasi_poisson"}, {"continuous": True}])
def test_only_for_counts(options):
    with pytest.raises(tw.InputError, match="probability of each count"):
        tw.Regression("count ~ age", marked("*"), ids="area", strata=STRATA, suppressed=(1, 9), **options)


def test_the_range_outlasts_saving_and_other_terms(tmp_path):
    inputs = reopened(inputs_of(marked("<10")), tmp_path)
    assert_as_published(inputs.with_formula("count ~ sex").design)
    hidden = np.arange(len(ROWS)) < 30
    np.testing.assert_array_equal(inputs.hiding(hidden).design.informative, ~hidden)


def test_dropped_rows_take_their_marks_along():
    table = marked("*").assign(smokers=pd.Series(ROWS["smokers"][7:]))
    np.testing.assert_array_equal(inputs_of(table, text="count ~ smokers", missing="drop").design.censored, SMALL[7:])
