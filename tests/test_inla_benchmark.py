"""The benchmark against INLA gives both sides one model, and measures their errors as it says."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import tractwise as tw
from benchmarks import figures, inla

# Each is far from what the data say, so that a prior which INLA got wrongly would move the posterior.
PRIORS = {
    "car": {"tau": tw.Prior("LogNormal", mu=1.5, sigma=0.2), "psi": tw.Prior("LogNormal", mu=3, sigma=0.3)},
    "bym2": {"sd_area": tw.Prior("Exponential", lam=60)},
    "type4": {"sd_time": tw.Prior("Exponential", lam=30), "sd_interaction": tw.Prior("Exponential", lam=60)},
}


def model_on_broken_map(kind):
    """Two grids and an island."""
    rng, line = np.random.default_rng(0), sp.eye_array(5, k=1) + sp.eye_array(5, k=-1)
    links = sp.csr_array(sp.block_diag([sp.kronsum(line, line), line, sp.csr_array((1, 1))]))
    areas, periods = links.shape[0], 5 if kind == "type4" else 1
    period, area = np.divmod(np.arange(areas * periods), areas)
    x, people = rng.normal(3, 1, len(area)), rng.integers(500, 1500, len(area))
    eta = 0.3 * x + 0.6 * np.sin(area / 3) + 0.3 * np.cos(period) + rng.normal(0, 0.25, len(area))
    data = pd.DataFrame({"y": rng.poisson(people / 30 * np.exp(eta)), "x": x, "people": people})
    options = {"weights": links, "exposure": "people", "priors": PRIORS[kind]}
    if kind != "type4":
        return tw.Regression("y ~ x", data, inla.FAMILIES[kind], spatial=kind, **options)
    options |= {"weights": pd.DataFrame(np.transpose(links.nonzero())), "ids": "area", "time": "period"}
    rows = data.assign(area=area, period=period)
    return tw.Regression("y ~ x", rows, "poisson", spatial="bym2", temporal="rw1", interaction="IV", **options)


MODELS = {
    "generic1": lambda: model_on_broken_map("car"),
    # On a small map rho is poorly known, and INLA then approximates tau badly in this form.
    "generic3": lambda: inla.builder("car", "1000", priors=PRIORS["car"])(),
    "bym2": lambda: model_on_broken_map("bym2"),
    "type4": lambda: model_on_broken_map("type4"),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", MODELS)
def test_inla_is_given_our_model(form):
    if not inla.has_inla():
        pytest.skip(inla.NEEDS)
    model = MODELS[form]()
    errors = inla.errors(inla.theirs(form, model).posterior, inla.ours(lambda: model, 1).posterior)
    assert (errors["mean"] < 0.25).all(), errors
    assert (errors["sd"] < 0.2).all(), errors


def test_errors_are_in_the_long_runs_sds_and_matched_by_name():
    long = pd.DataFrame({"mean": [1.0, 10.0], "sd": [2.0, 5.0]}, ["a", "b"])
    found = pd.DataFrame({"mean": [11.0, 0.0], "sd": [3.0, 2.2]}, ["b", "a"])
    assert inla.largest_errors([[inla.Run(1, found)]], inla.Run(1, long)) == pytest.approx([0.5, 0.4])


def test_it_says_so_when_it_is_skipped(monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(inla, "has_inla", inla.has_inla.__wrapped__)
    figures.renew("inla")
    assert capsys.readouterr().out.startswith("Skipped")
