"""Groups, smooths and varying slopes in a formula."""

import numpy as np
import pandas as pd
import pytest
from maps import EDGES, SIZE
from stratified import read, reopened

import tractwise as tw
from tractwise.models.common.new_rows import read_new_rows


@pytest.fixture
def table(areas):
    return areas.assign(**{"ward": np.arange(SIZE) % 4 + 1, "police beat": np.arange(SIZE) % 5, "s": areas["tested"]})


@pytest.mark.parametrize(
    ("right", "terms", "effects"),
    [
        ("(1 | zone)", ["Intercept"], ["zone"]),
        ("(1|zone) + poverty + ( 1 | ward )", ["Intercept", "poverty"], ["zone", "ward"]),
        ("(1 | zone/ward) - 1 + poverty", ["poverty"], ["zone", "zone:ward"]),
        ("(1 | zone:ward) + (1 | `police beat`)", ["Intercept"], ["zone:ward", "police beat"]),
        ("(1 | zone) + (1 | zone/ward)", ["Intercept"], ["zone", "zone:ward"]),
        ("(1 | area) + (1 | ZONE)", ["Intercept"], ["area", "ZONE"]),
        ("poverty + s(poverty) + varying(poverty)", ["Intercept", "poverty"], ["s(poverty)", "varying(poverty)"]),
        ("s(np.log( income )) + np.log(income)", ["Intercept", "np.log(income)"], ["s(np.log(income))"]),
        ("s(poverty^2)", ["Intercept", "I(poverty ** 2)"], ["s(I(poverty ** 2))"]),
        ("s(`police beat`) + s", ["Intercept", "police beat", "s"], ["s(police beat)"]),
        ("I((ward > 3) | (ward < 2))", ["Intercept", "I((ward > 3) | (ward < 2))"], []),
    ],
)
def test_terms_and_effects(table, right, terms, effects):
    design = read(f"count ~ {right}", table).design
    assert (list(design.terms), list(design.effect_terms)) == (terms, effects)


def test_values(table):
    effects = read("count ~ s(np.log(income)) + varying(poverty) + (1 | zone/ward)", table).design.effect_terms
    assert [term[:2] for term in effects.values()][:2] == [("s", "np.log(income)"), ("varying", "poverty")]
    np.testing.assert_allclose(effects["s(np.log(income))"].values, np.log(table["income"]))
    assert list(effects["zone:ward"].values) == list(table["zone"] + ":" + table["ward"].astype(str))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(poverty | zone)", "only an intercept"),
        ("(1 + poverty | zone)", "only an intercept"),
        ("(1 || zone)", "only an intercept"),
        ("(1 | zone + ward)", "crossed groups"),
        ("(1 | zome)", "Did you mean 'zone'"),
        ("1 | zone", "a term of its own"),
        ("s(poverty, k=5)", "no options"),
        ("s(poverty, income)", "one column"),
        ("s(poverty):zone", "a term of its own"),
        ("poverty * (1 | zone)", "a term of its own"),
        ("np.log(s(poverty))", "a term of its own"),
        ("poverty - s(poverty)", "subtracts"),
        ("s(poverty", "bracket"),
        ("s(zone)", "one column of numbers"),
        ("varying(zone)", "one column of numbers"),
        ("s(ward % 3)", "at least 5 different values.* has 3"),
        ("(1 | state)", r"\(1 \| state\) has one level"),
        ("zone + (1 | zone)", "adds nothing"),
        ("C(ward) + (1 | ward)", "adds nothing"),
        ("(1 | zone) + (1 | state:zone)", "divide the rows alike"),
    ],
)
def test_refusals(table, right, message):
    with pytest.raises(tw.InputError, match=message):
        read(f"count ~ {right}", table.assign(state="IL"))


def test_levels_count_only_where_there_is_an_outcome(table):
    with pytest.raises(tw.InputError, match="one level"):
        read("level ~ (1 | zone)", table.assign(level=table["level"].where(table["zone"] == "west")))


def test_other_models_refuse_effects(table):
    with pytest.raises(tw.InputError, match=r"varying\(poverty\).*weights="):
        read("count ~ varying(poverty)", table, weights=None)
    with pytest.raises(tw.InputError, match=r"Only tw.Regression fits the term s\(poverty\)"):
        tw.GCE("count ~ s(poverty)", table)
    with pytest.raises(tw.InputError, match=r"Only tw.Regression fits the term \(1 \| zone\)"):
        tw.Panel("count ~ (1 | zone)", table.assign(year=1), ids="area", time="year", weights=EDGES)


def test_blanks_follow_the_rule_for_covariates(table):
    table.loc[0, "zone"], table.loc[1, "income"] = None, np.nan
    with pytest.raises(tw.InputError, match="'zone' is missing"):
        read("count ~ (1 | zone)", table)
    text = "count ~ s(income) + (1 | zone)"
    assert len(read(text, table, missing="drop").areas) == SIZE - 2
    design = read(text, table, missing="indicator").design
    assert design.terms[2:] == ("missing(income)", "missing(zone)")
    assert design.effect_terms["s(income)"].values[1] == pytest.approx(table["income"].mean())


def test_fewer_terms_keep_the_groups(table):
    inputs = read("count ~ s(income) + s(poverty) + (1 | `police beat`)", table)
    design = inputs.with_formula(inputs.parsed().with_terms(["poverty"])).design
    assert (design.terms, list(design.effect_terms)) == (("Intercept", "poverty"), ["s(poverty)", "police beat"])


def test_new_rows_of_a_saved_model(table, tmp_path):
    table["zone"] = pd.Categorical(table["zone"], ordered=True)
    inputs = reopened(read("count ~ s(center(income)) + (1 | ward) + (1 | zone)", table), tmp_path)
    new = table[:3].assign(ward=["2.0", "9", "new"], zone=["west", "east", "east"])
    effects = read_new_rows(inputs, new, None, False).design.effect_terms
    assert list(effects["ward"].values) == ["2", "9", "new"]
    assert list(effects["zone"].values) == ["west", "east", "east"]
    np.testing.assert_allclose(effects["s(center(income))"].values, table["income"][:3] - table["income"].mean())


def test_the_index_can_be_the_group(table):
    inputs = read("count ~ (1 | area)", table.set_index("area"))
    assert list(inputs.design.effect_terms["area"].values) == list(table["area"])
