"""Made-up counts on North Carolina's map, of kinds that no installed package has. The seeds are fixed."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tractwise.data.examples.real import north_carolina

YEARLY_RATES = {"0-39": 0.0001, "40-64": 0.001, "65+": 0.005}  # for women
MEN = 1.4


def strata() -> pd.DataFrame:
    """Deaths by county, age and sex. Risk varies smoothly over the map, and the share of old people independently."""
    counties, rng = north_carolina(), np.random.default_rng(1)
    n = len(counties)
    risk = np.exp(0.2 * _smooth_noise(counties, rng, 1)[0] + rng.normal(0, 0.05, n))
    old = rng.uniform(0.1, 0.3, n)
    shares = np.column_stack([0.7 - old, np.full(n, 0.3), old])
    levels = {"county": counties["county"], "age": list(YEARLY_RATES), "sex": ["female", "male"]}
    rows = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    rows["people"] = rng.poisson(np.repeat(10 * counties[["births"]].to_numpy() * shares, 2))
    rate = rows["age"].map(YEARLY_RATES) * np.where(rows["sex"] == "male", MEN, 1) * np.repeat(risk, len(rows) // n)
    return rows.assign(deaths=rng.poisson(rows["people"] * rate))


def incidents() -> pd.DataFrame:
    """Three years of offences, which follow a county's size and level, the season, and spells shared nearby."""
    counties, rng = north_carolina(), np.random.default_rng(1)
    months, n = pd.period_range("2022-01", "2024-12", freq="M"), len(counties)
    shocks = 0.25 * _smooth_noise(counties, rng, len(months)) + rng.normal(0, 0.25, (len(months), n))
    spells = pd.DataFrame(shocks).ewm(alpha=0.5).mean().to_numpy()
    summer = 0.2 * np.cos(2 * np.pi * (months.month.to_numpy()[:, None] - 7) / 12)
    counts = rng.poisson(counties["births"].to_numpy() / 500 * np.exp(rng.normal(0, 0.3, n) + summer + spells))

    places = counties.sample_points(counts.sum(axis=0), rng=rng).get_coordinates()
    month = months[np.concatenate([rng.permutation(np.repeat(np.arange(len(months)), own)) for own in counts.T])]
    table = {
        "date": month.start_time + pd.to_timedelta(rng.integers(0, month.days_in_month), "D"),
        "longitude": places["x"].to_numpy(),
        "latitude": places["y"].to_numpy(),
        "offence": rng.choice(["burglary", "theft"], len(month)),
    }
    return pd.DataFrame(table).sort_values("date", kind="stable", ignore_index=True)


def _smooth_noise(areas: pd.DataFrame, rng: np.random.Generator, maps: int) -> NDArray[np.float64]:
    """A row for each map, of standard normal values that are alike in areas within about half a degree."""
    centres = areas.representative_point().get_coordinates().to_numpy()
    nearness = np.exp(-2 * np.linalg.norm(centres[:, None] - centres, axis=2))
    return rng.normal(size=(maps, len(areas))) @ (nearness / np.linalg.norm(nearness, axis=0))
