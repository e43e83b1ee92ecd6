"""A Monte Carlo study of GCE against Poisson and negative binomial regression.

Counts on a 20 x 20 lattice are Poisson around a log-linear mean times a spatially correlated lognormal error.
"""

import functools
import multiprocessing
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.sparse.csgraph import shortest_path
from threadpoolctl import threadpool_limits

import tractwise as tw
from benchmarks.gce_speed import lattice
from benchmarks.tools import print_table

REPLICATIONS = 400
INTERCEPTS = {"Rare": -0.7, "Very rare": -2.0}
SLOPES = pd.Series({"smooth": 0.5, "rough": -0.3})
RHO, SIGMA = 0.8, 0.7
STRUCTURES = ("none", "noisy", "heteroskedastic", "contiguity", "local_distance", "global_distance")
COVARIANCES = ("hessian", "sandwich", "spatial")
STEPS = 4  # the default bandwidth for 400 areas
PLACES, WEIGHTS = lattice(20, 20)


@functools.cache
def _field() -> np.ndarray:
    """Turns independent normals into a SAR field with unit variances."""
    factor = np.linalg.inv(np.eye(len(PLACES)) - RHO * WEIGHTS.toarray() / WEIGHTS.sum(1)[:, None])
    return factor / np.linalg.norm(factor, axis=1, keepdims=True)


@functools.cache
def _bartlett() -> np.ndarray:
    return np.maximum(1 - shortest_path(WEIGHTS) / STEPS, 0)


def _draw(intercept: float, covariates: np.random.Generator, rng: np.random.Generator) -> pd.DataFrame:
    first, second = covariates.normal(size=(2, len(PLACES)))
    table = PLACES.assign(smooth=_field() @ first, rough=second)
    mean = np.exp(intercept + table[SLOPES.index] @ SLOPES)
    error = np.exp(SIGMA * _field() @ rng.normal(size=len(table)) - SIGMA**2 / 2)
    return table.assign(mean=mean, count=rng.poisson(mean * error))


def _row(
    model: str, effects: Any, errors: dict[str, Any], predicted: dict[str, Any], new: pd.DataFrame
) -> pd.DataFrame:
    scores = {name: np.mean((np.asarray(values) - new["count"]) ** 2) for name, values in predicted.items()}
    return pd.DataFrame({"model": model, "term": SLOPES.index, "effect": effects, **errors, **scores})


def _gce(errors: str, table: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    distance = tw.weights.Distance(alpha=1, units="km") if "distance" in errors else None
    model = tw.GCE("count ~ smooth + rough", table, errors=errors, weights=WEIGHTS, distance=distance)
    fits = {kind: model.fit(kind) for kind in COVARIANCES}
    effects, predicted = {kind: fit.marginal_effects() for kind, fit in fits.items()}, fits["hessian"].predict(new)
    spread = {kind: effect["se"].to_numpy() for kind, effect in effects.items()}
    forecasts = {"raw": predicted["mean"], "rescaled": predicted["rescaled"]}
    row = _row(f"GCE {errors}", effects["hessian"]["estimate"].to_numpy(), spread, forecasts, new)
    return row.assign(warned=float(not all(fit.converged for fit in fits.values())))


def _glms(table: pd.DataFrame, new: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The rivals get the same three covariances. The dispersion maximises the profile likelihood."""
    import statsmodels.api as sm

    X, new_X, y = *(sm.add_constant(rows[SLOPES.index].to_numpy()) for rows in (table, new)), table["count"].to_numpy()
    poisson = sm.GLM(y, X, sm.families.Poisson()).fit()

    def negative_binomial(log_alpha: float) -> Any:
        return sm.GLM(y, X, sm.families.NegativeBinomial(alpha=np.exp(log_alpha))).fit(poisson.params)

    best = minimize_scalar(lambda at: -negative_binomial(at).llf, bounds=(-8, 3), options={"xatol": 0.02})
    for name, fit in {"Poisson": poisson, "Negative binomial": negative_binomial(best.x)}.items():
        b, centre = fit.params, X.mean(0)
        jacobian = np.exp(centre @ b) * (np.eye(3) + np.outer(b, centre))[1:]
        scores = fit.model.score_obs(b) @ fit.cov_params()
        covariances = fit.cov_params(), scores.T @ scores, scores.T @ _bartlett() @ scores
        errors = {
            kind: np.sqrt(np.diag(jacobian @ V @ jacobian.T)) for kind, V in zip(COVARIANCES, covariances, strict=True)
        }
        yield _row(
            name, np.exp(centre @ b) * b[1:], errors, dict.fromkeys(("raw", "rescaled"), fit.predict(new_X)), new
        )


def _replicate(intercept: float, number: int) -> pd.DataFrame:
    """The fitted map's covariates are the same in every replication. The new map's are drawn afresh."""
    rng = np.random.default_rng([1, number])
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", tw.ConvergenceWarning)  # they are counted
        table, new = _draw(intercept, np.random.default_rng(0), rng), _draw(intercept, rng, rng)
        rows = pd.concat([*_glms(table, new), *(_gce(errors, table, new) for errors in STRUCTURES)])
    truth = SLOPES * np.exp(intercept + table[SLOPES.index].mean() @ SLOPES)
    floor = np.mean((new["mean"] - new["count"]) ** 2)
    return rows.assign(truth=rows["term"].map(truth), floor=floor, events=table["count"].sum())


def _summary(results: pd.DataFrame) -> Iterator[dict[str, str]]:
    def by_term(values: pd.Series, form: str) -> str:
        return " / ".join(format(value, form) for value in values[SLOPES.index])

    for model, rows in results.groupby("model", sort=False):
        miss, terms = rows["effect"] - rows["truth"], rows["term"]
        relative = 100 * miss / rows["truth"]
        covered = {kind: 100 * (miss.abs() <= 1.96 * rows[kind]).groupby(terms).mean() for kind in COVARIANCES}
        yield {
            "Model": str(model),
            "Bias, %": by_term(relative.groupby(terms).mean(), "+.0f"),
            "RMSE, %": by_term((relative**2).groupby(terms).mean() ** 0.5, ".1f"),
            **{kind.capitalize(): by_term(share, ".0f") for kind, share in covered.items()},
            "New map, raw": f"{rows['raw'].mean() / rows['floor'].mean():.3f}",
            "Rescaled": f"{rows['rescaled'].mean() / rows['floor'].mean():.3f}",
        }


def main() -> None:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for name, intercept in INTERCEPTS.items():
            runs = pool.map(functools.partial(_replicate, intercept), range(REPLICATIONS), chunksize=10)
            results = pd.concat(runs, ignore_index=True)
            print(f"\n{name}: {results['events'].mean():.0f} events in {len(PLACES)} areas, on average.")
            print(f"GCE fits with a failed check: {results['warned'].sum() / len(SLOPES):.0f}.")
            print_table(_summary(results))
