"""Suppressed counts and structural zeros with each family of counts, from the fit to its predictions."""

import numpy as np
import pandas as pd
import pytest

import tractwise as tw

pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
ROWS, SHARE, SLOPE = 300, 0.25, 0.5
FAMILIES = {
    "poisson": {"exposure": "people"},
    "poisson_gamma": {"exposure": "people"},
    "poisson_lognormal": {"exposure": "people"},
    "binomial": {"trials": "people"},
    "binomial with error": {"trials": "people", "independent_error": True},
}


def simulate():
    rng = np.random.default_rng(0)
    x, people = rng.normal(size=ROWS), rng.integers(500, 2000, ROWS)
    mean = people * np.exp(SLOPE * x - 5.3)
    whole = rng.binomial(people, mean / people) * (rng.random(ROWS) > SHARE)
    rows = pd.DataFrame({"x": x, "people": people, "whole": whole, "mean": (1 - SHARE) * mean})
    return rows.assign(count=rows["whole"].mask(rows["whole"].between(1, 3)), group=np.arange(ROWS) % 3)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_the_truth_comes_back_through_both(name, tmp_path):
    rows, options = simulate(), FAMILIES[name] | {"suppressed": (1, 3), "zero_inflated": True}
    model = tw.Regression("count ~ x", rows, name.split()[0], **options)
    model.fit(draws=150, chains=2, max_iterations=300, seed=1, progress=False).save(tmp_path / "fit.nc")
    fit = tw.load(tmp_path / "fit.nc")
    for found, truth in [(fit.coefficients.loc["x"], SLOPE), (fit.parameters.loc["zero_share"], SHARE)]:
        assert abs(found["estimate"] - truth) < 3 * found["se"] < 0.12
    predicted = fit.predict(rows[["x", "people"]])
    for means in (fit.fitted, predicted["mean"]):
        np.testing.assert_allclose(means, rows["mean"], rtol=0.2)
    assert rows["whole"].between(predicted["lower"], predicted["upper"]).mean() > 0.93
    assert fit.area_risks["estimate"] @ rows["people"] == pytest.approx(rows["whole"].sum(), rel=0.05)
    loo = fit.loo()
    assert loo.n_data_points == ROWS
    assert -fit.statistics["dic"] / 2 == pytest.approx(loo.elpd, abs=3)
    assert "zero_share" in str(fit.report())
