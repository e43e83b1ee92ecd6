"""The API page lists the members of every kind of model and fit, since each is a promise."""

import re
from pathlib import Path

import pytest

import tractwise as tw

TESTS = Path(__file__).parent


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_page_has_every_member_and_no_other():
    fits = [tw.load(path) for path in (TESTS / "fixtures").glob("*.nc")]
    members = set().union(*(public(fit) | public(fit.model) for fit in fits))
    page = (TESTS.parent / "docs" / "api.md").read_text("utf-8")
    section = page.partition("## Members")[2].partition("## Other results")[0]
    assert set(re.findall(r"`(\w+)(?:\(\))?`", section)) == members
