"""`tw.diagnose` with strata, suppressed counts and effect terms, and its advice on zeros and curves."""

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import lat2W
from scipy import optimize, stats
from statsmodels.discrete.count_model import ZeroInflatedPoisson

import tractwise as tw
from benchmarks.diagnosis import SIDE, simulate
from tractwise.analysis.missing_terms import with_smooth
from tractwise.analysis.trial_fits import try_family
from tractwise.models.common.inputs import read_inputs

LATTICE, FORMULA = lat2W(SIDE, SIDE), "count ~ poverty + density"
OPTIONS = {"weights": LATTICE, "ids": "area", "exposure": "people"}


def world(**kind):
    return simulate(np.random.default_rng(0), **kind)


def inputs_of(data, **options):
    return read_inputs(FORMULA, data, "area", None, {"exposure": "people"}, "raise", **options)


def test_the_trial_with_structural_zeros_is_statsmodels_maximum():
    inputs = inputs_of(data := world(zeros=0.2))
    theirs = ZeroInflatedPoisson(data["count"], inputs.design.X, exposure=data["people"])
    theirs = theirs.fit([-1, -5.5, 0.3, 0.1], method="newton", disp=0)
    ours = try_family(inputs, "poisson", zero_inflated=True)
    assert ours.log_likelihood == pytest.approx(theirs.llf, abs=1e-3)
    np.testing.assert_allclose(ours.residuals, theirs.resid_pearson, atol=5e-3)


def test_the_trial_with_suppressed_counts_is_the_censored_maximum():
    inputs = inputs_of(data := world(suppressed=(1, 4)), suppressed=(1, 4))
    hidden, counts = data["count"].isna(), np.arange(1, 5)[:, None]

    def law(point):
        psi = np.exp(point[3])
        return stats.nbinom(psi, psi / (psi + inputs.design.size * np.exp(inputs.design.X @ point[:3])))

    def loss(point):
        return -np.log(np.where(hidden, law(point).pmf(counts).sum(0), law(point).pmf(data["count"]))).sum()

    best, ours = optimize.minimize(loss, [-5.5, 0.3, 0.1, 2]), try_family(inputs, "poisson_gamma")
    assert ours.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    masses = law(best.x).pmf(counts)
    np.testing.assert_allclose(
        ours.outcomes, data["count"].mask(hidden, (counts * masses).sum(0) / masses.sum(0)), 1e-3
    )


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ({}, {"family": "poisson_gamma", "spatial": None}),
        ({"pattern": 0.6}, {"family": "poisson", "spatial": "bym2"}),
        ({"pattern": 0.6, "suppressed": (1, 4)}, {"family": "poisson", "spatial": "bym2"}),
        ({"zeros": 0.25, "level": 15}, {"family": "poisson_gamma", "zero_inflated": True, "spatial": None}),
    ],
)
def test_the_advice_is_a_model_that_can_be_built(kind, expected):
    data, options = world(**kind), OPTIONS | {"suppressed": kind.get("suppressed")}
    found = tw.diagnose(FORMULA, data, **options)
    assert (found.recommendation, found.formula) == (expected, FORMULA)
    tw.Regression(found.formula, data, **options, **found.recommendation)


def test_a_curve_calls_for_a_smooth_and_then_for_no_more():
    found = tw.diagnose(FORMULA, data := world(curve=0.4), **OPTIONS)
    assert found.formula == "count ~ s(poverty) + density" and "no longer alike" in found.reason
    assert "no longer alike" not in tw.diagnose(FORMULA, world(curve=0.6, pattern=0.4), **OPTIONS).reason
    assert f"formula={found.formula!r}" in " ".join(str(found).split())
    again = tw.diagnose(found.formula, data, **OPTIONS)
    assert (again.formula, again.recommendation["spatial"]) == (found.formula, None)


def test_a_smooth_replaces_only_a_term_that_stands_alone():
    assert with_smooth("y ~ I(a + x + b) + x", "x") == "y ~ I(a + x + b) + s(x)"
    assert with_smooth("y ~ x * g", "x") == "y ~ x * g + s(x)"


def test_strata_are_tested_by_area_in_any_order():
    data, options = world(strata=4, level=40), OPTIONS | {"strata": "age"}
    found = tw.diagnose(formula := f"{FORMULA} + C(age)", data, **options)
    assert found.formula == f"{formula} + (1 | area)"
    totals = data.groupby("area", as_index=False).sum()
    of_totals = tw.diagnose("count ~ 1", totals, **OPTIONS)
    pd.testing.assert_frame_equal(found.correlogram, of_totals.correlogram)
    shuffled = tw.diagnose(formula, data.sample(frac=1, random_state=1), **options)
    np.testing.assert_allclose(shuffled.autocorrelation["value"], found.autocorrelation["value"])
    assert tw.diagnose(found.formula, data, **options).recommendation == {"family": "poisson", "spatial": None}


def test_districts_that_are_in_the_formula_are_not_taken_for_a_pattern():
    rng, data = np.random.default_rng(0), world()
    district = data["area"] // (4 * SIDE) * 4 + data["area"] % SIDE // 4
    data = data.assign(district=district, count=rng.poisson(data["people"] / 100 * rng.lognormal(0, 0.6, 16)[district]))
    assert tw.diagnose("count ~ 1", data, **OPTIONS).recommendation["spatial"] == "bym2"
    assert tw.diagnose("count ~ (1 | district)", data, **OPTIONS).recommendation == {
        "family": "poisson",
        "spatial": None,
    }
