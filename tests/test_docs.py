"""The code and commands in the README and the manual run, page by page, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import panels
import pytest
import shapely

import tractwise as tw
from tractwise.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
CODE = re.compile(r"^```python\n(?P<python>.*?)^```$|^    tractwise (?P<command>(?:[^\n]*\\\n)*[^\n]*)", re.M | re.S)
SIDE = 6


def write_files():
    """What the pages take the reader to have."""
    rng, C = np.random.default_rng(0), panels.lattice(SIDE)[:-1, :-1]
    north, east = np.divmod(np.arange(len(C)), SIDE)
    areas = pd.DataFrame({"area": [f"{k:02}" for k in range(len(C))], "x": 1000.0 * east, "y": 1000.0 * north})
    areas = areas.assign(lon=east / 100 - 95, lat=north / 100 + 29, zone=rng.choice(["north", "south"], len(C)))
    areas = areas.assign(poverty=rng.uniform(5, 40, len(C)), income=rng.lognormal(10.5, 0.3, len(C)))
    areas["population"] = areas["households"] = areas["trials"] = rng.integers(500, 4000, len(C))
    rate = np.exp(0.04 * areas["poverty"] + np.sin(east / 2) / 2 - 7)
    areas["burglaries"] = areas["count"] = rng.poisson(areas["households"] * rate)
    for name in ("areas.csv", "next_year.csv"):
        areas.to_csv(name, index=False)
    panels.edges(C).to_csv("edges.csv", index=False)
    shapes = geopandas.GeoDataFrame(areas, geometry=shapely.box(east, north, east + 1, north + 1), crs=4326)
    shapes.to_file("areas.geojson")
    names = {"area": "TAZ03", "count": "BURG2006", "households": "HH2006", "income": "MEDHHINC00"}
    names |= {"lon": "LON", "lat": "LAT"}
    shapes[[*names, "geometry"]].rename(columns=names).to_file("zones.shp")
    panel = panels.simulate(C, periods=34).rename(columns={"minor": "part2"})
    panel.assign(month=panel["period"].str[-2:].astype(int)).to_csv("panel.csv", index=False)
    pd.DataFrame({"period": ["2016-11"], "month": [11]}).to_csv("next.csv", index=False)
    for name, rows in panel.groupby(np.where(panel["period"] < "2016-10", "incidents.csv", "october.csv")):
        each = rows.loc[rows.index.repeat(rows["count"])]
        corners = np.divmod(pd.Index(areas["area"]).get_indexer(each["area"]), SIDE)
        north, east = corners + rng.random((2, len(each)))
        days = pd.to_datetime(each["period"]) + pd.to_timedelta(rng.integers(0, 28, len(each)), "D")
        kinds = rng.choice(["burglary", "disorder"], len(each))
        pd.DataFrame({"Date": days, "Longitude": east, "Latitude": north, "Offence": kinds}).to_csv(name, index=False)


def first_fit():
    areas = tw.read_table("areas.csv", ids="area")
    options = {"spatial": "car", "weights": "edges.csv", "ids": "area", "exposure": "households"}
    model = tw.Regression("count ~ poverty", areas, **options)
    fit = model.fit(seed=1, progress=False)
    for folder in (".", "results"):
        fit.export(folder, "dbf")
        fit.export(folder)
        fit.save(f"{folder}/fit.nc")
    return {"areas": areas, "model": model, "fit": fit}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", [name for name, path in PAGES.items() if CODE.search(path.read_text("utf-8"))])
@pytest.mark.slow
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files()
    names = {} if page == "README.md" else {"tw": tw, "np": np, "pd": pd} | first_fit()
    for block in CODE.finditer(PAGES[page].read_text("utf-8")):
        if block["python"]:
            exec(compile(block["python"], page, "exec"), names)
        else:
            assert main(shlex.split(block["command"].replace("\\\n", " "))) == 0, block["command"]
    plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text("utf-8")):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], target


def test_the_api_page_has_every_public_name_and_the_readme_every_page():
    assert set(re.findall(r"`tw\.(\w+)", PAGES["api.md"].read_text("utf-8"))) == set(tw.__all__)
    assert set(re.findall(r"\(docs/([\w-]+\.md)", PAGES["README.md"].read_text("utf-8"))) == set(PAGES) - {"README.md"}
