"""The API reference describes every public name and member, since each is a promise."""

import re
from pathlib import Path

import pytest

import tractwise as tw
from docs.site import reference
from tests.public import FITS

PUBLIC = (Path(__file__).parent / "public.txt").read_text("utf-8")
# What PyMC and PyTensor require of a distribution, a step method or an Op, and describe themselves.
THEIRS = {"rv_op", "rv_type", "default_output", "make_node", "perform", "pullback"}
THEIRS |= {"default_tune_steps", "name", "setup_chain", "stats_dtypes_shapes", "step"}


@pytest.fixture(scope="module")
def written():
    return reference.pages()


def groups():
    """Each heading of public.txt, with its members. A field that repeats an argument is described as that."""
    for group in PUBLIC.split("\n\n"):
        arguments = re.findall(r"\w+", group.partition("\n    ")[0].partition("(")[2])
        yield group.splitlines()[0], set(re.findall(r"^    (\w+)", group, re.M)) - THEIRS - set(arguments)


def entries(text):
    return set(re.findall(r"^:::\{py:\w+\} (?:\w+\.)?(\w+)", text, re.M))


def test_it_has_every_public_name_and_no_other_each_with_its_members(written):
    parts = re.split(r"^:+\{py:(?:class|function)\} (tw[\w.]+)", "".join(written.values()), flags=re.M)
    found = dict(zip(parts[1::2], parts[2::2], strict=True))
    names = {re.match(r"[\w.]+", head)[0]: members for head, members in groups() if head.startswith("tw.")}
    del names["tw.weights"]
    assert set(found) == set(names)
    assert not {(name, member) for name, members in names.items() for member in members - entries(found[name])}


def test_it_has_every_member_of_a_fit(written):
    members = set().union(*(members for head, members in groups() if head in FITS))
    assert entries(written["Fits"]) == members | {"impacts"}  # of a lagged outcome, which has no saved fixture


def test_it_has_every_member_of_the_other_results(written):
    sections = dict(re.findall(r"^## From `([\w.]+)[()]*`(.*?)(?=^## |\Z)", written["Other results"], re.M | re.S))
    results = {head.split()[-1].removesuffix("()"): members for head, members in groups() if "The result of" in head}
    assert results
    assert {source: entries(sections[source]) for source in results} == results


@pytest.mark.slow
@pytest.mark.filterwarnings("error::tractwise.ConvergenceWarning")
def test_the_examples_that_load_their_data_run(written):
    blocks = re.findall(r"^```python\n(.*?)^```", "".join(written.values()), re.M | re.S)
    whole = [block for block in blocks if "tw.example(" in block]
    assert len(whole) >= 6
    for block in whole:
        exec(block, {"tw": tw})
