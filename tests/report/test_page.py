"""The saved report, and a fit in a notebook, as a browser sees them."""

import html
import json
import os
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import pytest
from drawn import closed_figures, squares  # noqa: F401
from maps import IDS, model, quiet_fit
from paths import FIXTURES

import tractwise as tw

HOSTILE = "<script>top.hit=1</script><img src=nowhere onerror=top.hit=1>$a_$&amp;"
INSPECTOR = """<!doctype html><meta charset="utf-8">
<body style="background: #111; color: rgb(238, 238, 238)"><div id="cell">FRAGMENT</div>
<table><tr><td id="outside">1</td></tr></table><iframe src="report.html"></iframe><pre id="found"></pre>
<script>onload = () => {
  const page = frames[0].document, all = (query, root = page) => [...root.querySelectorAll(query)];
  found.textContent = JSON.stringify({
    order: all(".verdict, table, img").map(node => node.className || node.localName),
    verdict: page.querySelector(".verdict").textContent,
    text: [page.body.textContent, cell.textContent],
    images: all("img").map(image => [image.naturalWidth, image.alt]),
    tags: [...all("*"), ...all("*", cell)].map(node => node.localName),
    links: all("[src], [href]").map(node => (node.src || node.href).slice(0, 22)),
    styles: all("style").map(node => node.textContent).join(),
    hit: "hit" in window,
    ink: all("*", cell).map(node => getComputedStyle(node).color),
    selectors: [...cell.querySelector("style").sheet.cssRules].flatMap(rule => rule.selectorText.split(", ")),
    padding: [cell.querySelector("td"), outside].map(node => getComputedStyle(node).paddingLeft),
  });
}</script>"""


def in_chromium(page):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("there is no Chromium on PATH")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)  # it does not start as root otherwise
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={page.parent / 'profile'}"]
    dom = subprocess.run([*command, page.as_uri()], capture_output=True, text=True, check=True, timeout=120).stdout
    return json.loads(html.unescape(re.search(r'<pre id="found">(.*?)</pre>', dom)[1]))


def test_a_browser_shows_the_verdict_first_and_runs_none_of_the_users_text(areas, tmp_path):
    data = squares(IDS).merge(areas).replace({"zone": {"west": f"w{HOSTILE}"}})
    with pytest.warns(tw.ConvergenceWarning):
        fit = quiet_fit(model(data, terms="zone"), draws=30, max_iterations=30)
    fit.save_report(tmp_path / "report.html")
    (tmp_path / "inspector.html").write_text(INSPECTOR.replace("FRAGMENT", fit._repr_html_()), encoding="utf-8")
    found = in_chromium(tmp_path / "inspector.html")

    assert found["order"] == ["verdict doubtful", "facts", *["table"] * 4, *["img"] * 8]
    assert found["verdict"].startswith("NOT CONVERGED")
    assert all(width > 500 and len(alt) > 20 for width, alt in found["images"])
    assert all(HOSTILE in text for text in found["text"])
    assert not found["hit"]
    assert "script" not in found["tags"]
    assert found["tags"].count("img") == 8
    assert set(found["links"]) == {"data:image/png;base64,"}
    assert not re.search(r"url\(|@import", found["styles"])
    assert set(found["ink"]) == {"rgb(238, 238, 238)"}  # the dark theme's own
    assert all(selector.startswith(".tractwise") for selector in found["selectors"])
    assert found["padding"][0] != found["padding"][1] == "1px"
    assert "unreliable fit" in fit.plot_map().get_title()


def test_a_report_without_places_keeps_its_other_plots(areas, tmp_path):
    fit, path = model(areas, spatial=None).fit("ml"), tmp_path / "report.html"
    fit.save_report(path, full=True)
    page = path.read_text(encoding="utf-8")
    assert page.count("<img") == 3
    assert "Maps. Not drawn. A map needs to know where the areas are" in page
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


@pytest.mark.filterwarnings("error:The report lacks a plot")
@pytest.mark.parametrize("name", ["blocks", "gce", "panel-posterior"])
def test_every_kind_of_saved_fit_has_a_report(name, tmp_path):
    fit = tw.load(FIXTURES / f"{name}-format-1.nc")
    ids = fit.exceedance().index
    fit.save_report(tmp_path / "report.html", shapes=squares(ids, ids.name))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count('<img alt="Map of') == (4 if name == "panel-posterior" else 3)
