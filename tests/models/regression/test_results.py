"""What a fit with every kind of effect says by row, by area and in total, against direct sums over its draws."""

import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from maps import EDGES, IDS, SIZE, adjacency, model, quiet_fit, simulate, stratified
from paths import FIXTURES
from scipy import stats
from scipy.interpolate import BSpline

import tractwise as tw
from tractwise.cli.main import main
from tractwise.models.regression.summaries import areas as area_draws
from tractwise.models.regression.summaries.groups import Groups

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

AREAS = simulate().assign(x=np.arange(SIZE) % 6, y=np.arange(SIZE) // 6)
AREAS.loc[[4, 5], ["count", "cases"]] = 0
PLACES = AREAS[["area", "x", "y"]].assign(side=np.where(AREAS["x"] < 3, "west", "east"))
WHOLE = stratified(AREAS).drop(columns=["x", "y"]).query("area != '007'").sample(frac=0.95, random_state=0)
WHOLE["count"] *= np.where(WHOLE["age"] == "age 1", 3, 1)
WHOLE["level"] += np.sin(np.arange(len(WHOLE)))
ROWS = WHOLE.assign(count=WHOLE["count"].mask(WHOLE["count"].between(1, 3))).reset_index(drop=True)
KEYS, TERMS = ["area", "age", "sex"], "age + s(income) + varying(poverty) + (1 | zone)"
STRATA = {"strata": KEYS[1:], "areas": PLACES}
SHORT = {"draws": 100, "chains": 2, "max_iterations": 100}
WITH_ROWS = [name for name in IDS if name != "007"]


def full_model():
    return model(ROWS, "poisson", "bym2", TERMS, suppressed=(1, 3), **STRATA)


@pytest.fixture(scope="module")
def fit():
    with warnings.catch_warnings(action="ignore"):
        return quiet_fit(full_model(), draws=500, max_iterations=500)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(fit, name, labels=None):
    values = fit.idata["posterior"][name].stack(sample=("chain", "draw")).transpose("sample", ...)
    return (values if labels is None else values.sel({values.dims[1]: list(labels)})).to_numpy()


def curve(fit, income):
    low, high = ROWS["income"].agg(["min", "max"])
    return BSpline(low + (high - low) * np.arange(-3, 24) / 20, drawn(fit, "u_s(income)").T, 3)(income).T


def parts(fit, rows=ROWS):
    X = np.column_stack([np.ones(len(rows)), rows["age"] == "age 1", rows["income"], rows["poverty"]])
    centred = (rows["poverty"] - ROWS["poverty"].mean()).to_numpy()
    return {
        "covariates": drawn(fit, "beta", ["Intercept", "age[T.age 1]", "income", "poverty"]) @ X.T,
        "area": drawn(fit, "phi", rows["area"]),
        "s(income)": curve(fit, rows["income"]),
        "varying(poverty)": drawn(fit, "u_varying(poverty)", rows["area"]) * centred,
        "zone": drawn(fit, "u_zone", rows["zone"]),
    }


def means(fit, rows=ROWS):
    """A column for each draw."""
    return pd.DataFrame(np.exp(sum(parts(fit, rows).values())).T, rows.index).mul(rows["people"], axis=0)


def summary(draws):
    draws = np.asarray(draws)
    return np.column_stack([draws.mean(1), draws.std(1, ddof=1), *np.quantile(draws, [0.025, 0.975], axis=1)])


def standardised(fit, by):
    """The strata's rates are those of a Poisson regression of the fitted counts on areas and the formula's strata."""
    mu, strata = means(fit), pd.get_dummies(ROWS["age"], dtype=float, drop_first=True)
    X = strata.join(pd.get_dummies(ROWS["area"], dtype=float))
    slopes = sm.GLM(mu.mean(axis=1), X, sm.families.Poisson(), exposure=ROWS["people"]).fit(tol=1e-13).params
    expected = ROWS["people"] * np.exp(strata @ slopes[strata.columns])
    ratios = mu.groupby(ROWS[by]).sum().div(expected.groupby(ROWS[by]).sum(), axis=0)
    return ratios * expected.sum() / ROWS["people"].sum()


def test_results_by_row_keep_the_datas_order(fit):
    assert fit.fitted.index.tolist() == list(ROWS[KEYS].itertuples(index=False, name=None))
    np.testing.assert_allclose(fit.fitted, means(fit).mean(axis=1))
    np.testing.assert_allclose(fit.residuals, ROWS["count"] - means(fit).mean(axis=1), atol=1e-9)


def test_an_areas_risk_is_standardised_indirectly(fit):
    risks = standardised(fit, "area")
    assert fit.area_risks.index.tolist() == [*ROWS["area"].unique(), "007"]
    np.testing.assert_allclose(fit.area_risks.loc[WITH_ROWS], summary(risks))
    np.testing.assert_allclose(fit.exceedance(0.01)[WITH_ROWS], (risks > 0.01).mean(axis=1))
    assert fit.area_risks.loc["007"].isna().all()
    assert np.isnan(fit.exceedance()["007"])
    assert fit.area_effects.loc["007"].notna().all()


@pytest.mark.parametrize("family", ["poisson", "normal"])
def test_an_area_of_old_people_is_no_hot_spot_for_that(family):
    rows = pd.MultiIndex.from_product([IDS, ["old", "young"]], names=KEYS[:2]).to_frame(index=False)
    old = rows["age"] == "old"
    rows = rows.assign(people=np.where(old & (rows["area"] < "010"), 9000, 1000), level=5.0 * old + np.sin(rows.index))
    rows = rows.assign(count=rows["people"] // np.where(old, 20, 500)).drop(index=[1, 3])
    found = quiet_fit(model(rows, family, None, "age", strata="age"), method="ml")
    overall = rows["count"].sum() / rows["people"].sum() if family == "poisson" else rows["level"].mean()
    np.testing.assert_allclose(found.area_risks["estimate"], overall)
    totals = found.aggregate("area")
    assert totals.loc["000", "rate"] > 1.4 * totals.loc["020", "rate"]
    np.testing.assert_allclose(totals["estimate"], found.fitted.groupby("area").sum())
    assert found.hot_spots().empty


def unwarned():
    """A test's own filterwarnings mark would give way to the module's."""
    return warnings.catch_warnings(action="error", category=UserWarning)


def by_age_and_sex():
    """Age multiplies the rate by 10 and being a man by 2. The old are mostly women, and live in the first areas."""
    rows = pd.MultiIndex.from_product([IDS, ["old", "young"], ["F", "M"]], names=KEYS).to_frame(index=False)
    old, man = rows["age"] == "old", rows["sex"] == "M"
    people = 1000 * np.where(old & ~man, 4, 1) * np.where(old & (rows["area"] < "010"), 3, 1)
    rows = rows.assign(people=people, count=people * np.where(old, 10, 1) * np.where(man, 2, 1) // 1000)
    return rows.assign(years=np.where(old, 75, 30), expected=rows["count"], record=rows.index.astype(str))


@pytest.mark.parametrize("by", ["sex", "age", "years"])
def test_a_rate_by_one_stratum_is_standardised_by_the_others(by):
    totals = quiet_fit(model(by_age_and_sex(), "poisson", None, "age + sex", strata=KEYS[1:]), method="ml").aggregate(
        by
    )
    ratio = 2 if by == "sex" else 10
    assert totals["standardised"].max() / totals["standardised"].min() == pytest.approx(ratio)
    assert totals["rate"].max() / totals["rate"].min() < 0.9 * ratio


@pytest.mark.parametrize(
    ("terms", "lacking", "adjusted"),
    [("1", "age, sex", ""), ("sex", "age", "sex"), ("years", "sex", "age"), ("age * sex", "", "age, sex")],
)
def test_only_the_strata_of_the_formula_are_said_to_be_adjusted_for(terms, lacking, adjusted):
    with warnings.catch_warnings(record=True, action="always") as told:
        regression = model(by_age_and_sex(), "poisson", None, terms, **STRATA)
    notes = [str(own.message).partition(", so")[0] for own in told]
    assert notes == [f"The formula lacks the strata {lacking}"] * bool(lacking)
    ax = quiet_fit(regression, method="ml").plot_map("risk")
    assert " ".join(ax.get_title().split()).partition("standardised by ")[2].rstrip(")") == adjusted


def test_expected_counts_by_stratum_need_no_strata_in_the_formula():
    with unwarned():
        regression = model(by_age_and_sex(), "poisson", None, "1", strata=KEYS[1:], exposure="expected")
    np.testing.assert_allclose(quiet_fit(regression, method="ml").area_risks["estimate"], 1)


def test_strata_that_only_name_an_areas_parts_leave_its_rate_as_it_is():
    rows = by_age_and_sex()
    with warnings.catch_warnings(record=True, action="always") as told:
        regression = model(rows, "poisson", None, "age + sex", strata="record")
    assert not [own for own in told if "The formula lacks" in str(own.message)]
    found, sums = quiet_fit(regression, method="ml"), rows.groupby("area")
    np.testing.assert_allclose(found.area_risks["estimate"], sums["count"].sum() / sums["people"].sum())


def test_a_population_that_the_strata_share_is_not_counted_over_and_over_without_a_word():
    rows = by_age_and_sex()
    with unwarned():
        model(rows, "poisson", None, "age + sex", strata=KEYS[1:])
    rows["people"] = rows.groupby("area")["people"].transform("sum")
    with pytest.warns(UserWarning, match="people is the same in all of an area's strata.*divide it by 4"):
        model(rows, "poisson", None, "age + sex", strata=KEYS[1:])


def test_an_expected_count_of_one_row_is_not_shown_as_the_areas():
    rows = by_age_and_sex()
    found = quiet_fit(model(rows, "poisson", "bym2", "age + sex", strata=KEYS[1:], exposure=None), **SHORT)
    level = re.search(r"level is ([\d.]+) in one of an area's rows", " ".join(str(found).split()))
    assert float(level[1]) == pytest.approx(rows["count"].mean(), rel=0.02)
    assert "Expected per row" in str(found)


def test_a_threshold_in_another_unit_is_not_taken_to_mean_that_no_area_is_hot(fit):
    with pytest.warns(UserWarning, match="threshold=1.1 is far above.*one unit of people"):
        assert fit.hot_spots(threshold=1.1).empty
    with unwarned():
        assert fit.hot_spots(threshold=2 * fit.area_risks["estimate"].max()).empty


def test_a_suppressed_count_stands_at_its_mean_in_the_overall_rate_and_in_morans_i(fit):
    mu = np.exp(np.log(means(fit)).mean(axis=1))
    chances = stats.poisson(mu.to_numpy()[:, None]).pmf([1, 2, 3])
    y = ROWS["count"].fillna(pd.Series(chances @ [1, 2, 3] / chances.sum(1)))
    pd.testing.assert_series_equal(
        fit.exceedance(), fit.exceedance(means(fit).mean(axis=1).sum() / ROWS["people"].sum())
    )
    assert fit._cells.overall_rate == pytest.approx(y.sum() / ROWS["people"].sum())
    z = (y - means(fit).mean(axis=1)).groupby(ROWS["area"]).sum().to_numpy()
    C, z = np.delete(np.delete(adjacency(), 7, 0), 7, 1), z - z.mean()
    W = C / C.sum(1, keepdims=True).clip(1)
    expected = len(z) / W.sum() * (z @ W @ z) / (z @ z)
    assert fit.autocorrelation().loc[("residuals", "moran"), "value"] == pytest.approx(expected)


def test_dic_counts_the_suppressed_rows(fit):
    def deviance(mu):
        law, y = stats.poisson(mu), ROWS[["count"]].to_numpy()
        return -2 * np.where(np.isnan(y), np.log(law.pmf(1) + law.pmf(2) + law.pmf(3)), law.logpmf(y)).sum(0).mean()

    mu = means(fit).to_numpy()
    assert fit.statistics["dic"] == pytest.approx(2 * deviance(mu) - deviance(np.exp(np.log(mu).mean(1))[:, None]))


@pytest.mark.parametrize("by", [None, "zone", ["sex", "zone"], "area", "side"])
def test_totals_are_summed_draw_by_draw(fit, by):
    rows = ROWS.merge(PLACES, how="left").assign(all="all")
    groups, found = [rows[name] for name in np.atleast_1d(by or "all")], fit.aggregate(by)
    people, expected = rows["people"].groupby(groups).sum(), summary(means(fit).groupby(groups).sum())
    assert found.index.tolist() == people.index.tolist()
    np.testing.assert_allclose(found[["estimate", "se", "lower", "upper"]], expected)
    np.testing.assert_allclose(found[["rate", "rate_upper"]].mul(people, axis=0), expected[:, [0, 3]])
    np.testing.assert_allclose(found["observed"], rows["count"].groupby(groups).agg(lambda y: y.to_numpy().sum()))


def test_totals_by_a_series_keep_its_blanks_as_a_group(fit):
    zones = AREAS.set_index("area")["zone"].iloc[::-1]
    found = fit.aggregate(zones.mask(zones == "north"))
    assert found.index.isna().tolist() == [False, False, True]
    np.testing.assert_allclose(found["standardised_lower"], summary(standardised(fit, "zone"))[[1, 2, 0], 2])


def test_sums_carry_over_the_edges_of_blocks():
    rng = np.random.default_rng(0)
    codes, draws, weights = rng.choice([0, 2, 2, 2, 3, 5], 40), rng.random((3, 40)), rng.integers(0, 3, 40) / 2
    groups = Groups(pd.RangeIndex(7), codes)
    for width in (1, 3, 7, 40):
        blocks = (draws[:, groups.order[start : start + width]] for start in range(0, 40, width))
        which, sums = map(np.hstack, zip(*groups.sums_of_draws(blocks, weights), strict=True))
        assert which.tolist() == [0, 2, 3, 5]
        np.testing.assert_allclose(sums, (draws * weights) @ (codes[:, None] == which))


def test_the_tables_of_effects(fit):
    assert list(fit.effects) == ["area", "s(income)", "varying(poverty)", "zone"]
    at, areas = fit.effects["s(income)"].index.to_numpy(), fit.area_risks.index
    expected = {
        "area": drawn(fit, "phi", areas),
        "s(income)": curve(fit, at) + drawn(fit, "beta", ["income"]) * (at - ROWS["income"].mean()),
        "varying(poverty)": drawn(fit, "u_varying(poverty)", areas) + drawn(fit, "beta", ["poverty"]),
        "zone": drawn(fit, "u_zone", ["north", "south", "west"]),
    }
    for name, draws in expected.items():
        np.testing.assert_allclose(fit.effects[name], summary(draws.T), atol=1e-10)


def test_the_shares_of_the_variance(fit):
    variances = pd.DataFrame({name: draws.var(1) for name, draws in parts(fit).items()}).T
    found, own = fit.variance_shares, variances.drop("covariates")
    np.testing.assert_allclose(found.iloc[:, :4], summary(variances / variances.sum()), atol=1e-9)
    np.testing.assert_allclose(found["among_effects"].dropna(), (own / own.sum()).mean(axis=1), atol=1e-9)
    assert f"{found.loc['zone', 'among_effects']:.1%}" in str(fit)


def test_plots_show_the_tables(fit):
    line, table = fit.plot_effect("s(income)").lines[0], fit.effects["s(income)"]
    np.testing.assert_allclose(line.get_xydata(), np.column_stack([table.index, table["estimate"]]))
    ax = fit.plot_effect("zone")
    shown = dict(zip([text.get_text() for text in ax.get_yticklabels()], ax.lines[0].get_xdata(), strict=True))
    assert shown == fit.effects["zone"]["estimate"].to_dict()
    slopes = fit.plot_effect("varying(poverty)").collections[0]
    np.testing.assert_allclose(slopes.get_array(), fit.effects["varying(poverty)"]["estimate"])
    np.testing.assert_allclose(slopes.get_offsets(), PLACES.set_index("area").loc[fit.area_risks.index, ["x", "y"]])
    np.testing.assert_allclose(fit.plot_map().collections[0].get_array(), fit.area_risks["estimate"].dropna())
    assert len(fit.plot_residuals().collections[0].get_offsets()) == len(ROWS)


def test_new_rows_take_every_effect(fit):
    new = ROWS.head(6).assign(
        poverty=12.0, income=ROWS["income"].median(), zone="west", age="age 1", sex=list("abcdef")
    )
    new.loc[0, "area"] = "007"
    np.testing.assert_allclose(fit.predict(new)["mean"], means(fit, new).mean(axis=1))


def test_a_new_level_and_a_new_area_widen_the_prediction(fit):
    row, sd = ROWS.head(1).assign(people=1e7), drawn(fit, "sd_zone")
    with pytest.warns(UserWarning, match="has not seen 1 level of zone"):
        found = fit.predict(row.assign(zone="east"))
    others = sum(draws for name, draws in parts(fit, row).items() if name != "zone")[:, 0]
    assert found["mean"].item() == pytest.approx(1e7 * np.exp(others + sd**2 / 2).mean(), rel=0.03)
    links = pd.concat([EDGES, pd.DataFrame({"id_a": ["new"], "id_b": row["area"].to_numpy()})])
    widths = np.log(fit.predict(pd.concat([row, row.assign(area="new")]), weights=links)).eval("upper - lower")
    assert widths.iloc[1] > 1.3 * widths.iloc[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effects["s(incom)"], r"no effect 's\(incom\)'. Did you mean 's\(income\)'"),
        (lambda fit: fit.plot_effect("zone", shapes="map.json"), "not by area"),
        (lambda fit: fit.aggregate("zonne"), "Did you mean 'zone'"),
        (lambda fit: fit.aggregate(3), "not a int"),
        (lambda fit: fit.aggregate(pd.Series("a", IDS[1:])), "no group for the areas 000"),
        (lambda fit: fit.hot_spots(false_discovery=5), "between 0 and 1"),
        (lambda fit: tw.predict(fit.coefficients, AREAS, "poisson"), r"also has s\(income\) \+ varying"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(tw.InputError, match=message):
        call(fit)


def test_a_saved_fit_with_every_effect_opens_whole():
    saved = tw.load(FIXTURES / "effects-format-1.nc")
    np.testing.assert_allclose(saved.fitted, means(saved).mean(axis=1))
    np.testing.assert_allclose(saved.predict(ROWS)["mean"], saved.fitted)
    np.testing.assert_allclose(saved.aggregate("zone")["standardised"], standardised(saved, "zone").mean(axis=1))
    assert repr(saved.model) == repr(full_model()).partition("\n  The formula lacks")[0]  # it keeps its own notes


def test_single_precision_draws_give_the_same_tables():
    double, single = (tw.load(FIXTURES / "effects-format-1.nc") for _ in range(2))
    for name in ("phi", "u_zone", "u_s(income)", "u_varying(poverty)"):
        single.idata["posterior"][name] = single.idata["posterior"][name].astype("float32")
    for table in ("area_risks", "area_effects", "variance_shares"):
        pd.testing.assert_frame_equal(getattr(single, table), getattr(double, table), rtol=1e-4, atol=1e-6)


def test_a_large_fit_warns_of_the_same_tails(monkeypatch):
    data = simulate()
    data.loc[[25, 26, 27], "count"] = np.nan
    regression = model(data, "poisson", "car", priors={"tau": tw.Prior("Gamma", alpha=200, beta=2000)})
    monkeypatch.setattr(area_draws, "_LARGE", 0)
    with pytest.warns(UserWarning, match=r"For 3 areas \(025, 026, 027\) the mean rests"):
        found = quiet_fit(regression, draws=500)
    assert "_centres" not in vars(found)
    assert found.area_risks.query("is_median == 1").index.tolist() == IDS[25:]


HIDDEN = {"suppressed": (1, 3), "zero_inflated": True}
MODELS = {
    "leroux": (ROWS, "poisson_gamma", "leroux", "age", STRATA | HIDDEN, SHORT),
    "lognormal": (ROWS, "poisson_lognormal", None, "(1 | zone)", STRATA | HIDDEN, SHORT),
    "icar": (AREAS.drop(index=7), "binomial", "icar", "poverty", {"areas": PLACES, "zero_inflated": True}, SHORT),
    "normal": (WHOLE, "normal", None, TERMS, STRATA | {"weights": EDGES}, SHORT),
    "ml": (WHOLE, "poisson_gamma", None, "age", STRATA, {"method": "ml"}),
    "nuts": (WHOLE, "poisson", None, "(1 | zone)", STRATA, {"method": "nuts", "draws": 50, "tune": 50, "chains": 2}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_model_prints_saves_exports_and_plots(name, tmp_path):
    *arguments, options, settings = MODELS[name]
    fresh = quiet_fit(model(*arguments, **options), **settings)
    fresh.save(tmp_path / "fit.nc")
    loaded = tw.load(tmp_path / "fit.nc")
    assert str(loaded.report()) == str(fresh.report())
    pd.testing.assert_frame_equal(loaded.aggregate("side"), fresh.aggregate("side"))
    loaded.export(tmp_path)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "predictions.csv")["mean"], fresh.fitted)
    assert np.isfinite(loaded.area_risks.drop("007")).all(axis=None)
    assert len(loaded.plot_map("pearson_residuals").collections[0].get_array()) == SIZE - 1
    bars = loaded.plot_predictive().axes[0].patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(len(fresh.fitted))


@pytest.mark.slow
def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in {"rows": ROWS, "areas": PLACES, "edges": EDGES}.items():
        table.to_csv(f"{name}.csv", index=False)
    options = "--family poisson --spatial bym2 --weights edges.csv --ids area --exposure people --strata age sex "
    options += "--areas areas.csv --suppressed 1 3 --seed 1 --no-progress --out out --dbf"
    assert main(["fit", "rows.csv", "--formula", f"count ~ {TERMS}", *options.split()]) == 0
    saved, effects = tw.load("out/fit.nc"), pd.read_csv("out/effects.csv", index_col=[0, 1])
    np.testing.assert_allclose(effects.loc["zone"], summary(drawn(saved, "u_zone").T))
    assert main(["predict", "out/fit.nc", "rows.csv", "--out", "again"]) == 0
    again = pd.read_csv("again/predictions.csv", dtype={"area": str})
    pd.testing.assert_frame_equal(again[KEYS], ROWS[KEYS])
    np.testing.assert_allclose(again["mean"], means(saved).mean(axis=1))
    assert main(["predict", "out/coefficients.dbf", "areas.csv", "--family", "poisson"]) != 0
    assert "would leave out" in capsys.readouterr().err
