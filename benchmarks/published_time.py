"""Two published space-time fits, beside ours of the same models with the same priors."""

from typing import Any

import numpy as np
import pandas as pd

import tractwise as tw
from benchmarks.datasets import SHARED
from benchmarks.tools import print_table

# Posterior means and 95% intervals: Lee, Rushworth and Napier's vignette of CARBayesST 4.0, example 1.
GLASGOW = {
    "jsa": (0.0673, 0.0570, 0.0773),
    "price": (-0.1944, -0.2357, -0.1538),
    "pm10": (0.0334, 0.0217, 0.0445),
    "tau2": (0.0588, 0.0496, 0.0691),
    "rho": (0.5677, 0.4079, 0.7297),
    "rho_interaction": (0.7560, 0.6944, 0.8157),
}
# The same, and the DIC of each interaction: Vicente and others (2020), tables S.1 and S.2.
DOWRY = {
    "party[T.BSP]": (-0.115, -0.393, 0.166),
    "party[T.SP]": (-0.119, -0.437, 0.208),
    "sex_ratio": (-0.098, -0.187, -0.007),
    "density": (-0.027, -0.088, 0.036),
    "literacy": (-0.013, -0.107, 0.080),
    "income": (-0.021, -0.079, 0.038),
    "murder_rate": (0.086, 0.046, 0.127),
    "burglary_rate": (0.059, 0.027, 0.091),
}
DOWRY_DIC = {"II": 6170.983, "IV": 6200.499, "I": 6284.321, "III": 6337.981, None: 6476.749}
FLAT = tw.Prior("Uniform", lower=0, upper=10)


def fitted(folder: str, formula: str, rows: pd.DataFrame, **options: Any) -> Any:
    weights = SHARED / "data" / folder / "edges.csv"
    model = tw.Regression(formula, rows, "poisson", weights=weights, ids="area", time="period", **options)
    return model.fit(seed=1, progress=False)


def read(folder: str) -> pd.DataFrame:
    return tw.read_table(SHARED / "data" / folder / "panel.csv", ids="area")


def beside(published: dict[str, tuple[float, float, float]], ours: pd.DataFrame, **more: pd.Series) -> None:
    def written(*values: float) -> str:
        return "{:.4f} ({:.3f} to {:.3f})".format(*values)

    print_table(
        {
            "": name,
            "Published": written(*theirs),
            "Tractwise": written(*ours.loc[name, ["estimate", "lower", "upper"]]),
            "Difference, in posterior sds": f"{(ours.loc[name, 'estimate'] - theirs[0]) / ours.loc[name, 'se']:.2f}",
            **{heading: f"{column[name]:.4f}" for heading, column in more.items()},
        }
        for name, theirs in published.items()
    )


def glasgow() -> None:
    priors = {"tau": tw.Prior("Gamma", alpha=1, beta=0.01), "beta": tw.Prior("Normal", sigma=100)}
    options = {"exposure": "expected", "spatial": "leroux", "interaction": "ar1", "priors": priors}
    fit = fitted("glasgow_respiratory", "count ~ jsa + price + pm10", read("glasgow_respiratory"), **options)
    posterior = fit.idata["posterior"].to_dataset().stack(sample=("chain", "draw"))
    scalars = {"tau2": 1 / posterior["tau"], "rho": posterior["rho"], "rho_interaction": posterior["rho_interaction"]}
    draws = posterior["beta"].to_pandas().T.assign(**{name: own.to_numpy() for name, own in scalars.items()})
    table = draws.agg(["mean", "std"]).T.set_axis(["estimate", "se"], axis=1)
    table = table.assign(lower=draws.quantile(0.025), upper=draws.quantile(0.975))
    # CARBayesST recentres the effects in every sweep. A regression on their mean gives our estimates where it is 0.
    centred = np.polyfit(posterior["u_interaction"].mean("area_period").to_numpy(), draws, 1)[1]
    beside(GLASGOW, table, **{"Ours, given effects that average 0": pd.Series(centred, draws.columns)})
    print(f"DIC {fit.statistics['dic']:.1f}, against 10387.8. Converged: {fit.converged}.")


def dowry_fit(terms: str, interaction: str | None) -> Any:
    """A flat prior on an sd is the same whether or not its effect is scaled."""
    rows, numbers = read("uttar_pradesh_dowry"), list(DOWRY)[2:]
    rows[numbers] = (rows[numbers] - rows[numbers].mean()) / rows[numbers].std()
    priors = dict.fromkeys(["sd_area", "sd_time", *["sd_interaction"] * bool(interaction)], FLAT)
    options = {"spatial": "icar", "temporal": "rw1", "interaction": interaction, "exposure": "women"}
    priors["beta"] = tw.Prior("Normal", sigma=1000**0.5)
    return fitted("uttar_pradesh_dowry", f"count ~ {terms}", rows, priors=priors, **options)


def dowry() -> None:
    fit = dowry_fit(" + ".join(["party", *list(DOWRY)[2:]]), "II")
    beside(DOWRY, fit.coefficients)
    print(f"Converged: {fit.converged}.")


def ranking() -> None:
    fits = {name or "none": dowry_fit("sex_ratio + murder_rate + burglary_rate", name) for name in DOWRY_DIC}
    ranked = tw.compare(fits, progress=False)
    print_table(
        {
            "Interaction": name,
            "Published DIC": f"{dic:.1f}",
            "Our DIC": f"{fit.statistics['dic']:.1f}",
            "Our leave-one-out ELPD": f"{ranked.loc[name, 'elpd']:.1f}",
            "Converged": str(fit.converged),
        }
        for (name, fit), dic in zip(fits.items(), DOWRY_DIC.values(), strict=True)
    )


def main() -> None:
    for part in (glasgow, dowry, ranking):
        part()
