"""Means that rest on the prior's tail give way to medians, and say so."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from maps import EDGES, IDS, SIZE, model, quiet_fit, simulate
from scipy import stats

import tractwise as tw
from tractwise.models.common.tails import means_or_medians, rests_on_tail

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
TAIL = "rests on the prior's tail"
PAIR = IDS[25:27]
NEAR_ONE = {"rho": tw.Prior("Uniform", lower=0.99, upper=1)}


def warned(call, *arguments, match=TAIL, **options):
    with pytest.warns(UserWarning, match=match):
        return call(*arguments, **options)


def blanked(ids):
    data = simulate()
    return data.assign(count=data["count"].mask(data["area"].isin(ids)))


@pytest.fixture(scope="module")
def blank_pair():
    return warned(quiet_fit, model(blanked(PAIR), "poisson", priors=NEAR_ONE), match=rf"\(025, 026\) the mean {TAIL}")


def test_the_rule_on_lognormals():
    # The top 1% of a lognormal holds Phi(sd - 2.326) of its mean, which is a quarter at an sd of 1.65.
    logs = stats.norm.ppf((np.arange(40_000) + 0.5) / 40_000)[:, None] * [0, 1.55, 1.75, 400]
    assert rests_on_tail(logs, log=True).tolist() == [False, False, True, True]
    assert rests_on_tail(logs.reshape(-1, 2, 2), log=True).tolist() == [[False, False], [True, True]]
    assert rests_on_tail(logs, log=True, held=True).tolist() == [False, False, False, True]
    centres, _ = means_or_medians(np.exp(logs[:, :3]))
    np.testing.assert_allclose(centres, [1, np.exp(1.55**2 / 2), 1], rtol=0.01)
    assert rests_on_tail(np.array([[0, np.inf]] * 200)).tolist() == [False, True]


def test_a_blank_component_gets_its_median_everywhere(blank_pair, tmp_path):
    data, posterior = simulate().set_index("area").loc[PAIR], blank_pair.idata["posterior"]
    eta = posterior["beta"].to_numpy() @ np.c_[[1, 1], data[["poverty", "income"]]].T
    median = np.median(np.exp(eta + posterior["phi"].sel(area=PAIR).to_numpy()), (0, 1))
    blank_pair.save(tmp_path / "fit.nc")
    for fit in (blank_pair, warned(tw.load, tmp_path / "fit.nc")):
        warned(fit.export, tmp_path)
        exported = pd.read_csv(tmp_path / "predictions.csv", dtype={"area": str}, index_col="area")
        for table in (warned(fit.predict), exported, fit.fitted.to_frame("mean")):
            np.testing.assert_allclose(table.loc[PAIR, "mean"], data["people"] * median)
        np.testing.assert_allclose(fit.area_risks.loc[PAIR, "estimate"], median)
        assert (
            exported.query("is_median == 1").index.tolist()
            == fit.area_risks.query("is_median == 1").index.tolist()
            == PAIR
        )
        assert TAIL in " ".join(str(fit).split())
    corners = np.arange(SIZE)
    axes = blank_pair.plot_map(
        shapes=geopandas.GeoDataFrame({"area": IDS}, geometry=shapely.box(corners, 0, corners + 1, 1))
    )
    assert "the median in 2 areas" in axes.get_title("left") + axes.get_title()
    np.testing.assert_allclose(blank_pair._cells.risk[0, 25:27], median)


def test_a_blank_island():
    wide = {"tau": tw.Prior("Uniform", lower=0.1, upper=0.11)}
    fit = warned(quiet_fit, model(blanked(IDS[-1:]), "poisson", priors=wide), match=rf"\(027\) the mean {TAIL}")
    assert fit.fitted.iloc[-1] < 100


def test_new_areas_and_far_extrapolation(areas):
    fit = quiet_fit(model(areas, "poisson", priors=NEAR_ONE))
    assert list(fit.predict()) == ["mean", "lower", "upper"] and "is_median" not in fit.area_risks
    far = warned(fit.predict, areas[:2].assign(poverty=[20, 700]))
    assert far["is_median"].tolist() == [0, 1] and far["mean"].between(far["lower"], far["upper"]).all()
    names = [IDS[0], *(f"new {k}" for k in range(20))]  # a chain that leads away from the data
    edges = pd.concat([EDGES, pd.DataFrame({"id_a": names[:-1], "id_b": names[1:]})])
    new = warned(fit.predict, areas[:20].assign(area=names[1:]), weights=edges)
    assert new["is_median"].iloc[[0, -1]].tolist() == [0, 1] and new["mean"].max() < 1000


def test_a_category_with_one_overdispersed_count(areas):
    data = areas.assign(zone=np.where(areas.index == 0, "lone", "usual"))
    priors = {"psi": tw.Prior("Uniform", lower=0.3, upper=0.4)}
    warned(quiet_fit, model(data, spatial=None, terms="zone", priors=priors), match=rf"\(000\) the mean {TAIL}")


@pytest.mark.parametrize("zone", ["north", "west"])
def test_a_category_whose_counts_are_all_blank_is_refused(areas, zone):
    with pytest.raises(tw.InputError, match="zone"):
        model(areas.assign(count=areas["count"].mask(areas["zone"] == zone)), terms="zone")


def test_blocks_whose_pool_has_a_few_vast_effects(areas):
    data = pd.concat(areas.assign(area=areas["area"] + copy) for copy in "abcd").reset_index()
    data["people"] = data["people"].mask(data.index == 5, 1e-3)
    regression = model(data, "poisson", terms="1", weights=pd.concat(EDGES + copy for copy in "abcd"))
    fit = warned(quiet_fit, regression, method="block", blocks=3, block_size=100)
    assert fit.fitted.median() < 3 * areas["count"].median()


@pytest.mark.slow
def test_sparse_real_counts_get_no_warning(shared_data):
    folder = shared_data / "cincinnati_blocks"
    data, options = tw.read_table(folder / "areas.csv", "area"), {"weights": folder / "edges.csv", "ids": "area"}
    fit = quiet_fit(tw.Regression("assault ~ 1", data, spatial="car", **options))
    np.testing.assert_allclose(fit.predict(data)["mean"], fit.fitted)


@pytest.mark.slow
def test_houstons_blank_component_is_stable_across_seeds(shared_data):
    folder = shared_data / "houston_violence"
    data, edges = tw.read_table(folder / "areas.csv", "area"), pd.read_csv(folder / "edges.csv", dtype=str)
    links = edges.stack().value_counts()
    (pair,) = edges[edges.isin(links.index[links == 1]).all(axis=1)].to_numpy()
    data["count"] = data["count"].mask(data["area"].isin(pair))
    regression = tw.Regression(
        "count ~ poverty", data, "poisson", spatial="car", weights=edges, ids="area", exposure="population"
    )
    fits = [warned(quiet_fit, regression, seed=seed, match=rf"For 2 areas .* {TAIL}") for seed in (1, 2, 3)]
    totals = [fit.fitted[pair].sum() for fit in fits]
    assert max(totals) < 1.5 * min(totals)
