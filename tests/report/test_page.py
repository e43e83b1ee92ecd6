"""The saved report, and a fit in a notebook, as a browser with no network sees them."""

import re

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import panels
import pytest
import shapely
from browser import chromium
from drawn import closed_figures, mapped, squares  # noqa: F401
from maps import IDS, model, quiet_fit
from paths import FIXTURES

import tractwise as tw

HOSTILE = "</script><!--<script>top.hit=1</script><img src=nowhere onerror=top.hit=1>$a_$&amp;"
FILLS = "[...areas.children].map(path => path.getAttribute('fill'))"
pytestmark = pytest.mark.filterwarnings("error:The report lacks a plot")


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


@pytest.fixture(scope="module")
def panel(tmp_path_factory):
    """Sixteen squares, four by four, and an island."""
    data, (north, east) = panels.simulate(periods=12), np.divmod(np.arange(17), 4)
    towns = {"area": data["area"].unique(), "town": [f"Town {letter}" for letter in "ABCDEFGHIJKLMNOPQ"]}
    towns = geopandas.GeoDataFrame(towns, geometry=shapely.box(east, north, east + 1, north + 1))
    built = panels.model(data, "count ~ lag(np.log1p(minor))", areas=towns, names="town", exposure="people")
    fit, path = built.fit(draws=100, seed=1, progress=False), tmp_path_factory.mktemp("panel") / "report.html"
    backtest = built.backtest(1, draws=100, seed=1, progress=False)
    fit.save_report(path, backtest=backtest, elasticities="minor")
    return data.set_index(["area", "period"]), fit, backtest, path


def figures(tab):
    """The details on show: by their name, the value and any interval."""
    rows = tab.value("[...details.querySelectorAll('dt')].map(dt => [dt.innerText, dt.nextSibling.innerText])")
    numbers = (re.findall(r"-?\d[\d,.]*", re.sub(r"95%|per [\d,]+", "", text)) for _, text in rows)
    return {name: [float(one.replace(",", "")) for one in own] for (name, _), own in zip(rows, numbers, strict=True)}


def assert_quiet(tab, path):
    assert not tab.heard("Runtime.exceptionThrown") and not tab.heard("Log.entryAdded")
    requests = {event["request"]["url"] for event in tab.heard("Network.requestWillBeSent")}
    assert {url for url in requests if not url.startswith("data:")} == {path.as_uri()}


@pytest.mark.slow
def test_hovering_and_changing_the_layer_and_the_period(tab, panel):
    data, fit, _, path = panel
    tab.open(path)
    assert tab.box(".first")["bottom"] > tab.box("svg")["top"] < 400
    assert tab.value("[...document.querySelectorAll('.points li')].at(-1).getBoundingClientRect().bottom") < 800
    tab.hover("#areas path:nth-child(6)")
    assert tab.text("#details b") == "Town F"
    np.testing.assert_allclose(figures(tab)["Forecast, 2015-01"], fit.forecast().loc["05"].iloc[0], rtol=0.005)

    forecasts = tab.value(FILLS)
    tab.press("#layer", "ArrowDown", "ArrowDown")
    assert tab.text(".legend:not([hidden]) strong") == "Risk, 2014-12:"
    latest = tab.value(FILLS)
    tab.press("#period", *["ArrowLeft"] * 3)
    assert tab.text("#when output") == "2014-09" and forecasts != latest != tab.value(FILLS)
    shown, risks = figures(tab), 1000 * fit.intensities.xs("2014-09", level=1)
    np.testing.assert_allclose(shown["Risk, 2014-09"], risks.loc["05", ["estimate", "lower", "upper"]], rtol=0.005)
    assert (shown["Observed, 2014-09"], shown["people"]) == tuple(
        data.loc[("05", "2014-09"), ["count", "people"]].map(lambda n: [n])
    )

    items = "[...document.querySelectorAll('.legend:not([hidden]) li')]"
    keys = tab.value(f"{items}.map(li => [li.firstChild.style.background, li.innerText])")
    painted = tab.value("[...areas.children].map(path => getComputedStyle(path).fill)")
    for colour, risk in zip(painted, risks["estimate"], strict=True):
        words = dict(keys)[colour].replace("under", "0 to").replace("or more", "to inf")
        low, high = map(float, words.split(" to "))
        assert low * 0.995 <= risk <= high * 1.005
    tab.press("#period", *["ArrowRight"] * 4)
    assert tab.text(".legend:not([hidden]) strong") == "Forecast, 2015-01:" and tab.value(FILLS) == forecasts
    assert_quiet(tab, path)


@pytest.mark.slow
def test_the_keyboard_a_phone_and_print(tab, panel):
    _, fit, _, path = panel
    tab.open(path)
    tab.press("svg", "ArrowUp")
    assert tab.text("#details b") == f"Town {chr(65 + fit.forecast()['mean'].argmax())}"
    tab.press("#find", *"town f", "Enter")
    tab.press("svg", "ArrowRight", "ArrowUp")
    assert tab.text("#details b") == "Town K"
    width = tab.box("#chosen")["width"]
    tab.press("svg", "+")
    assert tab.box("#chosen")["width"] == pytest.approx(2 * width, rel=0.05)

    tab.open(path, 390, 844)
    assert tab.value("document.documentElement.scrollWidth") == 390
    tab.tap("#areas path:nth-child(11)")
    assert tab.text("#details b") == "Town K" and 0 < tab.box("#details")["top"] < tab.box("#details")["bottom"] <= 845

    tab.send("Emulation.setEmulatedMedia", media="print")
    heights = [tab.box(part)["height"] for part in (".controls", "#details", ".legend", "svg")]
    tab.send("Emulation.setEmulatedMedia", media="")
    assert heights[:2] == [0, 0] and min(heights[2:]) > 20
    assert_quiet(tab, path)


@pytest.mark.slow
def test_a_panel_reports_and_maps_what_it_was_asked_for(panel):
    _, fit, backtest, path = panel
    page, forecast = path.read_text(encoding="utf-8"), fit.forecast()["mean"]
    ranked = re.findall(r"<th>Town (\w)</th>", page[page.index("Highest forecasts for 2015-01") :])[:10]
    assert ranked == [chr(65 + k) for k in np.argsort(-forecast.to_numpy())[:10]]
    assert f"missed by {backtest.scores['mafe']['model']:.2f} on average" in page
    assert "<option>Elasticity, long run, total</option>" in page
    assert "Backtest" not in str(fit.report()) and "Backtest" in str(fit.report(backtest=backtest))
    np.testing.assert_allclose(
        list(mapped(fit.plot_map("forecast", shapes=squares(forecast.index.unique(0)))).values()), forecast
    )
    for wrong, message in [({"steps": 2}, "needs values of 'minor'"), ({"backtest": 3}, "result of model.backtest")]:
        with pytest.raises(tw.InputError, match=message):
            fit.report(**wrong)
    with pytest.raises(tw.InputError, match="no period '2016-01', only 2015-01"):
        fit.plot_map("forecast", period="2016-01")


@pytest.mark.slow
def test_a_browser_shows_the_verdict_first_and_runs_none_of_the_users_text(tab, areas, tmp_path):
    data = squares(IDS).merge(areas).replace({"zone": {"west": f"w{HOSTILE}"}}).rename(columns={"people": HOSTILE})
    data["town"] = HOSTILE + data["area"]
    with pytest.warns(tw.ConvergenceWarning):
        fit = quiet_fit(model(data, terms="zone", names="town", exposure=HOSTILE), draws=30, max_iterations=30)
    fit.save_report(path := tmp_path / "report.html")
    tab.open(path)
    assert tab.text("main > p").startswith("NOT CONVERGED") and tab.box(".verdict")["top"] < 100
    tab.hover("#areas path:nth-child(3)")
    assert tab.text("#details b") == HOSTILE + IDS[2]
    assert tab.value("[document.scripts.length, document.images.length, 'hit' in window]") == [2, 4, False]
    assert tab.value("[...document.images].every(image => image.naturalWidth > 500 && image.alt.length > 20)")
    assert_quiet(tab, path)

    notebook = '<meta charset="utf-8"><body style="background: #111; color: rgb(238, 238, 238)"><div id="cell">'
    (path := tmp_path / "notebook.html").write_text(f"{notebook}{fit._repr_html_()}</div>", encoding="utf-8")
    tab.open(path)
    assert HOSTILE + IDS[fit.area_risks["estimate"].argmax()] in tab.text("#cell")
    assert tab.value("[document.scripts.length, document.images.length]") == [0, 0]
    assert set(tab.value("[...cell.querySelectorAll('*')].map(node => getComputedStyle(node).color)")) == {
        "rgb(238, 238, 238)"
    }
    selectors = tab.value(
        "[...cell.querySelector('style').sheet.cssRules].flatMap(rule => rule.selectorText.split(', '))"
    )
    assert all(selector.startswith(".tractwise") for selector in selectors)
    assert "unreliable fit" in fit.plot_map().get_title()


@pytest.mark.slow
def test_the_page_of_3085_counties_is_small(shared_data, tmp_path):
    folder = shared_data / "us_county_homicide"
    data = tw.read_table(folder / "areas.csv", ids="area")
    fit = tw.Regression("count ~ deprivation", data, ids="area", exposure="population", names="name").fit("ml")
    fit.save_report(tmp_path / "report.html", shapes=folder / "areas.geojson")
    page = (tmp_path / "report.html").read_bytes()
    assert len(page) < 5e6 and page.count(b'<path d="M') == 3085


def test_a_fit_without_periods_refuses_what_needs_them(areas):
    fit = model(areas, spatial=None).fit("ml")
    for call in (lambda: fit.report(steps=1), lambda: fit.plot_map("forecast")):
        with pytest.raises(tw.InputError, match="needs periods"):
            call()
    with pytest.raises(tw.InputError, match="options of the map 'forecast'"):
        fit.plot_map("risk", steps=1)


def test_a_report_without_places_keeps_its_other_plots(areas, tmp_path):
    fit, path = model(areas, spatial=None).fit("ml"), tmp_path / "report.html"
    fit.save_report(path, full=True)
    page = path.read_text(encoding="utf-8")
    assert page.count("<img") == 3
    assert page.index("<h3>Highest risk</h3>") < page.index("There is no map") < page.index("Coefficients")
    assert "<script" not in page
    assert "lowest quarter" in page
    assert not plt.get_fignums()
    with pytest.raises(tw.InputError, match="no geometry"):
        fit.save_report(path, shapes=areas)
    assert [own.read_text(encoding="utf-8") for own in tmp_path.iterdir()] == [page]


def test_a_plot_that_fails_does_not_cost_the_report(areas, tmp_path, monkeypatch):
    fit = model(areas, spatial=None).fit("ml")
    monkeypatch.setattr(fit, "plot_predictive", lambda: 1 / 0)
    with pytest.warns(UserWarning, match="lacks a plot"):
        fit.save_report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 2


@pytest.mark.parametrize("name", ["blocks", "gce", "panel-posterior"])
def test_every_kind_of_saved_fit_has_a_report(name, tmp_path):
    fit = tw.load(FIXTURES / f"{name}-format-1.nc")
    ids = fit.exceedance().index
    fit.save_report(tmp_path / "report.html", shapes=squares(ids, ids.name))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count('<path d="M') == len(ids)
    assert ("<option>Area effect</option>" in page) == (name == "panel-posterior")
    assert page.index("What the covariates do") < page.index("<svg") < page.index("Coefficients")


def test_a_very_large_map_is_a_picture_and_is_ranked_only_on_request(areas, tmp_path, monkeypatch):
    monkeypatch.setattr("tractwise.models.common.outputs._MOST_INTERACTIVE", 10)
    monkeypatch.setattr("tractwise.models.common.findings._MOST_PRINTED", 10)
    fit = model(squares(IDS).merge(areas), spatial=None).fit("ml")
    assert "Highest risk" not in str(fit) and "Highest risk" in str(fit.report())
    fit.save_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<svg" not in page and page.index('<img alt="Map of') < page.index("Coefficients")
