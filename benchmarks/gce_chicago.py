"""Bhati's comparison of error structures, on Chicago's homicides by tract and by community area."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import tractwise as tw
from benchmarks.datasets import STUDIES
from benchmarks.tools import print_table

STUDY = STUDIES["chicago_homicide"]
FORMULA = f"count ~ {' + '.join(STUDY.covariates)} + np.log(population)"
OPTIONS = {"ids": "area", "distance": tw.weights.Distance(alpha=1.0, units="mi")}
SHUFFLES = 100


def _community_areas(tracts: pd.DataFrame, edges: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Percentages are weighted by population, and centroids by land area."""
    home = tracts["community_area"].rename("area")

    def means(columns: list[str], weight: str) -> pd.DataFrame:
        totals = tracts[columns].mul(tracts[weight], axis=0).groupby(home).sum()
        return totals.div(tracts[weight].groupby(home).sum(), axis=0)

    sums = tracts[["count", "population"]].groupby(home).sum()
    areas = sums.join([means(list(STUDY.covariates), "population"), means(["x", "y"], "area_km2")])
    pairs = edges.map(dict(zip(tracts["area"], home, strict=True)).get)
    pairs = np.unique(np.sort(pairs[pairs["id_a"] != pairs["id_b"]], axis=1), axis=0)
    return areas.reset_index(), pd.DataFrame(pairs, columns=["id_a", "id_b"])


def _structures(level: str, areas: pd.DataFrame, edges: pd.DataFrame) -> Iterator[dict[str, str]]:
    for errors, row in tw.GCE(FORMULA, areas, weights=edges, **OPTIONS).compare_errors().iterrows():
        fit = tw.GCE(FORMULA, areas, errors=str(errors), weights=edges, **OPTIONS).fit("sandwich")
        effect, values = fit.marginal_effects().loc["poverty"], fit.statistics
        measures = {"Signal loss": "signal_loss", "Noise gain": "noise_gain", "H*": "net_gain"}
        measures["H* against none"] = "overall_gain"
        yield {
            level: f"**{errors}**" if row["selected"] else str(errors),
            **{label: "" if errors == "none" else f"{row[name]:.3f}" for label, name in measures.items()},
            "Pseudo R²": f"{values['pseudo_r2']:.3f}",
            "Fitted total": f"{values['fitted_total']:.0f}",
            "Effect of poverty (SE)": f"{effect['estimate']:.4f} ({effect['se']:.4f})",
        }


def _shuffled(level: str, areas: pd.DataFrame, edges: pd.DataFrame) -> dict[str, str]:
    """Deal the rows out over the map at random, which leaves no spatial correlation to find."""
    rng, moved = np.random.default_rng(0), ["count", "population", *STUDY.covariates]
    tables = []
    for _ in range(SHUFFLES):
        dealt = areas[["area", "x", "y"]].join(areas[moved].sample(frac=1, random_state=rng, ignore_index=True))
        tables.append(tw.GCE(FORMULA, dealt, weights=edges, **OPTIONS).compare_errors())
    spatial = sum(table["selected"].iloc[2:].any() for table in tables)
    gains = np.quantile([table.loc["contiguity", "net_gain"] for table in tables], [0.5, 0.025, 0.975])
    return {
        "Shuffled": level,
        "A spatial structure is selected": f"{spatial} of {SHUFFLES}",
        "H* of contiguity: median (95% range)": "{:.2f} ({:.2f} to {:.2f})".format(*gains),
    }


def main() -> None:
    tracts = STUDY.areas(), pd.read_csv(STUDY.path / STUDY.edges, dtype=str)
    levels = {"791 tracts": tracts, "77 community areas": _community_areas(*tracts)}
    for level, data in levels.items():
        print_table(_structures(level, *data))
    print_table(_shuffled(level, *data) for level, data in levels.items())
