"""CrimeStat's scheme must reach the default sampler's posterior."""

import numpy as np
import pymc as pm
import pytest
from agreement import assert_same_posterior
from maps import COMBINATIONS, model, quiet_fit

import tractwise as tw
from tests.inference.test_posterior import FIRM, firm_priors
from tractwise.models.regression.slice_start import starting_values

# Its chains wander slowly between the intercept and the area effects, so they are judged by their agreement.
pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")


def assert_slice_agrees(regression):
    iterations = 30_000 if "phi" in str(regression) else 10_000
    sliced = quiet_fit(regression, method="slice", iterations=iterations, draws=2000, chains=2)
    assert_same_posterior(sliced.idata["posterior"], quiet_fit(regression, draws=1500).idata["posterior"])


@pytest.mark.parametrize(("family", "spatial"), COMBINATIONS)
@pytest.mark.slow
def test_the_slice_scheme_gives_the_default_samplers_posterior(areas, family, spatial):
    areas.loc[3, ["count", "cases", "level"]] = np.nan
    assert_slice_agrees(model(areas, family, spatial, priors=firm_priors(family, spatial)))


def test_it_agrees_under_the_variants_and_crimestats_priors(areas):
    assert_slice_agrees(model(areas, "binomial", "sar", independent_error=True, priors=FIRM))
    assert_slice_agrees(
        model(areas.assign(count=areas["count"] / 0.7), spatial=None, continuous=True, priors="crimestat")
    )


def test_the_step_method_gives_the_same_posterior(areas):
    regression = model(areas, spatial=None)
    with regression.pymc:
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        stepped = pm.sample(1000, tune=100, step=tw.SliceStep(), chains=2, cores=1, **options)
    assert_same_posterior(stepped["posterior"], quiet_fit(regression).idata["posterior"])


def test_the_defaults_are_crimestats(areas):
    regression = model(areas)
    assert "(one in 20 kept) after 5,000 of warm-up" in " ".join(
        str(quiet_fit(regression, method="slice", chains=1)).split()
    )
    start = starting_values(regression._spec, None)
    assert (list(start["beta"]), start["rho"], start["tau"]) == ([0, 0, 0], 0.5, 1)


def test_chains_begin_at_their_start(areas):
    regression = model(areas, "poisson", None, "poverty")
    estimate = regression.fit("ml").coefficients["estimate"]

    def first_intercept(start):
        fit = quiet_fit(regression, method="slice", iterations=10, burn_in=0, start=start)
        return fit.idata["posterior"]["beta"][:, 0, 0].to_numpy()

    assert np.abs(first_intercept("ml") - estimate["Intercept"]).max() < 0.7
    np.testing.assert_array_equal(first_intercept("ml"), first_intercept({"beta": estimate[::-1]}))
    assert first_intercept({"beta": {"Intercept": -60}}).max() < -30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iterations": 100, "burn_in": 100}, "counts the burn_in"),
        ({"burn_in": -1}, "burn_in must be"),
        ({"tune": 10}, "takes no tune.*burn_in"),
        ({"start": "mle"}, "Did you mean 'ml'"),
        ({"start": [1, 2, 3]}, "must be 'ml' or a dict"),
        ({"start": {"sigma": 1}}, "'sigma'"),
        ({"start": {"rho": 1}}, "rho must lie between 0 and 1"),
        ({"start": {"beta": [1, 2]}}, "3 finite numbers, for Intercept, poverty, income"),
        ({"start": {"beta": {"wealth": 2}}}, "'wealth'"),
        ({"start": {"beta": {"income": 2}}}, "infinite mean"),
    ],
)
def test_bad_options_are_named(areas, options, message):
    with pytest.raises(tw.InputError, match=message):
        model(areas).fit("slice", **options)
