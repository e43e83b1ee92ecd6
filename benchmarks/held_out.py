"""Leave-one-out beside real refits with one row hidden, and its Pareto k on real maps."""

import warnings
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

import tractwise as tw
from benchmarks.comparison import ordinary_loo
from benchmarks.datasets import STUDIES
from benchmarks.tools import print_table

SIDE, DRAWS = 4, 4000
AREAS = SIDE**2 + 3  # a lattice, a detached pair and an island
PAIRS = [(k, k + 1) for k in range(SIDE**2) if (k + 1) % SIDE] + [(k, k + SIDE) for k in range(SIDE**2 - SIDE)]
EDGES = pd.DataFrame([*PAIRS, (SIDE**2, SIDE**2 + 1)], columns=["id_a", "id_b"])
PRIORS = {"beta": tw.Prior("Normal", mu=0, sigma=3)}  # which a hidden row does not change
CASES: dict[str, dict[str, Any]] = {
    "ICAR, about 2 a row": {"level": 2, "spatial": "icar"},
    "ICAR, about 50": {"level": 50, "spatial": "icar"},
    "Leroux, about 50": {"level": 50, "spatial": "leroux"},
    "BYM2, about 50": {"level": 50, "spatial": "bym2"},
    "BYM2, 2 strata, about 1": {"level": 1, "spatial": "bym2", "strata": 2},
    "BYM2, 2 strata, about 200": {"level": 200, "spatial": "bym2", "strata": 2},
    "Groups of 3, about 3": {"level": 3, "terms": " + (1 | district)"},
    "BYM2, groups, 2 strata, 1 to 4 suppressed": {
        "level": 5,
        "spatial": "bym2",
        "strata": 2,
        "terms": " + (1 | district)",
        "suppressed": (1, 4),
    },
    "BYM2, 2 strata, zero inflation": {"level": 5, "spatial": "bym2", "strata": 2, "zero_inflated": True},
    "BYM2, a walk and type IV in 4 periods, about 10, every third row": {
        "level": 10,
        "spatial": "bym2",
        "strata": 4,
        "temporal": "rw1",
        "interaction": "IV",
        "rows": range(0, 4 * AREAS, 3),
    },
}


def main() -> None:
    warnings.simplefilter("ignore")
    print_table({"Model and mean count": name} | summary(measure(**case)) for name, case in CASES.items())
    sets, priors = ("scotland_lip", "scotland_lip, islands", "houston_violence"), ("bym2", "icar", "leroux")
    print_table(pareto_row(name, spatial) for name in sets for spatial in priors)


def pareto_row(name: str, spatial: str) -> dict[str, str]:
    fit = STUDIES[name].model("poisson", spatial).fit(seed=1, progress=False)
    found = {"Integrated": fit.loo(), "Ordinary": ordinary_loo(fit)}
    shares = {label: f"{float((loo.pareto_k > 0.7).mean()):.1%}" for label, loo in found.items()}
    totals = {f"{label} ELPD": f"{loo.elpd:,.1f}" for label, loo in found.items()}
    return {"Data": name, "Effects": spatial} | shares | totals


def summary(found: pd.DataFrame) -> dict[str, str]:
    gaps = found["loo"] - found["refit"]
    return {
        "Rows": str(len(found)),
        "ELPD": f"{found['loo'].sum():.2f}",
        "By refits": f"{found['refit'].sum():.2f} ± {np.linalg.norm(found['error']):.2f}",
        "Largest gap in a row": f"{gaps.abs().max():.2f}",
        "Largest k": f"{found['k'].max():.2f}",
    }


def measure(
    level: float, strata: int = 1, terms: str = "", rows: Any = None, draws: int = DRAWS, **options: Any
) -> pd.DataFrame:
    """By row: leave-one-out and its Pareto k, and the log density from a refit and its Monte Carlo error."""
    data = simulate(level, strata, 0.2 * options.get("zero_inflated", False), "district" in terms)
    low, high = options.get("suppressed", (0, -1))
    options |= {"weights": EDGES if "spatial" in options else None, "strata": "sex" if strata > 1 else None}
    options |= {"strata": None, "time": "sex"} if "temporal" in options else {}  # which then numbers the periods
    hidden = data["count"].between(low, high)
    shown = data.assign(count=data["count"].astype(str).mask(hidden, "Suppressed")) if hidden.any() else data

    def fit(table: pd.DataFrame) -> Any:
        model = tw.Regression(
            f"count ~ x{terms}", table, "poisson", ids="area", exposure="size", priors=PRIORS, **options
        )
        return model.fit(draws=draws, seed=1, progress=False)

    loo, found = fit(shown).loo(), {}
    for row in data.index if rows is None else rows:
        refit = fit(shown.assign(count=shown["count"].mask(data.index == row, "Missing" if high > 0 else np.nan)))
        counts = np.arange(low, high + 1) if hidden[row] else np.array([data["count"][row]])
        chances = np.exp(_log_chances(refit.idata["posterior"], data.loc[row], counts))
        error = float(az.mcse(chances)) / chances.mean()
        found[row] = [float(loo.elpd_i[row]), float(loo.pareto_k[row]), np.log(chances.mean()), error]
    return pd.DataFrame(found, ["loo", "k", "refit", "error"]).T


def _log_chances(posterior: Any, row: pd.Series, counts: Any) -> Any:
    """Of the hidden row, in each draw of a refit."""
    eta = posterior["beta"].to_numpy() @ [1, row["x"]]
    levels = {"phi": row["area"], "u_district": row["district"], "u_time": row["sex"]}
    for name, level in (levels | {"u_interaction": row["sex"] * AREAS + row["area"]}).items():
        eta += posterior[name].to_numpy()[..., int(level)] if name in posterior else 0
    counted = logsumexp(stats.poisson.logpmf(counts, row["size"] * np.exp(eta)[..., None]), -1)
    share = posterior["zero_share"].to_numpy() if "zero_share" in posterior else 0.0
    return np.log((1 - share) * np.exp(counted) + share * (counts[0] == 0))


def simulate(level: float, strata: int, zeros: float, grouped: bool) -> pd.DataFrame:
    rng, (area, sex) = np.random.default_rng(16), np.divmod(np.arange(AREAS * strata), strata)
    north, east = np.divmod(area, SIDE)
    x, size = rng.normal(size=len(area)), level * rng.lognormal(-0.3, 0.6, len(area))
    eta = 0.3 * x + 0.6 * np.sin(north + east / 2) * (area < AREAS - 3) + rng.normal(0, 0.3, AREAS)[area]
    eta += grouped * rng.normal(0, 0.6, AREAS)[area // 3]
    count = rng.poisson(size * np.exp(eta)) * (rng.random(len(area)) >= zeros)
    return pd.DataFrame({"area": area, "sex": sex, "district": area // 3, "x": x, "size": size, "count": count})
