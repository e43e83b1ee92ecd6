"""How often `tw.diagnose` recommends each addition, on counts that none of our models made."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from libpysal.weights import lat2W
from scipy.ndimage import gaussian_filter

import tractwise as tw
from benchmarks.tools import print_table

SIDE, REPLICATIONS = 16, 200
WORLDS: dict[str, dict[str, Any]] = {
    "Nothing more": {},
    "Nothing more, low counts": {"level": 0.7},
    "A spatial pattern": {"pattern": 0.5},
    "A spatial pattern, low counts": {"pattern": 0.5, "level": 0.7},
    "Counts of 1 to 4 suppressed": {"suppressed": (1, 4)},
    "Four strata": {"strata": 4, "noise": 0.0},
    "Four strata, areas that differ": {"strata": 4},
    "15% structural zeros": {"zeros": 0.15},
    "15% structural zeros and a pattern": {"zeros": 0.15, "pattern": 0.5},
    "A curved effect": {"curve": 0.25},
    "A curved effect and a pattern": {"curve": 0.25, "pattern": 0.5},
}


def main(replications: int = REPLICATIONS) -> None:
    warnings.simplefilter("ignore")
    weights = lat2W(SIDE, SIDE)

    def row(seed: int, name: str) -> dict[str, str]:
        rng, world, found = np.random.default_rng([16, seed]), WORLDS[name], Counter[str]()
        options = {"suppressed": world.get("suppressed"), "strata": "age" if "strata" in world else None}
        formula = "count ~ poverty + density" + " + C(age)" * ("strata" in world)
        for _ in range(replications):
            data = simulate(rng, **world)
            checks = tw.diagnose(
                formula, data, weights=weights, ids="area", exposure="people", permutations=199, **options
            )
            found["BYM2"] += checks.recommendation["spatial"] == "bym2"
            found["Zero inflation"] += "zero_inflated" in checks.recommendation
            found["A smooth"] += " s(" in checks.formula
            found["An intercept by area"] += "|" in checks.formula
        return {"The data have": name} | {advice: f"{count / replications:.1%}" for advice, count in found.items()}

    print_table(row(seed, name) for seed, name in enumerate(WORLDS))


def simulate(
    rng: np.random.Generator,
    level: float = 6,
    noise: float = 0.3,
    pattern: float = 0,
    zeros: float = 0,
    curve: float = 0,
    strata: int = 1,
    suppressed: tuple[int, int] | None = None,
) -> pd.DataFrame:
    """Populations are skewed, poverty is smooth over the map, density is skewed, and some events come in pairs."""

    def blurred() -> Any:
        field = gaussian_filter(rng.normal(size=(SIDE, SIDE)), 2).ravel()
        return (field - field.mean()) / field.std()

    area, age = np.divmod(np.arange(SIDE**2 * strata), strata)
    poverty, density = blurred() + 0.3 * rng.normal(size=SIDE**2), rng.lognormal(0, 0.6, SIDE**2)
    eta = 0.3 * poverty + curve * (poverty**2 - 1) + 0.1 * density + pattern * blurred()
    eta += noise * rng.normal(size=SIDE**2)
    people = np.ceil(rng.lognormal(7, 0.7, SIDE**2)[area] * rng.uniform(0.5, 1.5, len(area)) / strata)
    events = rng.poisson(level * people / 1700 * np.exp(eta[area] + 0.3 * (age - age.mean())))
    count = 1.0 * (events + rng.binomial(events, 0.05)) * (rng.random(len(area)) >= zeros)
    if suppressed:
        count[(count >= suppressed[0]) & (count <= suppressed[1])] = np.nan
    columns = {"poverty": poverty[area], "density": density[area], "people": people, "count": count}
    return pd.DataFrame({"area": area, "age": age} | columns)
