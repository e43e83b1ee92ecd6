"""No real data set is refused or warned of for what it does not have."""

import warnings

import pandas as pd
import pytest

import tractwise as tw

# The outcome and the exposure of each set's table of areas.
AREAS = {
    "chicago_homicide": ("count", "population"),
    "cincinnati_blocks": ("burglary", None),
    "georgia_mortality": ("deaths_male", "at_risk_male"),
    "houston_violence": ("count", "expected"),
    "nyc_pedestrian": ("count", "child_population"),
    "nyc_traffic_2001": ("count", "exposure"),
    "pennsylvania_lung": ("count", "expected"),
    "pittsburgh_tracts": ("housing_units", None),
    "scotland_lip": ("observed", "expected"),
    "sf_blockgroups": ("robbery", None),
    "sf_incidents": ("arrest", None),
    "us_county_homicide": ("count", "population"),
}
PANELS = "chicago_assault chicago_burglary glasgow_respiratory london_boroughs nyc_vehicle_theft pittsburgh_2014_2016"
PANELS += " sf_weekly us_county_homicide uttar_pradesh_dowry weser_ems_measles"


@pytest.fixture(autouse=True)
def no_warning():
    with warnings.catch_warnings(action="error", category=UserWarning):
        yield


def each_column_as_a_term(table, outcome):
    """Some add up to others, so each model takes only a share of them."""
    names = [name for name in table.columns.drop(["area", "period", outcome], "ignore") if table[name].nunique() > 1]
    return [name for name in names if pd.api.types.is_numeric_dtype(table[name]) or table[name].nunique() < 60]


@pytest.mark.parametrize("name", AREAS)
@pytest.mark.slow
def test_tables_of_areas(shared_data, name):
    areas, (outcome, exposure) = tw.read_table(shared_data / name / "areas.csv", "area"), AREAS[name]
    terms = [term for term in each_column_as_a_term(areas, outcome) if term != "name"]
    for some in (terms[k::4] for k in range(4) if terms[k::4]):
        family = "binomial" if areas[outcome].max() == 1 else "poisson_gamma"
        tw.Regression(f"{outcome} ~ {' + '.join(some)}", areas, family, ids="area", exposure=exposure, missing="drop")


@pytest.mark.parametrize("name", PANELS.split())
@pytest.mark.slow
def test_panels(shared_data, name):
    data, areas = (tw.read_table(shared_data / name / f"{part}.csv", "area") for part in ("panel", "areas"))
    areas = areas.drop(columns=data.columns.drop("area"), errors="ignore")
    terms = each_column_as_a_term(data, "count") + each_column_as_a_term(areas.select_dtypes("number"), "")[:6]
    options = {"ids": "area", "time": "period", "weights": shared_data / name / "edges.csv", "missing": "indicator"}
    for some in (terms[::2], terms[1::2]):
        tw.Panel(f"count ~ {' + '.join(['1', *some])}", data, areas=areas, **options)


@pytest.mark.parametrize(
    ("name", "outcome", "exposure", "least"),
    [("georgia_mortality", "deaths_female", "at_risk_female", 0), ("scotland_lip", "observed", "expected", 5)],
)
def test_suppressed_counts_earn_their_warning(shared_data, name, outcome, exposure, least):
    areas = tw.read_table(shared_data / name / "areas.csv", "area")
    areas[outcome] = areas[outcome].mask(areas[outcome] < least)
    with pytest.warns(UserWarning, match="biases the risks upwards"):
        tw.Regression(f"{outcome} ~ 1", areas, ids="area", exposure=exposure)
