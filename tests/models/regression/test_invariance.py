"""No conclusion of a regression moves with a unit, the order of the rows or the names of the areas.

The map has an island and a detached pair, and one outcome is blank. Sampled fits agree within Monte Carlo error.
"""

import numpy as np
import pandas as pd
import pytest
from maps import EDGES, IDS, OUTCOMES, SIZE, model, quiet_fit, simulate

pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
TERMS = "poverty + np.log(income) + spatial_lag(poverty) + spatial_lag(center(np.log(income)))"
VARIANTS = [("poisson_gamma", {"continuous": True}), ("binomial", {"independent_error": True})]
MAXIMISED = [(family, None, {}) for family in ("normal", "poisson", "quasi_poisson", "poisson_gamma", "binomial")]
MAXIMISED += [("poisson_gamma", None, {"continuous": True}), ("normal", "lag", {})]
SAMPLED = [(family, spatial, {}) for family in OUTCOMES for spatial in (None, "car", "sar")]
SAMPLED += [("normal", "lag", {}), *((family, "car", option) for family, option in VARIANTS)]


def restated(data, seed):
    """The data and the edges in other units, in another order and under names that sort otherwise."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(SIZE) + 1  # as text, 10 comes before 9
    names = dict(zip(IDS, labels.tolist() if seed % 2 else [f"tract {label}" for label in labels], strict=True))
    units = pd.Series(10.0 ** (rng.choice([-1, 1], 3) * rng.uniform(3, 6, 3)), ["people", "poverty", "income"])
    data = data.assign(area=data["area"].map(names), **{name: data[name] * unit for name, unit in units.items()})
    edges = EDGES.map(names.get).sample(frac=1, random_state=seed)[["id_b", "id_a"]].set_axis(EDGES.columns, axis=1)
    return data.sample(frac=1, random_state=seed), edges, list(names.values()), units


def both(family, spatial, options, seed, **settings):
    """Each fit's slopes and parameters, and its tables by area, in the first one's units and order."""
    data = simulate(seed)
    data.loc[7, ["count", "cases", "level"]] = np.nan
    found = []
    for table, edges, ids, units in ((data, EDGES, IDS, pd.Series(1.0, ["people", "poverty"])), restated(data, seed)):
        fit = quiet_fit(model(table, family, spatial, TERMS, weights=edges, **options), **settings)
        scalars = pd.concat([fit.coefficients[1:], fit.parameters])
        sizes = scalars.columns.intersection(["estimate", "se", "lower", "upper", "mcse", "median"])
        scalars.loc[["poverty", "spatial_lag(poverty)"], sizes] *= units["poverty"]
        risks = fit.area_risks.loc[ids] * (units["people"] if "poisson" in family else 1)
        by_area = risks.assign(fitted=fit.fitted, exceedance=fit.exceedance()).join(fit.predict().add_prefix("new_"))
        found.append((fit, scalars, by_area.reset_index(drop=True)))
    return found


def test_the_lag_of_a_logarithm_that_is_not_centred_gets_a_warning(areas):
    with pytest.warns(UserWarning, match=r"depend on the unit.*spatial_lag\(center\(np.log\(income\)\)\)"):
        model(areas, terms="spatial_lag(np.log(income))", weights=EDGES)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(("family", "spatial", "options"), MAXIMISED)
def test_a_maximum_stays_put(family, spatial, options, seed):
    (one, scalars, areas), (other, new_scalars, new_areas) = both(family, spatial, options, seed, method="ml")
    pd.testing.assert_frame_equal(new_scalars, scalars, rtol=1e-5, atol=0)
    pd.testing.assert_series_equal(other.statistics, one.statistics, rtol=1e-5, atol=1e-12)
    pd.testing.assert_frame_equal(other.errors_by_quartile, one.errors_by_quartile, rtol=1e-5)
    exact = ["estimate", "fitted", "new_mean"]
    pd.testing.assert_frame_equal(new_areas[exact], areas[exact], rtol=1e-5, atol=0)
    # The rest are simulated from 4,000 draws.
    np.testing.assert_allclose(new_areas["se"], areas["se"], rtol=0.08)
    np.testing.assert_allclose(new_areas["exceedance"], areas["exceedance"], atol=0.05)
    assert one.converged and other.converged


@pytest.mark.parametrize(("family", "spatial", "options"), SAMPLED)
@pytest.mark.slow
def test_a_posterior_stays_put(family, spatial, options):
    seed = SAMPLED.index((family, spatial, options))
    (one, scalars, areas), (other, new_scalars, new_areas) = both(
        family, spatial, options, seed, chains=2, max_iterations=1000
    )
    errors = np.hypot(scalars["mcse"], new_scalars["mcse"])
    assert (abs(new_scalars["estimate"] - scalars["estimate"]) < 4.5 * errors).all()
    effective = min(scalars["ess"].min(), new_scalars["ess"].min())
    assert effective > 100
    assert (abs(new_areas["estimate"] - areas["estimate"]) < 4.5 * areas["se"] * np.sqrt(2 / effective)).all()
    np.testing.assert_allclose(new_areas["exceedance"], areas["exceedance"], atol=4.5 * np.sqrt(0.5 / effective))
    assert other.statistics["dic"] == pytest.approx(one.statistics["dic"], abs=4)
