"""Hard data gives a sound answer or a named cause. Any stray warning fails a test here."""

from dataclasses import replace

import numpy as np
import pandas as pd
import panels
import pytest
from maps import EDGES, model, quiet_fit
from scipy import integrate, optimize, stats

import tractwise as tw
from tractwise.inference.basis import separation, whitening
from tractwise.models.families import FAMILIES
from tractwise.models.panel.spec.specification import PanelInputs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::tractwise.ConvergenceWarning")
SHORT = {"draws": 500, "chains": 2, "tune": 200, "max_iterations": 500}
FITS = {
    "ml": lambda data, terms="poverty": quiet_fit(model(data, "poisson_gamma", None, terms), method="ml"),
    "car": lambda data, terms="poverty": quiet_fit(model(data, terms=terms), **SHORT),
    "gce": lambda data, terms="poverty": tw.GCE(f"count ~ {terms}", data, ids="area").fit(),
}


def words(thing):
    return " ".join(str(thing).split())


def with_count(data, value, rows=(3,)):
    return data.assign(count=data["count"].astype(float).mask(data.index.isin(rows), value))


def assert_finite(fit):
    for table in (fit.coefficients[["estimate", "se"]], fit.statistics, fit.fitted, fit.predict()):
        assert np.isfinite(table).to_numpy().all(), table
    assert "nan" not in words(fit).lower().split()


def test_all_zeros_give_the_posteriors_upper_bound_and_say_so(areas, tmp_path):
    fit = quiet_fit(model(areas.assign(count=0), "poisson", None, "1"))
    people, grid = areas["people"].sum(), np.linspace(-50, 0, 20_001)
    mass = np.cumsum(stats.norm.pdf(grid, np.log(0.5 / people), 5) * np.exp(-people * np.exp(grid)))
    assert np.interp(fit.coefficients["upper"].item(), grid, mass / mass[-1]) == pytest.approx(0.975, abs=0.012)
    fit.save(tmp_path / "fit.nc")
    assert "zero in every area, so the data give only the upper bound" in words(tw.load(tmp_path / "fit.nc"))
    assert_finite(fit)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda d: model(d.assign(count=0), priors="crimestat").fit(), "zero in every area.*psi"),
        (lambda d: tw.GCE("count ~ 1", d.assign(count=0)), "nothing to explain"),
        (lambda d: model(with_count(d, 1e15)).fit(), r"above 1e\+13.*003.*method='ml'"),
        (lambda d: model(with_count(d, 1e20)), "'count' is above 9e15.*003"),
        (lambda d: model(d.assign(tested=1e20), "binomial"), "'tested' is above 9e15"),
        (lambda d: tw.GCE("count ~ 1", with_count(d, 1e20)), "'count' is above 9e15"),
        (lambda d: tw.GCE("count ~ 1", d, trials=10**20), "trials is above 9e15"),
        (lambda d: model(d.assign(income=d["income"] * 1e200)), r"income has values of about \de\+204"),
        (lambda d: model(d.assign(income=d["income"] * 1e-200)), "income has values.*Change its unit"),
        (lambda d: model(d.assign(poverty=d["poverty"] + 1e15)), "subtract its mean"),
        (lambda d: model(d[:1], spatial=None, terms="1").fit("ml"), "Add rows, or fit with method='mcmc'"),
        (lambda d: model(d.assign(count=5, people=9), "quasi_poisson", None).fit("ml"), "reproduce the counts"),
        (lambda d: model(d, terms="C(area) + poverty"), "29 terms but only 28 rows"),
        (lambda d: tw.diagnose("count ~ C(area):C(income):C(poverty)", d), "21,952 terms but only 28 rows"),
    ],
)
def test_what_cannot_be_fitted_names_its_cause(areas, attempt, message):
    with pytest.raises(tw.InputError, match=message):
        attempt(areas)


def test_a_huge_count_is_sampled_to_the_maximum_likelihood(areas):
    regression = model(with_count(areas, 1e9), "poisson", None, "poverty")
    fit, maximum = quiet_fit(regression), regression.fit("ml").coefficients
    assert fit.converged
    assert ((fit.coefficients["estimate"] - maximum["estimate"]).abs() < 0.2 * maximum["se"]).all()
    np.testing.assert_allclose(fit.coefficients["se"], maximum["se"], rtol=0.1)


@pytest.mark.parametrize("family", ["poisson", "poisson_gamma", "poisson_lognormal"])
@pytest.mark.parametrize("count", [1e9, 1e13])
def test_a_huge_count_is_pointed_out(areas, family, count):
    fit = quiet_fit(model(with_count(areas, count), family, terms="poverty"), **SHORT)
    assert "in 003, over 1,000 times all the others" in words(fit)
    assert_finite(fit)


def test_a_huge_counts_likelihood_keeps_its_digits():
    """The Poisson noise is then nothing, which leaves the density of the mixing distribution."""
    y, one = np.array([1e11]), np.ones(1)
    lognormal = FAMILIES["poisson_lognormal"].log_likelihood(y, one, 3 * one, 4.0)
    assert lognormal == pytest.approx(stats.lognorm.logpdf(y, 4, scale=np.exp(3)), abs=0.01)
    gamma = FAMILIES["poisson_gamma"].log_likelihood(1e4 * y, one, 33 * one, 0.5)
    assert gamma == pytest.approx(stats.gamma.logpdf(1e4 * y, 0.5, scale=2 * np.exp(33)), abs=1e-6)


@pytest.mark.parametrize("rows", [1, 2])
def test_one_or_two_areas_lean_on_the_priors(areas, rows):
    fit = quiet_fit(model(areas[:rows], terms="1", weights=EDGES[: rows - 1]), **SHORT)
    assert "for 4 parameters, the errors are rough" in words(fit)
    assert "psi unbounded" in words(model(areas[:rows], spatial=None, terms="1", priors="crimestat"))
    assert_finite(fit)


@pytest.mark.parametrize("spatial", ["car", "sar"])
def test_islands_alone_have_independent_effects(areas, spatial):
    priors = {"tau": tw.Prior("Gamma", alpha=4e4, beta=1e4), "beta": tw.Prior("Normal", mu=-5, sigma=1e-3)}
    fit = quiet_fit(model(areas, "poisson", spatial, "1", weights=EDGES[:0], priors=priors))
    phi = np.linspace(-4, 4, 2001)[:, None]
    density = stats.norm.pdf(phi, 0, 0.5) * stats.poisson.pmf(
        areas["count"], areas["people"].to_numpy() * np.exp(phi - 5)
    )
    expected = integrate.trapezoid(phi * density, axis=0) / integrate.trapezoid(density, axis=0)
    np.testing.assert_allclose(fit.area_effects["estimate"], expected, atol=0.04)
    assert fit.parameters.loc["rho", ["estimate", "se"]].tolist() == pytest.approx([0.5, 12**-0.5], abs=0.03)
    assert "rho keeps its prior" in words(fit)


@pytest.mark.parametrize("kind", FITS)
def test_a_covariates_unit_and_origin_only_rescale_its_coefficient(areas, kind):
    plain = FITS[kind](areas)
    estimate, se = plain.coefficients.loc["poverty", ["estimate", "se"]]
    for unit, origin in ((1e9, 0), (1e-12, 0), (0.01, 1e9)):
        fit = FITS[kind](areas.assign(poverty=areas["poverty"] * unit + origin))
        found = fit.coefficients.loc["poverty", ["estimate", "se"]] * unit
        assert found.tolist() == pytest.approx([estimate, se], abs=se * (0.25 if kind == "car" else 1e-3))
        assert_finite(fit)


@pytest.mark.parametrize(
    ("family", "terms", "change", "said"),
    [
        ("binomial", "poverty", lambda d: {"cases": d["tested"] * (d["poverty"] > 20)}, "poverty can predict cases"),
        (
            "binomial",
            "zone",
            lambda d: {"cases": d["cases"].mask(d["zone"] == "west", d["tested"])},
            "zone[T.west] can",
        ),
        ("binomial", "1", lambda d: {"cases": d["tested"]}, "only the lower bound"),
        (
            "poisson_gamma",
            "poverty + zone",
            lambda d: {"count": d["count"] * (d["zone"] != "west")},
            ": zone[T.west] can",
        ),
    ],
)
def test_separation_is_named_by_every_method(areas, family, terms, change, said):
    data = areas.assign(**change(areas))
    regression = model(data, family, None, terms)
    fit = quiet_fit(regression, **SHORT)
    assert said in words(fit)
    assert_finite(fit)
    assert not regression.fit("ml").converged
    size = {"trials": "tested"} if family == "binomial" else {}
    assert said in tw.diagnose(regression._spec.inputs.formula, data, **size).reason
    assert "no maximum" not in words(model(areas, family, None, terms))


def test_a_selection_drops_the_note_with_the_term(areas):
    regression = model(
        areas.assign(count=areas["count"] * (areas["zone"] != "west")), "poisson", None, "poverty + zone"
    )
    fit = regression.fit("ml", select="forward", p_to_enter=1e-300)
    assert "separation" in words(regression)
    assert "separation" not in words(fit)


@pytest.mark.parametrize("flipped", [0, 1, 3])
def test_the_search_for_separation_agrees_with_one_whole_linear_program(flipped):
    X = np.column_stack([np.ones(3000), np.random.default_rng(flipped).normal(size=(3000, 3))])
    side = np.sign(X @ [0.3, 1, -1, 0.5]) * np.where(np.arange(3000) < flipped, -1, 1)
    towards = side[:, None] * X
    separable = optimize.linprog(np.zeros(4), -towards, -np.ones(3000), bounds=(None, None)).success
    assert (separation(X @ whitening(X), side) is not None) == separable == (flipped == 0)


@pytest.mark.parametrize("count", [0, 5])
def test_diagnose_finds_no_pattern_in_an_exact_fit(areas, count):
    found = tw.diagnose("count ~ poverty", areas.assign(count=count), weights=EDGES, ids="area")
    assert found.recommendation == {"family": "poisson", "spatial": None}
    assert "allow no test" in found.reason
    assert ("zero in every area" in found.reason) == (count == 0)


@pytest.mark.parametrize("kind", ["ml", "gce"])
@pytest.mark.parametrize("term", ["zone", "C(`the zone`)", "poverty:C(zone, contr.sum())"])
def test_a_new_category_is_named(areas, kind, term):
    data = areas.assign(**{"the zone": areas["zone"]})
    with pytest.raises(tw.InputError, match=r"zone' has a category that was not fitted \(east\).*000.*knows.*north"):
        FITS[kind](data, term).predict(data[:1].assign(**{"zone": "east", "the zone": "east"}))


@pytest.fixture
def counts():
    return panels.simulate(periods=10)


def panel_fit(data, terms="poverty", method="eis", **options):
    sampling = {"draws": 40, "tune": 30, "chains": 2} if method == "mcmc" else {}
    return quiet_fit(panels.model(data, f"count ~ {terms}", **options), method=method, **sampling)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(count=0), "Every count.*is zero"),
        (lambda d: d.assign(count=1 * (d.index == 60)), "only 1 modelled cell.*6 parameters"),
        (lambda d: with_count(d, 1e15, [60]), r"above 1e\+13.*09 in 2014-04"),
    ],
)
def test_a_panel_that_cannot_be_fitted_names_its_cause(counts, change, message):
    with pytest.raises(tw.InputError, match=message):
        panel_fit(change(counts))


def test_a_search_that_runs_away_names_its_cause(counts, monkeypatch):
    def singular(*_, **__):
        raise RuntimeError("Factor is exactly singular")

    monkeypatch.setattr("tractwise.linalg.inverse.splu", singular)
    with pytest.raises(tw.InputError, match="ran away.*events are few"):
        quiet_fit(panels.model(counts), solver="iterative")


def test_a_panel_fits_a_huge_count_and_points_it_out(counts):
    fit = panel_fit(with_count(counts, 1e9, [60]))
    assert fit.fitted["09", "2014-04"] == pytest.approx(1e9, rel=1e-4)
    assert "1e+09 in 09 in 2014-04" in words(fit)
    assert_finite(fit)


@pytest.mark.parametrize("left_out", [None, "notes", "separated"])
@pytest.mark.parametrize("empty_quarter", [2, 9])
def test_a_saved_panel_remembers_its_separation(counts, empty_quarter, left_out):
    data = counts.assign(count=counts["count"] * (counts["quarter"] != empty_quarter))
    record = panels.model(data, "count ~ C(quarter)")._spec.to_record()
    fields = {"notes": []} | {name: value for name, value in record.fields.items() if name != left_out}
    assert PanelInputs.from_record(replace(record, fields=fields)).separated == (empty_quarter in set(data["quarter"]))


def test_a_panel_with_a_season_of_zeros_has_not_converged(counts):
    fit = panel_fit(counts.assign(count=counts["count"] * (counts["quarter"] != 2)), "C(quarter)")
    assert not fit.converged
    assert "C(quarter)[T.2] can predict count perfectly in 51 cells" in words(fit)


@pytest.mark.parametrize("method", ["eis", "mcmc"])
def test_a_panels_covariate_may_have_a_huge_origin(counts, method):
    plain, moved = (panel_fit(d, method=method) for d in (counts, counts.assign(poverty=counts["poverty"] / 10 + 1e9)))
    estimate, se = plain.coefficients.loc["poverty", ["estimate", "se"]]
    assert moved.coefficients.loc["poverty", "estimate"] / 10 == pytest.approx(estimate, abs=se / 2)
    pd.testing.assert_series_equal(moved.forecast()["mean"], plain.forecast()["mean"], rtol=0.2)


def test_a_panel_of_islands_can_be_sampled(counts):
    fit = quiet_fit(panels.model(counts, "count ~ poverty", weights=EDGES[:0]), method="mcmc", chains=2)
    assert fit.parameters.loc["rho", "se"] > 0.2  # its prior's is about 0.4
    assert_finite(fit)
