"""Maps: the values drawn, where they are drawn, and their colours."""

import io
import subprocess
import sys

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from drawn import bar_label, closed_figures, colours, mapped, squares  # noqa: F401
from maps import IDS, SIZE, model, quiet_fit, simulate
from scipy import stats

import tractwise as tw

SHAPES = squares(IDS)


@pytest.fixture(scope="module")
def fit():
    data = SHAPES.merge(simulate())
    data.loc[4, "count"] = np.nan
    return quiet_fit(model(data, "poisson_lognormal"))


def ml(data, **options):
    return model(data, "poisson", None, **options).fit("ml")


def test_maps_show_the_draws(fit):
    data, draws = simulate(), fit.idata["posterior"].to_dataset().stack(sample=["chain", "draw"])
    eta = np.c_[np.ones(SIZE), data[["poverty", "income"]]] @ draws["beta"].values + draws["phi"].values
    risk, seen = np.exp(eta + draws["e"].values), data.index != 4
    overall = data["count"][seen].sum() / data["people"][seen].sum()
    np.testing.assert_allclose(colours(fit.plot_map("risk")), risk.mean(1))
    np.testing.assert_allclose(colours(fit.plot_map("area_effects")), draws["phi"].values.mean(1))
    np.testing.assert_allclose(colours(fit.plot_map("exceedance")), (risk > overall).mean(1))
    np.testing.assert_allclose(colours(fit.plot_map("exceedance", threshold=0.004)), (risk > 0.004).mean(1))
    np.testing.assert_allclose(fit.exceedance(0.004)[IDS], (risk > 0.004).mean(1))
    expected = data["people"] * np.exp(eta + draws["sigma"].values ** 2 / 2).mean(1)
    np.testing.assert_allclose(colours(fit.plot_map("residuals")), (data["count"] - expected)[seen])


def test_the_colour_bar_reads_in_its_stated_unit(fit):
    ax = fit.plot_map()
    assert bar_label(ax).startswith("count per 1,000 people")
    assert ax.collections[0].colorbar.formatter(0.005, 0) == "5"
    assert "per 1,000 people > 4)" in bar_label(fit.plot_map("exceedance", threshold=0.004))


def test_a_risk_over_expected_counts_is_called_a_relative_risk(areas):
    rate = areas["count"].sum() / areas["people"].sum()
    fit = ml(areas.assign(Expected=areas["people"] * rate / 2), exposure="Expected")
    assert bar_label(fit.plot_map(shapes=SHAPES)).startswith("relative risk")
    assert bar_label(fit.plot_map("exceedance", threshold=1.5, shapes=SHAPES)).startswith("P(relative risk > 1.5)")
    assert "The overall level is a relative risk of 2.00." in str(fit)
    crowds = ml(areas.assign(expected_visitors=areas["people"]), exposure="expected_visitors")
    assert bar_label(crowds.plot_map(shapes=SHAPES)).startswith("count per 1,000 expected_visitors")


def test_a_wide_map_keeps_its_title_when_saved():
    counties = tw.example("north_carolina")
    fit = tw.Regression("deaths ~ nonwhite_pct", counties, "poisson", exposure="births", ids="county").fit("ml")
    figure = fit.plot_map().figure
    figure.savefig(io.BytesIO())
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all() and (drawn.max <= figure.get_size_inches()).all()


def test_a_missing_area_is_shown_as_missing_and_a_diverging_scale_is_centred(fit):
    ax = fit.plot_map("residuals")
    assert 4 not in mapped(ax)
    assert [path.vertices[:, 0].min() for path in ax.collections[1].get_paths()] == [4]
    assert ax.get_legend().get_texts()[0].get_text() == "No value (1 area)"
    assert ax.collections[0].norm(0) == 0.5


def test_a_loaded_fit_draws_the_same_on_the_users_axes(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    _, ax = plt.subplots()
    assert tw.load(tmp_path / "fit.nc").plot_map(ax=ax) is ax
    assert mapped(ax) == mapped(fit.plot_map())


def test_a_maximums_exceedance_is_the_normal_approximation(areas):
    import statsmodels.api as sm

    X = sm.add_constant(areas[["poverty", "income"]])
    found = sm.GLM(areas["count"], X, sm.families.Poisson(), exposure=areas["people"]).fit()
    se = np.sqrt(np.diag(X @ found.cov_params() @ X.T))
    fit = ml(areas)
    np.testing.assert_allclose(fit.exceedance(0.006), stats.norm.sf(np.log(0.006), X @ found.params, se), atol=0.03)
    np.testing.assert_allclose(colours(fit.plot_map("pearson_residuals", shapes=SHAPES)), found.resid_pearson, 1e-5)
    assert "approximation" in bar_label(fit.plot_map("exceedance", shapes=SHAPES))


def test_a_gce_fit_maps_its_signal(areas):
    fit = tw.GCE("cases ~ poverty", areas, ids="area", trials="tested").fit()
    share, se = (fit.predict()[name].to_numpy() / areas["tested"] for name in ("mean", "se"))
    np.testing.assert_allclose(colours(fit.plot_map(shapes=SHAPES)), share)
    np.testing.assert_allclose(fit.exceedance(0.3), stats.norm.sf(0.3, share, se), atol=1e-12)
    with pytest.raises(tw.InputError, match="no area effects"):
        fit.plot_map("area_effects", shapes=SHAPES)
    with pytest.raises(tw.InputError, match="assumes no distribution"):
        fit.plot_predictive()


def test_an_extreme_area_is_clipped_and_the_bar_says_so(areas):
    areas.loc[7, "level"] = 5000
    ax = tw.Regression("level ~ 1", areas, "normal", ids="area").fit("ml").plot_map("residuals", shapes=SHAPES)
    assert ax.collections[0].norm.vmax < 200
    assert f"Beyond the scale: 1 area up to {5000 - areas['level'].mean():,.0f}" in bar_label(ax)
    assert ax.collections[0].colorbar.extend == "max"


def test_shapes_join_by_id(areas, tmp_path):
    fit, shuffled = ml(areas), SHAPES.sample(frac=1, random_state=0).reset_index(drop=True)
    shuffled.set_crs(3857).to_file(tmp_path / "map.geojson")
    for shapes in (shuffled, tmp_path / "map.geojson", shuffled.set_index("area").geometry):
        np.testing.assert_allclose(colours(fit.plot_map(shapes=shapes)), fit.fitted.to_numpy() / areas["people"])
    with pytest.warns(UserWarning, match=r"leaves out 1 area of the fit \(003\)"):
        ax = fit.plot_map(shapes=SHAPES.drop(index=3))
    assert 3 not in mapped(ax)
    assert "want of a place: 1 area" in bar_label(ax)


def test_shapes_that_the_fit_lacks_are_missing_if_they_lie_among_its_own(areas):
    ax = ml(areas.drop(index=[5, SIZE - 2, SIZE - 1])).plot_map(shapes=SHAPES.drop(index=SIZE - 2))
    assert [path.vertices[:, 0].min() for path in ax.collections[1].get_paths()] == [5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no shapes and no columns"),
        ({"shapes": SHAPES.rename(columns={"area": "tract"})}, "joined by id"),
        ({"shapes": SHAPES.assign(area=[f"t{k}" for k in range(SIZE)])}, "No id of shapes"),
        ({"shapes": pd.concat([SHAPES, SHAPES[:1]])}, "repeats the ids 000"),
        ({"shapes": pd.DataFrame({"area": IDS})}, "no geometry"),
        ({"what": "residual"}, "Did you mean 'residuals'"),
        ({"what": "area_effects"}, "spatial='car'"),
        ({"threshold": 1}, "option of the map 'exceedance'"),
        ({"what": "exceedance", "threshold": "high"}, "finite number"),
        ({"period": 3}, "no periods"),
        ({"shapes": SHAPES, "ax": [1, 2]}, "one matplotlib Axes"),
    ],
)
def test_bad_requests_leave_no_figure(areas, options, message):
    with pytest.raises(tw.InputError, match=message):
        ml(areas).plot_map(**options)
    assert not plt.get_fignums()


def test_row_numbers_never_join(areas):
    with pytest.raises(tw.InputError, match="Fit with ids="):
        ml(areas, ids=None).plot_map(shapes=SHAPES)


EAST, NORTH = np.linspace(10, 11, SIZE), np.linspace(59, 61, SIZE)


@pytest.mark.parametrize(
    ("columns", "weights", "aspect"),
    [
        ({"x": EAST * 1e4, "y": NORTH * 1e4}, None, 1),
        ({"x": EAST, "y": NORTH}, None, 2),
        ({"Lon": EAST, "Lat": NORTH}, None, 2),
        ({"e": EAST, "n": NORTH}, tw.weights.Distance(x="e", y="n", coordinates="degrees"), 2),
    ],
)
def test_points_stand_in_for_polygons(areas, columns, weights, aspect):
    fit = ml(areas.assign(**columns), weights=weights)
    ax = fit.plot_map("residuals")
    np.testing.assert_array_equal(ax.collections[0].get_offsets().T, list(columns.values()))
    np.testing.assert_allclose(ax.collections[0].get_array(), fit.residuals)
    assert ax.get_aspect() == pytest.approx(aspect)  # 1 / cos(60 degrees)


def test_point_geometry_and_the_date_line(areas):
    points = geopandas.points_from_xy((EAST + 169.5 + 180) % 360 - 180, NORTH, crs=4326)
    ax = ml(geopandas.GeoDataFrame(areas, geometry=points)).plot_map()
    np.testing.assert_allclose(ax.collections[0].get_offsets().T, [EAST + 169.5, NORTH])


def test_an_outcome_named_y_is_no_coordinate(areas):
    with pytest.raises(tw.InputError, match="where the areas are"):
        tw.Regression("y ~ x", areas.assign(y=areas["level"], x=areas["poverty"]), "normal").fit("ml").plot_map()


def test_a_hole_stays_empty_and_every_part_is_filled(areas):
    ring = shapely.Polygon(shapely.box(0, 2, 12, 14).exterior, [shapely.box(3, 5, 9, 11).exterior])
    shapes = SHAPES.copy()
    shapes.loc[0, "geometry"] = shapely.MultiPolygon([ring, shapely.box(20, 5, 26, 11)])
    ax = ml(areas).plot_map(shapes=shapes)
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    hole, rim, part = (tuple(pixels[int(y), int(x)]) for x, y in ax.transData.transform([(6, 8), (1.5, 8), (23, 8)]))
    assert rim == part != hole == (255, 255, 255, 255)


def test_a_dollar_sign_is_not_mathematics(areas):
    name = r"$\no{ a_$"
    data = areas.rename(columns={"people": name, "poverty": "$a_$"})
    fit = tw.Regression("count ~ `$a_$`", data, "poisson", ids="area", exposure=name).fit("ml")
    for ax, text in ((fit.plot_map(shapes=SHAPES), name), (fit.plot_coefficients(), "$a_$")):
        with plt.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(svg := io.StringIO(), format="svg")
        assert text in svg.getvalue()


def test_matplotlib_waits_for_the_first_plot(tmp_path, areas):
    ml(areas).save(tmp_path / "fit.nc")
    code = "import sys, tractwise as tw; tw.load('fit.nc')._repr_html_(); sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=False).returncode == 0
