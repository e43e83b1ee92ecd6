"""Names in formulas, and that a formula runs nothing, whoever wrote it."""

import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import panels
import pytest
from maps import model
from paths import FIXTURES

import tractwise as tw
from tractwise.data import limits
from tractwise.storage.saved_file import read_record, write_record

NAMES = [
    "median income",
    "población",
    "área km²",
    "women's pay",
    "% poor",
    "µg/m3",
    "2014",
    "class",
    "p",
    "人口",
    'a "b"',
]
RUN = "open('ran', 'w')"
# Each would make the file `ran`, or never end.
HOSTILE = [
    f"I({RUN})",
    f"{{{RUN}}}",
    f"I(('`', {RUN}, '`')[0])",
    f"I(['`', {RUN}, '`'])",
    f"C(poverty, levels=['`', {RUN}, '`'])",
    f"I(poverty + `{RUN}`)",
    f"I(poverty if {RUN} else 1)",
    f"I([{RUN} for _ in [1]])",
    f"I((lambda: {RUN})())",
    f'I(f"{{{RUN}}}")',
    "poverty.to_csv('ran')",
    "np.save('ran', poverty)",
    "np.log.__self__",
    "I(__import__('os'))",
    "\uff4f\uff50\uff45\uff4e('ran', 'w')",
    f"""center(poverty * (poverty != "+{RUN}#"))""",
    "scale(poverty, _spec=1)",
    "I(poverty * 9 ** 9 ** 9)",
    "I(poverty * (1 << 99999999999))",
]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_works_in_backticks(areas, name):
    data = areas.rename(columns={"income": unicodedata.normalize("NFD", name).upper()})
    design = model(data, terms=f"`{name}` + np.log(`{name}`) + center(`{name}`):poverty")._spec.design
    income = areas["income"]
    expected = [income, np.log(income), (income - income.mean()) * areas["poverty"]]
    np.testing.assert_allclose(design.X.T[1:], expected)
    assert design.terms[1] == name
    assert design.terms[2].replace("`", "") == f"np.log({name})"


def test_names_that_start_alike(areas):
    data = areas.rename(columns={"income": "pay 1", "people": "pay 10", "poverty": "pay"})
    design = model(data, "normal", terms="I(`pay 10` / `pay 1` + `pay`)")._spec.design
    np.testing.assert_allclose(design.X[:, 1], areas["people"] / areas["income"] + areas["poverty"])


@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_accents_need_no_backticks(areas, form):
    data = areas.rename(columns={"income": "año"})
    design = model(data, terms=unicodedata.normalize(form, "año + np.log(año)"))._spec.design
    assert design.terms[1:] == ("año", "np.log(año)")


def test_an_exact_name_comes_before_one_in_another_case(areas):
    design = model(areas.assign(Poverty=areas["income"]), terms="poverty + Poverty")._spec.design
    np.testing.assert_array_equal(design.X[:, 1:], areas[["poverty", "income"]])


@pytest.mark.parametrize(
    "term", ["poly(x, 10**9)", "poly(x, degree=29, raw=True)", "bs(x, None, None, 10**9)", "cr(x, df=29)", "cc(x, 29)"]
)
def test_a_basis_is_no_wider_than_the_rows(areas, term):
    with pytest.raises(tw.InputError, match=r"\(\) is asked for [\d,]+ terms, and there are only 28 rows"):
        model(areas.assign(x=areas["poverty"]), terms=term)


def test_a_basis_is_held_to_the_limit_on_memory(areas, monkeypatch):
    monkeypatch.setattr(limits, "MEMORY", 20_000)
    monkeypatch.setattr(limits, "_installed", lambda: 0)
    with pytest.raises(tw.InputError, match=r"25 terms on 28 rows would need.*from poly\(\)"):
        model(areas, terms="poly(poverty, 25)")


@pytest.mark.parametrize("term", ["poly(poverty, 3)", "poly(poverty, 3, raw=True)", "bs(poverty, df=3)"])
def test_a_basis_carries_over_to_a_single_new_row(areas, term):
    cubic = np.polynomial.Polynomial.fit(areas["poverty"], areas["level"], 3)
    predicted = model(areas, "normal", None, term).fit("ml").predict(areas[:1])
    assert predicted["mean"].item() == pytest.approx(cubic(areas["poverty"][0]))


@pytest.mark.parametrize("term", HOSTILE)
def test_a_hostile_term_is_refused(areas, term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    attempts = (
        lambda: model(areas, terms=term),
        lambda: tw.Regression(f"{term} ~ 1", areas),
        lambda: panels.model(panels.simulate(periods=3), f"count ~ {term}"),
        lambda: tw.predict(pd.Series({term: 1.0}), areas, "poisson"),
    )
    for attempt in attempts:
        with pytest.raises(tw.InputError):
            attempt()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["regression", "likelihood", "gce", "panel"])
def test_a_saved_fit_with_a_hostile_formula_runs_nothing(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = read_record(FIXTURES / f"{kind}-format-1.nc")
    formula = f"count ~ I(['`', {RUN}, '`'])"
    fields = {"options": record.fields["options"] | {"formula": formula}} if kind == "panel" else {"formula": formula}
    write_record(replace(record, fields=record.fields | fields), tmp_path / "fit.nc")
    with pytest.raises(tw.InputError, match="cannot call open"):
        fit = tw.load("fit.nc")
        fit.forecast(1) if kind == "panel" else fit.predict(record.tables["data"])
    assert not Path("ran").exists()
