"""Published fits, reproduced under their own priors. Each data set's SOURCE.md gives the model and its figures."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

import tractwise as tw
from benchmarks.datasets import SHARED
from benchmarks.tools import print_table

P = tw.Prior
_VALLEY = 600  # of the precision of u, between Pennsylvania's two modes


class Figure(NamedTuple):
    name: str
    published: float
    published_sd: float
    ours: float
    our_sd: float

    @property
    def gap(self) -> float:
        """In published posterior sds."""
        return (self.ours - self.published) / self.published_sd


def read(folder: str, name: str = "areas.csv", ids: str | None = "area") -> pd.DataFrame:
    return tw.read_table(SHARED / "data" / folder / name, ids=ids)


def fitted(folder: str, formula: str, data: pd.DataFrame, family: str = "poisson", **options: Any) -> Any:
    model = tw.Regression(formula, data, family, ids="area", weights=SHARED / "data" / folder / "edges.csv", **options)
    return model.fit(seed=1, progress=False)


def scale_of(folder: str) -> float:
    """The geometric mean of an unscaled ICAR's variances, on a connected map."""
    edges = pd.read_csv(SHARED / "data" / folder / "edges.csv", dtype=str)
    ends, areas = pd.factorize(edges[["id_a", "id_b"]].to_numpy().ravel())
    C = np.zeros((len(areas), len(areas)))
    C[ends[::2], ends[1::2]] = C[ends[1::2], ends[::2]] = 1
    return float(np.exp(np.log(np.diag(np.linalg.pinv(np.diag(C.sum(1)) - C, 1e-10, True))).mean()))


def _drawn(name: str, published: float, sd: float, draws: Any) -> Figure:
    return Figure(name, published, sd, float(draws.mean()), float(draws.std()))


def _tabled(table: pd.DataFrame, published: dict[str, tuple[float, float]], label: str = "{}") -> Iterator[Figure]:
    for name, figures in published.items():
        yield Figure(label.format(name), *figures, *table.loc[name, ["estimate", "se"]])


def nyc_traffic_2001() -> tuple[Any, list[Figure]]:
    areas, priors = read("nyc_traffic_2001"), {"beta": P("Normal"), "sd_area": P("HalfNormal")}
    priors["spatial_share"] = P("Beta", alpha=0.5, beta=0.5)
    fit = fitted("nyc_traffic_2001", "count ~ 1", areas, spatial="bym2", exposure="exposure", priors=priors)
    counts = fit.area_risks.mul(areas["exposure"].to_numpy(), axis=0)
    by_tract = {
        "36005000100": (1.43, 0.966),
        "36005000200": (1.62, 1.02),
        "36005000400": (0.903, 0.641),
        "36047028900": (21.5, 4.45),
        "36061002400": (1.71, 1.03),
        "36081045000": (2.22, 1.20),
        "36085020804": (1.00, 0.757),
    }
    return fit, [
        *_tabled(fit.coefficients, {"Intercept": (-6.61, 0.0232)}),
        *_tabled(fit.parameters, {"sd_area": (1.18, 0.0335), "spatial_share": (0.540, 0.0400)}),
        *_tabled(counts, by_tract, "count in {}"),
    ]


def share_of_second_mode(areas: pd.DataFrame) -> float:
    """The chance that u is all but absent, by dense Laplace approximations on a grid of the two log precisions."""
    edges, size = read("pennsylvania_lung", "edges.csv", None), len(areas)
    C = np.zeros((size, size))
    C[tuple(pd.Index(areas["area"]).get_indexer(edges[end]) for end in ("id_a", "id_b"))] = 1
    y, x, expected = areas[["count", "smoking", "expected"]].to_numpy(float).T
    field, fixed = np.linalg.pinv(np.diag((C + C.T).sum(1)) - C - C.T, 1e-10, True), 1e6 + 1e3 * np.outer(x, x)
    grid, heights, eta = np.exp(np.arange(2, 12.1, 0.4)), [], np.zeros(size)
    for of_u, of_v in itertools.product(grid, grid):
        Q = np.linalg.inv(fixed + field / of_u + np.eye(size) / of_v)
        for _ in range(4):
            mean = expected * np.exp(eta)
            eta = eta + np.linalg.solve(H := Q + np.diag(mean), y - mean - Q @ eta)
        evidence = (
            y @ eta - expected @ np.exp(eta) + (np.linalg.slogdet(Q)[1] - np.linalg.slogdet(H)[1] - eta @ Q @ eta) / 2
        )
        heights.append(evidence + np.log(of_u * of_v) - 5e-5 * (of_u + of_v))
    return float(softmax(heights).reshape(len(grid), -1)[grid > _VALLEY].sum())


def pennsylvania_lung() -> tuple[Any, list[Figure]]:
    """The first BYM model: an ICAR and an independent error, each with a Gamma prior on its unscaled precision."""
    rows, scale = read("pennsylvania_lung", "rows.csv"), scale_of("pennsylvania_lung")
    expected = tw.expected_counts(
        rows, count="count", population="population", strata=["race", "sex", "age"], ids="area"
    )
    areas = read("pennsylvania_lung").drop(columns="expected").join(expected, on="area")
    priors = {
        "beta": {"Intercept": P("Normal", sigma=1000), "smoking": P("Normal", sigma=1000**0.5)},
        "sd_area": P("GammaPrecision", alpha=1, beta=5e-5 * scale),
        "sigma": P("GammaPrecision", alpha=1, beta=5e-5),
    }
    options: dict[str, Any] = {"spatial": "icar", "exposure": "expected", "priors": priors}
    fit = fitted("pennsylvania_lung", "count ~ smoking", areas, "poisson_lognormal", **options)
    of_u, of_v = (
        np.ravel(own) for own in (scale / fit.idata["posterior"]["sd_area"] ** 2, fit.idata["posterior"]["sigma"] ** -2)
    )
    first, second = of_u < _VALLEY, share_of_second_mode(areas)
    by_county = {
        "adams": (0.8794, 0.0586),
        "allegheny": (1.0598, 0.0277),
        "armstrong": (0.9632, 0.0519),
        "beaver": (1.0270, 0.0512),
        "bedford": (0.9077, 0.0550),
        "berks": (0.9952, 0.0402),
    }
    return fit, [
        *_tabled(fit.coefficients, {"Intercept": (-0.3236, 0.1503), "smoking": (1.1567, 0.6247)}),
        _drawn("precision of u, first mode", 93.05, 49.95, of_u[first]),
        _drawn("precision of v, first mode", 17956.92, 18118.49, of_v[first]),
        _drawn("second mode's share, against a grid", second, (second * (1 - second)) ** 0.5, ~first),
        *_tabled(fit.area_risks, by_county, "risk in {}"),
    ]


def georgia_mortality() -> tuple[Any, list[Figure]]:
    """Where the posterior lies, this prior of tau is within 0.1% of the published half Student t on tau^-1/2."""
    priors = {
        "beta": P("Normal", mu=-4.667, sigma=5),
        "rho": P("Uniform", lower=-1, upper=1),
        "tau": P("InverseGamma", alpha=0.5, beta=5.5 / 90),
    }
    areas = read("georgia_mortality")
    options: dict[str, Any] = {"spatial": "car", "exposure": "at_risk_female", "suppressed": (0, 9), "priors": priors}
    fit = fitted("georgia_mortality", "deaths_female ~ 1", areas, **options)
    by_county = {
        "Crisp": (101.50, 9.77),
        "Candler": (137.44, 16.38),
        "Barrow": (94.09, 5.89),
        "DeKalb": (59.79, 1.56),
        "Columbia": (53.29, 3.30),
        "Cobb": (54.14, 1.53),
    }
    return fit, [
        *_tabled(fit.coefficients, {"Intercept": (-4.660, 0.124)}),
        *_tabled(fit.parameters, {"rho": (0.926, 0.057)}),
        _drawn("scale", 0.457, 0.035, fit.idata["posterior"]["tau"] ** -0.5),
        *_tabled(1e4 * fit.area_risks.set_axis(areas["name"]), by_county, "rate in {}"),
    ]


STUDIES = [nyc_traffic_2001, pennsylvania_lung, georgia_mortality]


def main() -> None:
    for study in STUDIES:
        fit, figures = study()
        print(f"\n{study.__name__}: {'converged' if fit.converged else 'NOT CONVERGED'}")
        print_table(
            {
                "Quantity": figure.name,
                "Published": f"{figure.published:.4g} ({figure.published_sd:.3g})",
                "Tractwise": f"{figure.ours:.4g} ({figure.our_sd:.3g})",
                "Gap in sds": f"{figure.gap:+.2f}",
            }
            for figure in figures
        )
