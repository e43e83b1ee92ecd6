"""The real data sets, and the model that is fitted to each."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import tractwise as tw

SHARED = Path(os.environ.get("TRACTWISE_SHARED", Path(__file__).parents[2] / "shared"))


@dataclass(frozen=True)
class Study:
    folder: str
    outcome: str
    exposure: str
    covariates: tuple[str, ...]
    edges: str = "edges.csv"

    @property
    def path(self) -> Path:
        return SHARED / "data" / self.folder

    def areas(self) -> pd.DataFrame:
        return tw.read_table(self.path / "areas.csv", ids="area")

    def model(self, family: str = "poisson_gamma", spatial: str | None = "car", **options: Any) -> tw.Regression:
        formula = f"{self.outcome} ~ {' + '.join(self.covariates)}"
        options = {"weights": self.path / self.edges, "ids": "area", "exposure": self.exposure} | options
        return tw.Regression(formula, self.areas(), family, spatial=spatial, **options)


STUDIES = {
    "houston_violence": Study("houston_violence", "count", "population", ("z_log_alcohol", "z_log_drug", "poverty")),
    "chicago_homicide": Study(
        "chicago_homicide", "count", "population", ("poverty", "unemployment", "black", "hispanic")
    ),
    "scotland_lip": Study("scotland_lip", "observed", "expected", ("aff",)),
    "scotland_lip, islands": Study("scotland_lip", "observed", "expected", ("aff",), "edges_islands.csv"),
    "nyc_pedestrian": Study(
        "nyc_pedestrian",
        "count",
        "child_population",
        ("private_vehicle_share", "income", "traffic", "fragmentation"),
    ),
    "us_county_homicide": Study(
        "us_county_homicide",
        "count",
        "population",
        ("deprivation", "population_structure", "unemployment", "divorce", "median_age", "south"),
    ),
    "cincinnati_blocks": Study("cincinnati_blocks", "burglary", "area_km2", ("housing_units", "vacant_units")),
}
