"""Are kappa and rho unbiased, and do their 95% intervals cover, on panels that are made as the world makes them?"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

import tractwise as tw
from benchmarks.panel_world import TRUTH, World, simulate
from benchmarks.tools import print_table

SMALL, VARIANT, LARGE = 200, 100, 100  # replications
CELLS = [
    *((World(45, periods, count), {}, SMALL) for periods in (12, 24) for count in (1, 3, 10)),
    *((World(138, 72, count), {}, LARGE) for count in (1, 3, 10)),
    *((World(45, 12, 10, slope=0.3, persistence=share), {}, VARIANT) for share in (0.9, 0)),
    (World(45, 24, 3, sigma_period=0.15), {"period_effects": True}, VARIANT),
    (World(45, 24, 3, extra=0.2), {}, VARIANT),
]


def replicate(world: World, options: dict[str, bool], seed: int) -> pd.DataFrame:
    data, C = simulate(world, seed)
    model = tw.Panel(world.formula, data, ids="area", time="period", weights=C, exposure="people", **options)
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(seed=seed, progress=False)
    report = str(fit)
    said = {
        "converged": fit.converged,
        "to_mcmc": "method='mcmc'" in report,
        "to_shocks": "period_effects=True" in report,
    }
    return fit.parameters.loc[["kappa", "rho"]].assign(**said)


def row(world: World, found: pd.DataFrame) -> dict[str, str]:
    kinds = {
        "slope": f"a covariate of persistence {world.persistence:g}",
        "sigma_period": "period effects",
        "extra": "extra noise",
    }
    name = f"{world.areas} x {world.periods}" + "".join(f", {kinds[kind]}" for kind in kinds if getattr(world, kind))
    cells = {"Panel": name, "Mean count": f"{world.mean_count:g}"}
    for parameter, rows in found.groupby(level=0, sort=False):
        covered = rows["lower"].le(TRUTH[parameter]) & rows["upper"].ge(TRUTH[parameter])
        cells[f"{parameter}: mean (sd)"] = f"{rows['estimate'].mean():.3f} ({rows['estimate'].std():.3f})"
        cells[f"{parameter}: covered; if converged"] = f"{covered.mean():.1%}; {covered[rows['converged']].mean():.1%}"
    shares = {"Converged": "converged", "Points to mcmc": "to_mcmc", "Advises period effects": "to_shocks"}
    return cells | {title: f"{found[column].mean():.1%}" for title, column in shares.items()}


def main() -> None:
    rows = []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for world, options, count in CELLS:
            found = pool.map(replicate, [world] * count, [options] * count, range(count))
            rows.append(row(world, pd.concat(found)))
    print_table(rows)
