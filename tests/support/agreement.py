"""Whether draws agree with other draws, or with an exact value, within Monte Carlo error."""

import arviz as az
import numpy as np

LIMIT = 4.5  # standard errors: about one false alarm in 150,000 comparisons


def mean_and_error(draws):
    return draws.mean(), float(az.mcse(np.asarray(draws, float), chain_axis=0, draw_axis=1))


def assert_mean(draws, exact, label=""):
    mean, error = mean_and_error(draws)
    assert abs(mean - exact) < LIMIT * error, f"{label}: {mean} is not {exact} within {error}"


def assert_same_distribution(one, other, label=""):
    """Compares the chance of falling below the pooled 10th, 50th and 90th percentiles."""
    for cut in np.quantile(np.concatenate([one.ravel(), other.ravel()]), [0.1, 0.5, 0.9]):
        (a, error_a), (b, error_b) = mean_and_error(one < cut), mean_and_error(other < cut)
        assert max(error_a, error_b) < 0.025, f"{label}: too few effective draws to tell"
        assert abs(a - b) < LIMIT * np.hypot(error_a, error_b), f"{label}: {a} and {b} below {cut}"


def assert_same_posterior(one, other):
    assert set(one.data_vars) == set(other.data_vars)
    for name in one.data_vars:
        a, b = (posterior[name].to_numpy() for posterior in (one, other))
        a, b = (draws.reshape(*draws.shape[:2], -1) for draws in (a, b))
        for k in range(0, a.shape[-1], 1 if name == "beta" else 9):
            assert_same_distribution(a[..., k], b[..., k], f"{name}[{k}]")
