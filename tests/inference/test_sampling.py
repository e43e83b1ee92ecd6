"""How the default sampler runs: seeds, executors, its length and its warnings."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pytest
from agreement import LIMIT
from maps import EDGES, SIZE, model, quiet_fit

import tractwise as tw
from tractwise.inference.sampling import Bar
from tractwise.inference.whitened.proposal import acceptance


def assert_same_conclusions(one, other):
    error = np.hypot(one["mcse"], other["mcse"])
    assert ((one["estimate"] - other["estimate"]).abs() < LIMIT * error).all()


def test_the_same_seed_gives_the_same_draws_on_any_executor(areas):
    regression = model(areas, "poisson_lognormal", "sar")
    expected = quiet_fit(regression).idata
    for executor in (ThreadPoolExecutor(1), ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))):
        with executor:
            assert quiet_fit(regression, executor=executor).idata.equals(expected)
    assert not quiet_fit(regression, seed=2).idata.equals(expected)


def test_an_unseeded_fit_reports_a_seed_that_repeats_it(areas):
    first = quiet_fit(model(areas, spatial=None), seed=None)
    seed = int(str(first).split("seed")[1].split()[0])
    assert quiet_fit(first.model, seed=seed).idata.equals(first.idata)


@pytest.mark.parametrize("spatial", ["car", "sar"])
def test_shuffled_rows_change_nothing(areas, spatial):
    shuffled = areas.sample(frac=1, random_state=1)
    fit = quiet_fit(model(areas, spatial=spatial))
    other = quiet_fit(model(shuffled, spatial=spatial, weights=EDGES.sample(frac=1, random_state=2)))
    assert list(other.fitted.index) == list(shuffled["area"])
    assert_same_conclusions(fit.coefficients, other.coefficients)
    assert_same_conclusions(fit.parameters, other.parameters)
    shift = (fit.area_effects - other.area_effects)["estimate"] / fit.area_effects["se"]
    assert shift.abs().max() < 0.15


@pytest.mark.parametrize("terms", ["poverty + income", "0 + zone + income"])
def test_units_change_nothing(areas, terms):
    rescaled = areas.assign(income=areas["income"] * 1e6, people=areas["people"] / 1e5)
    fit = quiet_fit(model(areas, terms=terms))
    other = quiet_fit(model(rescaled, terms=terms, weights=EDGES.assign(weight=250.0)))
    coefficients, parameters = other.coefficients.copy(), other.parameters.copy()
    coefficients.loc["income"] *= 1e6
    coefficients.loc[coefficients.index.str.match("Intercept|zone"), "estimate"] -= np.log(1e5)
    parameters.loc["tau"] *= 250
    assert_same_conclusions(fit.coefficients, coefficients)
    assert_same_conclusions(fit.parameters, parameters)
    np.testing.assert_allclose(other.fitted, fit.fitted, rtol=0.04)


def test_a_normal_outcomes_unit_changes_nothing(areas):
    fit = quiet_fit(model(areas, "normal"))
    other = quiet_fit(model(areas.assign(level=areas["level"] * 1e7), "normal"))
    assert_same_conclusions(fit.coefficients, other.coefficients / 1e7)
    assert_same_conclusions(fit.parameters, other.parameters.mul([1, 1e14, 1e-7], axis=0))


def test_sampling_goes_on_until_the_diagnostics_pass(areas):
    regression = model(areas)
    with pytest.warns(tw.ConvergenceWarning, match="effective sample size is below 400"):
        capped = quiet_fit(regression, draws=175, tune=1, max_iterations=175)
    assert not capped.converged
    assert str(capped).splitlines()[2].startswith("NOT CONVERGED")
    extended = quiet_fit(regression, draws=175, tune=1)
    assert extended.converged
    assert extended.idata["posterior"]["phi"].shape == (4, 175, SIZE)
    assert "kept)" in str(extended)


@pytest.mark.parametrize("log_ratio", [np.nan, np.inf, -np.inf])
def test_a_move_that_overflowed_is_rejected(log_ratio):
    assert acceptance(log_ratio) == 0


def test_one_chain_is_judged_too(areas):
    fit = quiet_fit(model(areas), chains=1, draws=2001)
    assert fit.converged
    assert fit.coefficients["r_hat"].between(0.99, 1.01).all()


def test_progress_goes_to_standard_error_unless_silenced(areas, capsys):
    model(areas).fit(seed=1)
    shown = capsys.readouterr()
    assert (shown.out, "Sampling" in shown.err) == ("", True)
    quiet_fit(model(areas))
    assert capsys.readouterr() == ("", "")


def test_a_notebook_without_widgets_gets_plain_lines(monkeypatch, capsys):
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setenv("FORCE_COLOR", "1")  # as a kernel does
    with Bar(shown=True) as bar:
        bar.phase("Sampling", 2)
    assert capsys.readouterr() == ("", "Sampling\n")


def test_only_our_own_kernels_are_announced(capsys):
    for module, notices in ((None, 0), ("elsewhere", 0), ("tractwise.linalg", 1)):

        def function():
            return 1

        function.__module__ = module  # PyTensor's generated functions, which NUTS compiles, have none
        with Bar(shown=True):
            numba.njit(function)()
        assert capsys.readouterr().err.count("Compiling") == notices


@pytest.mark.parametrize("family", ["poisson", "poisson_gamma", "poisson_lognormal"])
@pytest.mark.parametrize("case", ["all zeros", "one huge count", "only islands", "two areas"])
def test_hard_data_converge(areas, family, case):
    data, options = {
        "all zeros": (areas.assign(count=0), {}),
        "one huge count": (areas.assign(count=areas["count"].mask(areas.index == 4, 10**6)), {}),
        "only islands": (areas, {"weights": EDGES[:0]}),
        "two areas": (areas[:2], {"weights": EDGES[:1], "terms": "1"}),
    }[case]
    fit = quiet_fit(model(data, family, **options))
    assert fit.converged
    assert np.isfinite(pd.concat([fit.statistics, fit.fitted])).all()
