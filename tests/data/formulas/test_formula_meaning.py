"""Every term means what its writer meant, or the writer is told."""

import warnings

import formulaic
import numpy as np
import pandas as pd
import panels
import pytest
import statsmodels.api as sm
from maps import model

import tractwise as tw
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.storage.saved_file import read_record, write_record

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def data(areas):
    areas = areas.assign(a=areas["poverty"], b=areas["income"] / 1e4, c=areas["level"], log_n=np.log(areas["people"]))
    return areas.assign(**{"people-density": areas["tested"] / 7, "per/km2": areas["cases"] / 3})


def poisson(data, terms, **options):
    return model(data, "poisson", None, terms, **options)


@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("a^2", lambda d: d.a**2),
        ("a ** 3", lambda d: d.a**3),
        ("a^-0.5", lambda d: d.a**-0.5),
        ("np.log(`a`)^2", lambda d: np.log(d.a) ** 2),
        ("{a + b}^2", lambda d: (d.a + d.b) ** 2),
        ("a^2:b", lambda d: d.a**2 * d.b),
        ("I(a^2 + 3 * b^2)", lambda d: d.a**2 + 3 * d.b**2),
        ("I(-a^2)", lambda d: -(d.a**2)),
        ("I((a > 20) + (b > 3.5))", lambda d: np.sum([d.a > 20, d.b > 3.5], axis=0)),
        ("I((a > 20) - (b > 3.5))", lambda d: np.where(d.a > 20, 1, 0) - np.where(d.b > 3.5, 1, 0)),
        ("I((a > 20) * (c > 10) + (b > 3.5))", lambda d: np.sum([(d.a > 20) & (d.c > 10), d.b > 3.5], axis=0)),
        ("I(-(a > 20))", lambda d: np.where(d.a > 20, -1, 0)),
        ("np.exp(a > 20)", lambda d: np.where(d.a > 20, np.e, 1)),
        ("I(a / np.power(10, 20))", lambda d: d.a / 1e20),
        ("log(a, 2)", lambda d: np.log2(d.a)),
        ("log(a, base=10)", lambda d: np.log10(d.a)),
        ("people-density", lambda d: d["people-density"]),
        ("np.log(People-Density)^2", lambda d: np.log(d["people-density"]) ** 2),
        ("C(a > 20, Treatment)", lambda d: d.a > 20),
        ("per/km2", lambda d: d["per/km2"]),
    ],
)
def test_arithmetic_is_read_as_it_is_meant_with_a_note(data, term, right):
    regression = poisson(data, term)
    np.testing.assert_allclose(regression._spec.design.X[:, 1:], np.c_[right(data)], rtol=1e-12)
    assert "was read as" in " ".join(str(regression).split())


@pytest.mark.parametrize(
    "terms",
    [
        *(
            "a - 1",
            "0 + a",
            "-1 + a",
            "0 + a - 1",
            "a*b - a:b",
            "(a + b)^2",
            "(a + b)^3",
            "(a + b + c)**2 - a:b",
            "a^1",
        ),
        *(
            "(c + a + b)**3",
            "(a + b)*(a + c)",
            "zone/a",
            "a + b - b",
            "I((a > 20) ^ (b > 3.5))",
            "I(a * (zone == 'west'))",
        ),
        *(
            "I((a > 20) & (b > 3.5))",
            "np.round(a, 1)",
            "I(np.log(a) > 6 / 2)",
            "I(a * 10**-3)",
            "poly(a, 2):zone",
            "a + b - a:b",
        ),
        *(f"C(zone, contr.{name})" for name in ("sum", "treatment", "helmert", "poly", "SAS")),
        *("C(zone, Treatment())", "C(zone, contrasts=Sum)", "C(zone, Treatment('west'))"),
    ],
)
def test_a_sound_formula_is_formulaics_own_and_gets_no_note(data, terms):
    regression, right = poisson(data, terms), formulaic.model_matrix(terms, data)
    np.testing.assert_allclose(regression._spec.design.X, right.to_numpy(float))
    assert regression._spec.design.terms == tuple(right.columns)
    assert "was read as" not in str(regression)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("a - b", "'- b' removes a term that is not there"),
        ("a - nothing", "'- nothing' removes"),
        ("-a + b", "'- a' removes"),
        ("b + (a - 1)", "'- 1' removes"),
        ("(a - b)^2", "'- b' removes"),
        ("(a:b)^2", "would be just a:b"),
        ("a + (a)^2", "would be just a"),
        ("a + a*a", "would lose a factor"),
        ("a:b:a", "would lose a factor"),
        ("a / 100", r"within I\(\)"),
        ("(a + b)^0.5", "whole number"),
        ("np.maximum(a, b, c)", "takes two arguments"),
        ("np.sqrt(a, b)", "takes one argument"),
        ("I(a > 20 & b > 3)", "brackets around each comparison"),
        ("np.where(a > 20, 'high', 'low')", "cannot be evaluated|holds"),
        ("I(np.log(a - 20) > 1)", r"np.log\(a - 20\) is not a number"),
        ("C(np.floor(np.sqrt(a - 20) / 2))", "is not a number"),
        ("Intercept", "same name"),
        ("a:offset(log_n)", "a term of its own"),
        ("offset(scale(a))", "a row's own columns"),
        ("offset(people)", "An offset is a logarithm"),
        ("(a + b + c)**20", "limit is 10"),
        ("(a + b)**1000000000000", "limit is 10"),
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "limit of 5,000"),
        (f"({'+'.join(f'x{k}' for k in range(200))})^9", "limit of 5,000"),
        (":".join(f"C(a > {k})" for k in range(10, 35)), "crosses 25 columns"),
        (":".join(f"poly({name}, 20)" for name in ("a", "b", "c", "log_n", "income", "people")), "GB of memory"),
        pytest.param("a" + " + a" * 30_000, "limit is 100,000", id="long"),
        pytest.param("I(a" + " + a" * 5000 + ")", "cannot be read", id="deep"),
        ("C(zone, levels=[1] * 10**10)", "cannot hold"),
        ("I(zone == 10**10 * I('a' + 'b'))", "cannot hold"),
        ("I(zone == '%10000000000d' % 1)", "cannot hold"),
        ("I(a * np.abs(10**999) ** 99999999999)", "cannot hold"),
        ("np.round(a, 10**10)", "cannot hold"),
        ("C(zone * 10**10)", "multiplies 'zone'"),
    ],
)
def test_a_term_that_would_be_lost_or_never_end_is_refused(data, terms, message):
    with pytest.raises(tw.InputError, match=message):
        poisson(data.assign(Intercept=data["a"]), terms, exposure=None)


@pytest.mark.parametrize(
    ("terms", "message"), [("a/b", r"For a ratio, write I\(a/b\)"), ("a-1", "write `a-1`"), ("a:2014", "write `2014`")]
)
def test_a_formula_with_two_readings_warns(data, terms, message):
    with pytest.warns(UserWarning, match=message):
        poisson(data.assign(**{"a-1": data["c"]}), terms)


def test_every_model_reads_a_square(data):
    long = panels.simulate(periods=3)
    assert panels.model(long, "count ~ poverty^2")._spec.terms[1] == "I(poverty ** 2)"
    assert tw.GCE("count ~ a + a^2", data).fit().coefficients.index[2] == "I(a ** 2)"
    assert tw.diagnose("count ~ a + a^2", data).ranges.loc["I(a ** 2)", "max"] == data["a"].max() ** 2


@pytest.mark.parametrize(
    ("offset", "exposure", "right"),
    [
        ("offset(log(people))", None, lambda d: d.log_n),
        ("offset(log_n)", None, lambda d: d.log_n),
        ("offset(np.log(people / 1000))", None, lambda d: d.log_n - np.log(1000)),
        (
            "offset(log(people)) + offset(-0.5 * log(`people-density`))",
            None,
            lambda d: d.log_n - np.log(d.tested / 7) / 2,
        ),
        ("offset(log(b))", "people", lambda d: d.log_n + np.log(d.b)),
    ],
)
def test_an_offset_is_fitted_selected_saved_and_predicted(data, tmp_path, offset, exposure, right):
    glm = sm.GLM(data["count"], sm.add_constant(data["a"]), sm.families.Poisson(), offset=right(data)).fit()
    fit = poisson(data, f"a + {offset}", exposure=exposure).fit("ml", select="forward", p_to_enter=0.9)
    np.testing.assert_allclose(fit.coefficients["estimate"], glm.params, rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    new = data.assign(people=3 * data["people"], log_n=data["log_n"] + np.log(3))
    np.testing.assert_allclose(tw.load(tmp_path / "fit.nc").predict(new)["mean"], 3 * glm.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("offset", ["log(people)", "log(people / 2) + np.log(2)"])
def test_a_panel_takes_an_offset(tmp_path, offset):
    long = panels.simulate(periods=4)
    write_record(panels.model(long, f"count ~ poverty + offset({offset})")._spec.to_record(), tmp_path / "inputs.nc")
    inputs, people = PanelInputs.from_record(read_record(tmp_path / "inputs.nc")), panels.wide(long, "people")
    new = long[long["period"] == "2014-04"].assign(period="2014-05", people=lambda rows: 2 * rows["people"])
    np.testing.assert_allclose(inputs.size, people)
    np.testing.assert_allclose(inputs.covariates.future(1, None)[1], people[-1:])
    np.testing.assert_allclose(inputs.covariates.future(1, new)[1], 2 * people[-1:])


@pytest.mark.slow
def test_an_offset_and_a_category_hold_in_a_backtest():
    long = panels.simulate(periods=6)
    codes = long["area"].astype(int) % 3
    long = long.assign(
        log_n=np.log(long["people"]), g=pd.Categorical.from_codes(codes, [5, 3, 4]), word=codes.astype(str) + "a"
    )
    with warnings.catch_warnings(action="ignore", category=tw.ConvergenceWarning):
        ours, plain = (
            own.backtest(1, seed=1, progress=False).forecasts["mean"]
            for own in (
                panels.model(long, "count ~ g + offset(log_n)"),
                panels.model(long, "count ~ word", exposure="people"),
            )
        )
    np.testing.assert_allclose(ours, plain, rtol=1e-4)


def test_an_offset_is_refused_where_it_would_be_ignored_or_doubled(data):
    for make in (lambda text: tw.Regression(text, data, "normal"), lambda text: tw.GCE(text, data)):
        with pytest.raises(tw.InputError, match="only the Poisson families"):
            make("count ~ a + offset(log_n)")
    with pytest.raises(tw.InputError, match="given twice"):
        poisson(data, "a + offset(log(people))")


def test_an_exposure_that_was_logged_already_is_caught(data):
    people = np.geomspace(300, 90_000, len(data))
    alone = pd.DataFrame({"count": np.random.default_rng(0).poisson(people / 100), "n": np.log(people)})
    for table, name, sign in (
        (data.assign(n=np.log10(data["people"] / 10).round(3)), "n", "follows the log of 'people'"),
        (data[["count", "log_n"]], "log_n", "its name says so"),
        (alone, "n", "rises as its exponential"),
    ):
        with pytest.warns(UserWarning, match=f"a logarithm already.*{sign}"):
            assert "a logarithm already" in str(tw.Regression("count ~ 1", table, exposure=name))
    long = panels.simulate(periods=3)
    with pytest.warns(UserWarning, match="a logarithm already"):
        panels.model(long.assign(ln_people=np.log(long["people"])), exposure="ln_people")
    assert "logarithm" not in str(poisson(data.assign(expected=data["people"] / 200), "a", exposure="expected"))


@pytest.mark.parametrize(("name", "ddof"), [("scale", 1), ("standardize", 0), ("center", None)])
def test_scaling_skips_blanks(data, name, ddof):
    data.loc[[2, 5], "a"] = np.nan
    right = (data["a"] - data["a"].mean()) / (1 if ddof is None else data["a"].std(ddof=ddof))
    regression = poisson(data, f"{name}(a)", missing="indicator")
    np.testing.assert_allclose(regression._spec.design.X[:, 1], right.fillna(0))
    fit = regression.fit("ml")
    np.testing.assert_allclose(fit.predict(data[:4])["mean"], fit.fitted[:4])


@pytest.mark.parametrize(
    "term", ["poly(a, 2)", "bs(a, df=4)", "cr(a, df=3, constraints='center')", "cc(a, df=3) - 1", "cr(a, df=3)"]
)
def test_a_basis_skips_blanks(data, term):
    whole = poisson(data[2:], term).fit("ml").fitted
    data.loc[[0, 1], "a"] = np.nan
    np.testing.assert_allclose(poisson(data, term, missing="indicator").fit("ml").fitted[2:], whole, rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "uncentred"),
    [
        ("cr(a, df=4)", "0 + cr(a, df=5)"),
        ("cc(a, df=3)", "0 + cc(a, df=4)"),
        ("cr(a, knots=[15, 25])", "0 + cr(a, knots=[15, 25])"),
        ("0 + C(zone) + cr(a, df=3)", "0 + I(1.0 * (zone == 'south')) + I(1.0 * (zone == 'west')) + cr(a, df=4)"),
        ("bs(a, df=5, include_intercept=True)", "0 + bs(a, df=5, include_intercept=True)"),
        ("b + b:cr(a, df=3)", "b:cr(a, df=4)"),
    ],
)
def test_a_spline_is_centred_where_another_term_has_its_constant(data, tmp_path, terms, uncentred):
    X = formulaic.model_matrix(uncentred, data)
    theirs = sm.GLM(data["count"], X, sm.families.Poisson(), exposure=data["people"]).fit()
    poisson(data, terms).fit("ml").save(tmp_path / "fit.nc")
    fit, new = tw.load(tmp_path / "fit.nc"), data[:4].assign(a=[8.0, 12, 20, 33])
    np.testing.assert_allclose(fit.fitted, theirs.fittedvalues, rtol=1e-6)
    expected = theirs.predict(X.model_spec.get_model_matrix(new), exposure=new["people"])
    np.testing.assert_allclose(fit.predict(new)["mean"], expected, rtol=1e-6)


def test_a_centred_spline_sums_to_zero_and_one_that_can_stand_is_left_alone(data):
    X = poisson(data, "cr(a, df=4) + cc(b, df=3)")._spec.design.X
    np.testing.assert_allclose(X.mean(0), np.eye(8)[0], atol=1e-12)
    for terms in ("0 + cr(a, df=4)", "b:cr(a, df=3)", "cr(a, df=3, constraints='center')"):
        np.testing.assert_allclose(poisson(data, terms)._spec.design.X, formulaic.model_matrix(terms, data))


def test_a_panel_takes_a_cyclic_spline():
    X = panels.model(panels.simulate(), "count ~ cc(quarter, df=2, lower_bound=0, upper_bound=4)")._spec.X
    assert X.shape[2] == np.linalg.matrix_rank(X.reshape(-1, 3)) == 3
