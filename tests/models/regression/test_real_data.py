import numpy as np
import pytest
from maps import quiet_fit

import tractwise as tw


@pytest.mark.parametrize("edges", ["edges.csv", "edges_islands.csv"])
def test_scottish_lip_cancer_is_near_the_published_fits(shared_data, edges):
    folder = shared_data / "scotland_lip"
    areas = tw.read_table(folder / "areas.csv", ids="area")
    options = {"spatial": "car", "weights": folder / edges, "ids": "area", "exposure": "expected"}
    fit = quiet_fit(tw.Regression("observed ~ I(aff / 10)", areas, "poisson_lognormal", **options))
    # Stan's BYM2 gives 0.365 (0.134). Its spatial prior is the intrinsic limit of ours, so this is no exact match.
    np.testing.assert_allclose(fit.coefficients.iloc[1][["estimate", "se"]], [0.365, 0.134], atol=0.134 / 2)
    assert fit.converged


def test_new_york_has_its_components_and_converges(shared_data):
    folder = shared_data / "nyc_pedestrian"
    areas = tw.read_table(folder / "areas.csv", ids="area")
    options = {
        "spatial": "car",
        "weights": folder / "edges.csv",
        "ids": "area",
        "exposure": "child_population",
    }
    fit = quiet_fit(tw.Regression("count ~ income + np.log(traffic)", areas, **options))
    assert "6,171 pairs, 8 components, 3 islands" in str(fit)
    assert fit.converged


def test_cincinnatis_crimes_where_nobody_lives_are_refused(shared_data):
    areas = tw.read_table(shared_data / "cincinnati_blocks" / "areas.csv", ids="area")
    with pytest.raises(tw.InputError, match="'population' is zero but 'theft' has events"):
        tw.Regression("theft ~ 1", areas, ids="area", exposure="population")


def test_houstons_wild_rates_do_not_hide_its_spatial_pattern(shared_data):
    folder = shared_data / "houston_violence"
    areas, options = tw.read_table(folder / "areas.csv", ids="area"), {"ids": "area", "exposure": "population"}
    checks = tw.diagnose("count ~ z_log_alcohol + z_log_drug + poverty", areas, weights=folder / "edges.csv", **options)
    assert checks.recommendation == {"family": "poisson", "spatial": "bym2"}
