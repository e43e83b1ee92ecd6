import arviz as az
import geopandas
import h5py
import numpy as np
import pandas as pd
import pytest
from maps import EDGES, model, quiet_fit
from paths import FIXTURES
from shapely import box

import tractwise as tw

TABLES = ("coefficients", "parameters", "statistics", "fitted", "residuals", "area_effects", "area_risks")


def assert_loads_equal(fit, path):
    fit.save(path)
    loaded = tw.load(path)
    for name in TABLES:
        assert getattr(loaded, name).equals(getattr(fit, name)), name
    assert loaded.predict().equals(fit.predict())
    assert (str(loaded), str(loaded.model)) == (str(fit), str(fit.model))
    assert not hasattr(fit, "idata") or loaded.idata.equals(fit.idata)
    return loaded


@pytest.mark.parametrize(("family", "spatial"), [("poisson_lognormal", "sar"), ("normal", "car"), ("binomial", None)])
def test_a_saved_fit_loads_equal_and_refits_equal(areas, tmp_path, family, spatial):
    areas.loc[3, "count"] = areas.loc[5, "poverty"] = np.nan
    areas["mixed"] = [1, "two", *[None] * (len(areas) - 2)]
    fit = quiet_fit(model(areas, family, spatial, "poverty + zone", missing="indicator"))
    loaded = assert_loads_equal(fit, tmp_path / "fit.nc")
    assert quiet_fit(loaded.model).idata.equals(fit.idata)
    assert az.from_netcdf(tmp_path / "fit.nc")["posterior"]["beta"].equals(fit.idata["posterior"]["beta"])


def test_shapes_and_whole_number_ids_are_kept(areas, tmp_path):
    shapes = geopandas.GeoDataFrame(areas, geometry=[box(k, 0, k + 1, 1) for k in areas.index], crs=3857)
    shapes.index = 100 - 3 * np.arange(len(areas))
    loaded = assert_loads_equal(quiet_fit(model(shapes, weights="rook", ids=None)), tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.model._spec.inputs.table, shapes)
    assert loaded.model._spec.inputs.table.crs == shapes.crs


def test_a_nuts_fit_loads_equal(areas, tmp_path):
    assert_loads_equal(quiet_fit(model(areas, "poisson", None), method="nuts"), tmp_path / "fit.nc")


@pytest.mark.parametrize("family", ["normal", "quasi_poisson", "poisson_gamma"])
def test_a_maximum_likelihood_fit_loads_equal(areas, tmp_path, family):
    fit = model(areas, family, None, "poverty + zone").fit("ml", select=None if family == "normal" else "backward")
    assert assert_loads_equal(fit, tmp_path / "fit.nc").steps.equals(fit.steps)


@pytest.mark.parametrize(("family", "variant"), [("poisson_gamma", "continuous"), ("binomial", "independent_error")])
def test_a_variant_loads_equal(areas, tmp_path, family, variant):
    areas["count"] /= 2
    assert_loads_equal(quiet_fit(model(areas, family, None, **{variant: True})), tmp_path / "fit.nc")


def test_slice_and_block_fits_load_equal(areas, tmp_path):
    assert_loads_equal(quiet_fit(model(areas, spatial=None), method="slice", iterations=3000), tmp_path / "fit.nc")
    fit = quiet_fit(model(areas), method="block", blocks=2, block_size=20, block_shape="compact")
    loaded = assert_loads_equal(fit, tmp_path / "fit.nc")
    for name in ("blocks", "block_coefficients", "block_members", "expanded"):
        assert getattr(loaded, name).equals(getattr(fit, name)), name


def test_a_format_1_regression_still_opens():
    fit = tw.load(FIXTURES / "regression-format-1.nc")
    with h5py.File(FIXTURES / "regression-format-1.nc") as raw:
        np.testing.assert_allclose(fit.coefficients["estimate"], raw["posterior/beta"][:].mean((0, 1)))
        np.testing.assert_allclose(fit.area_effects["estimate"], raw["posterior/phi"][:].mean((0, 1)))
    assert "count ~ np.log(income) + zone + spatial_lag(poverty)" in str(fit)
    assert f"{len(EDGES)} pairs" in str(fit)
    assert "Gamma(alpha=2, beta=1)" in str(fit.model)
    assert fit.predict().notna().all(axis=None)


def test_format_1_fits_by_likelihood_and_by_blocks_still_open():
    likelihood, blocks = (tw.load(FIXTURES / f"{name}-format-1.nc") for name in ("likelihood", "blocks"))
    assert likelihood.coefficients.loc["Intercept", "estimate"] == pytest.approx(-5.082, abs=5e-4)
    assert list(likelihood.steps.index) == ["poverty"]
    with h5py.File(FIXTURES / "blocks-format-1.nc") as raw:
        np.testing.assert_allclose(blocks.coefficients["estimate"], raw["posterior/beta"][:].reshape(-1, 2).mean(0))
    assert all("Poisson-Gamma" in str(fit.report()) for fit in (likelihood, blocks))


def test_the_optional_parts_of_format_1_are_read(tmp_path):
    """The pool of effects, and the checksum after the data."""
    fit = tw.load(path := FIXTURES / "blocks-pooled-format-1.nc")
    with h5py.File(path) as raw:
        X, size, pool = (raw["tractwise"][name][:] for name in ("X", "size", "effect_pool"))
    np.testing.assert_allclose(fit.fitted, size * np.exp(X @ fit.coefficients["estimate"]) * np.exp(pool).mean())
    changed = bytearray(path.read_bytes())
    changed[changed.index(pool.tobytes())] ^= 1
    (tmp_path / "changed.nc").write_bytes(changed)
    with pytest.raises(tw.InputError, match="bytes have changed"):
        tw.load(tmp_path / "changed.nc")
